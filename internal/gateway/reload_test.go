package gateway

import (
	"crypto/tls"
	"crypto/x509/pkix"
	"maps"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/auth/users"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// changing is a gateway whose settings a test changes.
type changing struct {
	*Gateway
	t        *testing.T
	front    *peers.Gateway
	settings peers.Settings
}

func startChanging(t *testing.T, settings peers.Settings) *changing {
	t.Helper()
	ca := devca.New("CA")
	c := &changing{t: t, settings: peers.Settings{
		"LISTEN": "amqps://127.0.0.1:0", "UPSTREAM": wire.StartBroker(t).URL, "DRAIN_GRACE": "0", "HANDSHAKE_TIMEOUT": "1m",
	}}
	c.settings["TLS_CERT"], c.settings["TLS_KEY"] = peers.CertFiles(t, ca.Server())
	var err error
	if c.Gateway, err = Start(c.load(settings), zap.NewNop()); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Stop)
	c.front = &peers.Gateway{Address: peers.HostPort(t, c.URLs()[0]), CA: ca}
	return c
}

func (c *changing) load(changes peers.Settings) *config.Config {
	c.t.Helper()
	maps.Copy(c.settings, changes)
	var environ []string
	for name, value := range c.settings {
		environ = append(environ, config.Prefix+name+"="+value)
	}
	loaded, err := config.Load(environ)
	if err != nil {
		c.t.Fatal(err)
	}
	return loaded
}

func (c *changing) change(changes peers.Settings) {
	c.t.Helper()
	c.Reload(c.load(changes), nil)
	if problem := c.Status().ReloadProblem; problem != "" {
		c.t.Fatal(problem)
	}
}

func (c *changing) enterAlice(password, openHostname string) *wire.Conn {
	c.t.Helper()
	conn := wire.DialTLS(c.t, c.front).Try(wire.Plain("alice", password, ""), saslframe.OK)
	conn.Send(wire.AMQP, wire.Open(openHostname)).ExpectOpen()
	return conn.ExpectAlive()
}

func setAlice(t *testing.T, file string, change users.Change) string {
	t.Helper()
	change.Name, change.Cost = "alice", 4
	if _, err := users.Set(file, change); err != nil {
		t.Fatal(err)
	}
	return file
}

func TestAReloadJudgesAnAccountByItsNewGroups(t *testing.T) {
	usersFile := setAlice(t, peers.WriteFile(t, "users", ""), users.Change{Password: "secret", Groups: []string{"ops"}})
	g := startChanging(t, peers.Settings{"USERS_FILE": usersFile, "POLICY_FILE": peers.WriteFile(t, "policy.yaml",
		"rules: [{name: ops, groups: [ops], max_connections: 2}, {name: dev, groups: [dev], max_connections: 1}]")})
	first, second := g.enterAlice("secret", ""), g.enterAlice("secret", "")
	regroup := func(groups ...string) {
		setAlice(t, usersFile, users.Change{Groups: groups})
		g.change(nil)
	}
	regroup("ops", "other")
	second.ExpectAlive()
	regroup("dev")
	second.ExpectClose(amqp.ResourceLimitExceeded, "limit of 1")
	first.ExpectAlive()
	regroup("other")
	first.ExpectClose(amqp.UnauthorizedAccess, "alice")
}

func TestAReloadKeepsAnIssuersKeysUnlessItsSettingsChange(t *testing.T) {
	for name, change := range map[string]peers.Settings{
		"nothing":  {"JWT_GROUPS_CLAIM": "roles"},
		"CA":       {"JWT_CA": peers.CAFile(t, devca.New("another CA"))},
		"JWKS URL": {"JWT_JWKS_URL": "https://" + peers.FreeAddress(t)},
	} {
		t.Run(name, func(t *testing.T) {
			issuer := peers.StartIssuer(t)
			g := startChanging(t, peers.Settings{"JWT_ISSUER": issuer.URL, "JWT_AUDIENCE": peers.Audience, "JWT_CA": issuer.CAFile})
			login := wire.Plain("", issuer.Token(t, "alice", ""), "")
			wire.DialTLS(t, g.front).Try(login, saslframe.OK).Close()
			issuer.Close()
			g.change(nil)
			g.change(change)
			want := saslframe.SysTemp
			if name == "nothing" {
				want = saslframe.OK
			}
			wire.DialTLS(t, g.front).Try(login, want).Close()
		})
	}
}

func TestAReloadHasAnIssuersKeysRenewed(t *testing.T) {
	issuer := peers.StartIssuer(t)
	g := startChanging(t, peers.Settings{"JWT_ISSUER": issuer.URL, "JWT_AUDIENCE": peers.Audience, "JWT_CA": issuer.CAFile})
	login := wire.Plain("", issuer.Token(t, "alice", ""), "")
	wire.DialTLS(t, g.front).Try(login, saslframe.OK).Close()
	issuer.Rotate(t)
	g.change(nil)
	peers.Wait(t, "the withdrawn key to be dropped", func() bool {
		c := wire.DialTLS(t, g.front).Send(wire.SASL, login)
		defer c.Close()
		c.Offer()
		return wire.ReadSASL[saslframe.Outcome](c).Code == saslframe.Auth
	})
}

func TestAReloadClosesThoseWhomAnotherDirectoryChecked(t *testing.T) {
	slapd := peers.StartSlapd(t)
	ldap := peers.Settings{
		"LDAP_URL": slapd.URL, "LDAP_CA": slapd.CAFile, "LDAP_USER_BASE": peers.LDAPPeople, "LDAP_TIMEOUT": "1m",
		"LDAP_BIND_DN": peers.LDAPSearcher, "LDAP_BIND_PASSWORD": peers.LDAPSearcherPassword,
	}
	toSacred := peers.Settings{"SACRED": "sacred://" + peers.FreeAddress(t)}
	for name := range ldap {
		toSacred[name] = ""
	}
	for _, change := range []peers.Settings{
		{"LDAP_URL": "ldaps://" + peers.FreeAddress(t)},
		{"LDAP_USER_BASE": "ou=others,dc=example,dc=org"},
		{"LDAP_USER_FILTER": "(&(uid=${user})(employeeType=staff))"},
		{"LDAP_GROUP_BASE": peers.LDAPGroups},
		toSacred,
	} {
		g := startChanging(t, ldap)
		c := g.enterAlice(peers.LDAPUserPassword, "")
		g.change(peers.Settings{"LDAP_URL": slapd.StartTLSURL + "," + slapd.URL, "LDAP_BIND_PASSWORD": "rotated"})
		c.ExpectAlive()
		g.change(change)
		c.Send(wire.Begin()).ExpectClose(amqp.ConnectionForced, "directory")
	}
}

func TestAReloadThatChangesWhoChecksLogins(t *testing.T) {
	usersFile := setAlice(t, peers.WriteFile(t, "users", ""), users.Change{Password: "secret"})
	relays := peers.Settings{"USERS_FILE": "", "UPSTREAM_LOGIN": ""}
	both := peers.Settings{"USERS_FILE": usersFile, "UPSTREAM_LOGIN": ""}
	alone := peers.Settings{"USERS_FILE": usersFile, "UPSTREAM_LOGIN": "anonymous"}
	for _, test := range []struct {
		from, to peers.Settings
		closed   amqp.Condition
	}{
		{relays, both, amqp.UnauthorizedAccess},
		{alone, relays, amqp.UnauthorizedAccess},
		{alone, both, amqp.ConnectionForced},
		{both, alone, ""},
	} {
		g := startChanging(t, test.from)
		c := g.enterAlice("secret", "")
		if g.change(test.to); test.closed == "" {
			c.ExpectAlive().Close()
		} else {
			c.Send(wire.Begin()).ExpectClose(test.closed, "settings have changed")
		}
	}
}

func TestAReloadThatPinsTheVhostClosesThoseInAnother(t *testing.T) {
	g := startChanging(t, peers.Settings{"UPSTREAM_DIALECT": "rabbitmq"})
	ours, theirs := g.enterAlice("any", "vhost:ours"), g.enterAlice("any", "vhost:theirs")
	g.change(peers.Settings{"UPSTREAM_VHOST": "ours"})
	theirs.Send(wire.Begin()).ExpectClose(amqp.ConnectionForced, "virtual host")
	pinned := g.enterAlice("any", "vhost:theirs")
	g.change(nil)
	ours.ExpectAlive().Close()
	pinned.ExpectAlive().Close()
}

func TestAnExpiredCertificateIsCalledOne(t *testing.T) {
	ca := devca.New("clients")
	g := startChanging(t, peers.Settings{"TLS_CLIENT_CA": peers.CAFile(t, ca), "UPSTREAM_LOGIN": "anonymous"})
	var c *wire.Conn
	// On a loaded machine a short life can end before the handshake does.
	for life := 2 * time.Second; c == nil; life *= 2 {
		certificate := ca.Issue(devca.Request{Subject: pkix.Name{CommonName: "alice"}, NotAfter: time.Now().Add(life)})
		config := wire.Trusting(g.front)
		config.Certificates = []tls.Certificate{certificate.TLS()}
		attempt := wire.Dial(t, g.front.Address).StartTLS(config).Send(wire.SASL)
		if _, err := attempt.Read(make([]byte, len(wire.SASL))); err == nil || life > peers.Patience {
			c = attempt
		}
	}
	wire.ReadSASL[saslframe.Mechanisms](c)
	c.Send(wire.Encode(saslframe.Init{Mechanism: "EXTERNAL", InitialResponse: []byte{}})).ExpectOutcome(saslframe.OK)
	c.Send(wire.AMQP, wire.Open("")).ExpectOpen()
	c.ExpectClose(amqp.UnauthorizedAccess, "the certificate has expired")
}

func TestATLSSessionResumesAfterAReload(t *testing.T) {
	g := startChanging(t, nil)
	config := wire.Trusting(g.front)
	config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	for _, want := range []bool{false, true, true} {
		c := wire.Dial(t, g.front.Address).StartTLS(config).Enter("alice")
		if resumed := c.Conn.(*tls.Conn).ConnectionState().DidResume; resumed != want {
			t.Errorf("resumed is %v, want %v", resumed, want)
		}
		c.Close()
		g.change(nil)
	}
}
