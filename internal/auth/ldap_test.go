package auth

import (
	"context"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// silentServer takes connections into its backlog and never answers.
func silentServer(t *testing.T) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	return listener.Addr().String()
}

func TestLDAP(t *testing.T) {
	slapd := peers.StartSlapd(t)
	const right = peers.LDAPUserPassword
	for _, url := range []string{slapd.URL, slapd.StartTLSURL} {
		options := LDAPOptions{
			URLs: []string{url}, CA: must(tlslayer.LoadTrust(slapd.CAFile)), Timeout: peers.Patience,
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
			wantText(t, summary(must(NewLDAP(options)).CheckPassword(t.Context(), c[0], c[1])), c[2])
		}
		for want, change := range map[string]func(*LDAPOptions){
			"alice [dev ops]":            func(o *LDAPOptions) { o.URLs = []string{"ldaps://" + peers.FreeAddress(t), url} },
			"alice@example.org [ops]":    func(o *LDAPOptions) { o.UserFilter, o.NameAttribute = "(uid=${user})", "MAIL" },
			"alice []":                   func(o *LDAPOptions) { o.GroupBase = "" },
			"misconfigured: binding as":  func(o *LDAPOptions) { o.BindPassword = "wrong" },
			"misconfigured: searching f": func(o *LDAPOptions) { o.GroupBase = "ou=nowhere,dc=example,dc=org" },
			"failed to verify":           func(o *LDAPOptions) { o.CA = nil },
			"unavailable: connecting":    func(o *LDAPOptions) { o.URLs = []string{"ldap://" + peers.FreeAddress(t)} },
		} {
			changed := options
			change(&changed)
			wantText(t, summary(must(NewLDAP(changed)).CheckPassword(t.Context(), "alice", right)), want)
		}
	}
}

func TestSilentLDAPServers(t *testing.T) {
	for _, scheme := range []string{"ldap://", "ldaps://"} {
		l := must(NewLDAP(LDAPOptions{URLs: []string{scheme + silentServer(t)}, UserBase: "dc=x", Timeout: 50 * time.Millisecond}))
		_, err := l.CheckPassword(t.Context(), "alice", "secret")
		wantFailure(t, err, ErrUnavailable, "no answer in time")

		for range maxLDAPConnections {
			l.connections <- struct{}{}
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		_, err = l.CheckPassword(ctx, "alice", "secret")
		cancel()
		wantFailure(t, err, ErrUnavailable, "connections are busy")
	}
}

func TestBadLDAPOptions(t *testing.T) {
	_, err := NewLDAP(LDAPOptions{
		URLs: []string{"localhost:389", "ldap://a:b@localhost"}, BindDN: "cn=x", GroupBase: "groups", UserFilter: "(uid=)", GroupFilter: "member=${dn}",
	})
	for _, want := range []string{"is not ldaps://", "holds a password", "BindPassword: is not set", "UserBase: is not set", "not a distinguished name", "must use ${user}", "in parentheses"} {
		wantText(t, fmt.Sprint(err), want)
	}
}
