package test

import (
	"crypto/x509/pkix"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func policyOf(t *testing.T, rules ...string) string {
	t.Helper()
	return peers.WriteFile(t, "policy.yaml", "rules:\n- {"+strings.Join(rules, "}\n- {")+"}\n")
}

// dialFrom reaches a gateway that has PROXY_FROM, as a client at source.
func dialFrom(t *testing.T, g *peers.Gateway, source string) *wire.Conn {
	t.Helper()
	return wire.Dial(t, g.Address).Send(proxyHeader(t, 2, source)).StartTLS(wire.Trusting(g))
}

// expectTurnedAway logs in with the right password, and wants an open followed by a close.
func expectTurnedAway(c *wire.Conn, user string, condition amqp.Condition, sentence string) {
	c.Try(wire.Plain(user, peers.Password(user), ""), saslframe.OK).Send(wire.AMQP, wire.Open("")).ExpectOpen()
	c.ExpectClose(condition, sentence)
}

func expectSentence(t *testing.T, got *peers.Failure, condition amqp.Condition, sentence string) {
	t.Helper()
	if got.Condition != string(condition) || !strings.Contains(got.Description, sentence) {
		t.Errorf("the client saw %v, want %s and %q", got, condition, sentence)
	}
}

func TestRealClientsShowThePolicysSentenceAtOpen(t *testing.T) {
	t.Parallel()
	broker := peers.SharedRabbitMQ(t)
	rules := policyOf(t, `users: "ali*", vhosts: other, send: "*", receive: "*", max_connections: 1`)
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		// With no UPSTREAM_DIALECT, the broker's open says how it reads the hostname.
		g := peers.StartGateway(t, peers.Settings{"UPSTREAM": broker.URL, "POLICY_FILE": rules})
		bob := g.Dial("bob", peers.Password("bob"))
		expectSentence(t, client.Refusal(t, bob), amqp.UnauthorizedAccess, `the policy does not admit the user "bob" from 127.0.0.1`)
		g.WaitLog(t, "refused", "user", "bob", "kind", "policy")

		alice := asAlice(g)
		alice.Hostname = "other" // which RabbitMQ takes for its default
		expectSentence(t, client.Refusal(t, alice), amqp.UnauthorizedAccess, `to the vhost "/"`)

		alice.Hostname = "vhost:other"
		first := client.MustConnect(t, alice)
		if user := brokerUser(t, first, peers.OtherVHost); user != "alice" {
			t.Errorf("in the vhost, the broker sees %q", user)
		}
		expectSentence(t, client.Refusal(t, alice), amqp.ResourceLimitExceeded, "limit of 1 connection")
		first.Close()
		g.WaitLog(t, "left", "user", "alice")
		client.MustConnect(t, alice).RoundTrip(peers.Queue(), "hello")
	})
}

func TestPolicyAdmitsByGroup(t *testing.T) {
	t.Parallel()
	ca := devca.New("clients")
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": wire.StartBroker(t).URL, "UPSTREAM_LOGIN": "anonymous", "TLS_CLIENT_CA": peers.CAFile(t, ca),
		"POLICY_FILE": policyOf(t, `groups: ops, send: "*", receive: "*"`),
	})
	member := func(name string, groups ...string) peers.Dial {
		dial := peers.Dial{URL: g.URL, CAFile: g.CAFile, Mechanism: "EXTERNAL"}
		dial.CertFile, dial.KeyFile = peers.CertFiles(t, ca.Issue(devca.Request{Subject: pkix.Name{CommonName: name, OrganizationalUnit: groups}}))
		return dial
	}
	peers.GoAMQP.MustConnect(t, member("carol", "dev", "ops")).RoundTrip("q", "hello")
	expectSentence(t, peers.GoAMQP.Refusal(t, member("ops", "dev")), amqp.UnauthorizedAccess, `the user "ops"`)
}

func TestPolicyAdmitsBySourceAndDialsForNobodyElse(t *testing.T) {
	t.Parallel()
	broker := wire.StartBroker(t)
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": broker.URL, "UPSTREAM_HEALTH_INTERVAL": "0", "USERS_FILE": wire.UsersFile(t, "alice"), "PROXY_FROM": "127.0.0.1/32",
		"POLICY_FILE": policyOf(t, `from: [192.0.2.0/25, "2001:db8::/48"]`),
	})
	for _, source := range []string{"192.0.2.128", "2001:db8:1::1", "127.0.0.1"} {
		expectTurnedAway(dialFrom(t, g, source), "alice", amqp.UnauthorizedAccess, "from "+source)
	}
	if dials := broker.Dials.Load(); dials > 0 {
		t.Errorf("the broker was dialled %d times for clients that no rule admits", dials)
	}
	dialFrom(t, g, "192.0.2.127").Enter("alice").Close()
	dialFrom(t, g, "2001:db8::1").Enter("alice").Close()
	mapped := "PROXY TCP6 ::ffff:192.0.2.1 ::ffff:192.0.2.2 4000 5671\r\n"
	wire.Dial(t, g.Address).Send([]byte(mapped)).StartTLS(wire.Trusting(g)).Enter("alice").Close()
}
