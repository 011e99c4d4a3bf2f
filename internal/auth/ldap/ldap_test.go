package ldap

import (
	"context"
	"errors"
	"fmt"
	"net"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/loader"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func load(settings config.LDAP) (*Directory, error) {
	var l loader.Loader
	return New(&l, settings), l.Err()
}

func check(ctx context.Context, d *Directory, user, password string) (auth.Identity, error) {
	login, err := d.CheckPassword(ctx, user, password)
	return login.Identity, err
}

// silentServer takes connections into its backlog and never answers.
func silentServer(t *testing.T) string {
	listener := authtest.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	return listener.Addr().String()
}

func TestLDAP(t *testing.T) {
	slapd := peers.StartSlapd(t)
	const right = peers.LDAPUserPassword
	for _, url := range []string{slapd.URL, slapd.StartTLSURL} {
		options := config.LDAP{
			URLs: []string{url}, CA: config.Path(slapd.CAFile), Timeout: peers.Patience,
			BindDN: peers.LDAPSearcher, BindPassword: peers.LDAPSearcherPassword, UserBase: peers.LDAPPeople, GroupBase: peers.LDAPGroups,
		}
		for _, c := range [][3]string{
			{"alice", right, "alice [dev ops]"},
			{" ALICE", right, "alice [dev ops]"},
			{"bob", right, "bob []"},
			{"o(b)*", right, "o(b)* [ops]"},
			{"alice", "wrong", "login refused: wrong password"},
			{"alice", "", "login refused: the password is empty"},
			{"ali*", right, "login refused: unknown user"},
			{"alice)(uid=*", right, "login refused: unknown user"},
			{"twin", right, "login refused: several LDAP entries"},
			{"rob", "wrong", "login refused: wrong password"},
			{"rob", right, "shows 2 values of uid"},
		} {
			authtest.WantText(t, authtest.Summary(check(t.Context(), authtest.Must(load(options)), c[0], c[1])), c[2])
		}
		for want, change := range map[string]func(*config.LDAP){
			"alice [dev ops]":            func(o *config.LDAP) { o.URLs = []string{"ldaps://" + peers.FreeAddress(t), url} },
			"alice@example.org [ops]":    func(o *config.LDAP) { o.UserFilter, o.NameAttribute = "(uid=${user})", "MAIL" },
			"alice []":                   func(o *config.LDAP) { o.GroupBase = "" },
			"misconfigured: binding as":  func(o *config.LDAP) { o.BindPassword = "wrong" },
			"misconfigured: searching f": func(o *config.LDAP) { o.GroupBase = "ou=nowhere,dc=example,dc=org" },
			"LDAP_GROUP_BASE does not":   func(o *config.LDAP) { o.GroupBase = "ou=nowhere,dc=example,dc=org" },
			"LDAP_USER_BASE does not":    func(o *config.LDAP) { o.UserBase = "ou=nowhere,dc=example,dc=org" },
			"failed to verify":           func(o *config.LDAP) { o.CA = "" },
			"unavailable: connecting":    func(o *config.LDAP) { o.URLs = []string{"ldap://" + peers.FreeAddress(t)} },
		} {
			changed := options
			change(&changed)
			authtest.WantText(t, authtest.Summary(check(t.Context(), authtest.Must(load(changed)), "alice", right)), want)
		}
	}
}

func TestSilentLDAPServers(t *testing.T) {
	for _, scheme := range []string{"ldap://", "ldaps://"} {
		l := authtest.Must(load(config.LDAP{URLs: []string{scheme + silentServer(t)}, UserBase: "dc=x", Timeout: 50 * time.Millisecond}))
		_, err := l.CheckPassword(t.Context(), "alice", "secret")
		authtest.WantFailure(t, err, auth.ErrUnavailable, "no answer in time")
	}
}

func TestBadLDAPOptions(t *testing.T) {
	_, err := load(config.LDAP{
		URLs: []string{"localhost:389", "ldap://a:b@localhost"}, BindDN: "cn=x", GroupBase: "groups", UserFilter: "(uid=)", GroupFilter: "member=${dn}",
	})
	for _, want := range []string{"is not ldaps://", "holds a password", "LDAP_BIND_PASSWORD: is not set", "LDAP_USER_BASE: is not set", "not a distinguished name", "must use ${user}", "in parentheses"} {
		authtest.WantText(t, fmt.Sprint(err), want)
	}
}

func TestTheLimitOnLoginsAtOnce(t *testing.T) {
	peers.TryLimit(t, "from one address", 16, 500, "must wait", func(_ *testing.T, n int) error {
		queue := authtest.Must(load(config.LDAP{UserBase: "dc=x"})).Queue()
		for range n {
			if _, ok := queue.TryEnter(authtest.Flooder.Address); !ok {
				return errors.New("one must wait")
			}
		}
		return nil
	})
}
