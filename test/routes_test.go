package test

import (
	"crypto/tls"
	"fmt"
	"slices"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// dialByName sends serverName as SNI, or none if it is "". Which certificate comes back is for the test to judge.
func dialByName(t *testing.T, g *peers.Gateway, serverName string, certificates ...tls.Certificate) *wire.Conn {
	t.Helper()
	return wire.Dial(t, g.Address).StartTLS(&tls.Config{ServerName: serverName, InsecureSkipVerify: true, Certificates: certificates})
}

func expectRoute(t *testing.T, g *peers.Gateway, c *wire.Conn, openHostname, want string) {
	t.Helper()
	c.Send(wire.AMQP, wire.Open(openHostname)).ExpectOpen()
	if entry := g.WaitLog(t, "admitted", "address", c.LocalAddr().String()); entry["route"] != want {
		t.Errorf("admitted to route %s, want %s", entry["route"], want)
	}
	c.Close()
}

func TestSNIThenSASLThenOpenChooseTheRoute(t *testing.T) {
	t.Parallel()
	cert, key := peers.CertFiles(t, devca.New("a").Server("a.test"))
	brokerA, other := wire.StartBroker(t), wire.StartBroker(t)
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": other.URL, "ALLOW_ANONYMOUS": "true", "CONFIG": peers.WriteFile(t, "gw.yaml", fmt.Sprintf(`
routes:
  - {name: a, hostnames: [A.test, "::1"], upstream: %q, tls_cert: %q, tls_key: %q, allow_anonymous: true, upstream_health_interval: 0}
  - {name: wide, hostnames: ["*.test"], upstream: %[4]q}
  - {name: narrow, hostnames: ["*.n.test"], upstream: %[4]q}
`, brokerA.URL, cert, key, other.URL))})

	for _, test := range []struct{ sni, sasl, open, want string }{
		{"a.TEST", "", "", "a"},
		{"a.test", "x.test", "x.test", "a"},
		{"", "A.test:5671", "x.test", "a"},
		{"", "[::1]:5671", "", "a"},
		{"unknown.example", "a.test", "", "a"},
		{"x.y.test", "", "", "wide"},
		{"x.n.test", "", "", "narrow"},
		{"n.test", "", "", "wide"},
		{"test", "atest", "", "default"},
		{"", "", "a.test", "default"},
	} {
		c := dialByName(t, g, test.sni)
		leaf := c.Conn.(*tls.Conn).ConnectionState().PeerCertificates[0]
		if own := slices.Contains(leaf.DNSNames, "a.test"); own != (test.sni == "a.test" || test.sni == "a.TEST") {
			t.Errorf("%+v: got the certificate for %v", test, leaf.DNSNames)
		}
		expectRoute(t, g, c.Try(wire.Plain("alice", "any", test.sasl), saslframe.OK), test.open, test.want)
	}
	expectRoute(t, g, dialByName(t, g, ""), "a.test:5671", "a")
	expectRoute(t, g, dialByName(t, g, "a.test"), "x.test", "a")
	if dials := brokerA.Dials.Load(); dials != 7 {
		t.Errorf("route a's broker got %d clients, want 7", dials)
	}

	// Other routes allow header 0, but not the one that the open then names.
	c := dialByName(t, g, "").Send(wire.AMQP, wire.Open("x.test"))
	c.ExpectOpen()
	c.ExpectClose(amqp.UnauthorizedAccess, "needs a SASL login")
	dialByName(t, g, "x.test").Send(wire.AMQP).Expect(wire.SASL).ExpectEnd()
	dialByName(t, g, "").Try(wire.Encode(saslframe.Init{Mechanism: "ANONYMOUS", InitialResponse: []byte{}, Hostname: "x.test"}), saslframe.Auth)
}

func TestWithoutADefaultRouteAnUnknownHostnameIsRefused(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{"CONFIG": peers.WriteFile(t, "gw.yaml",
		fmt.Sprintf("routes:\n  - {name: a, hostnames: a.test, upstream: %q, allow_anonymous: true}", wire.StartBroker(t).URL))})
	dialByName(t, g, "b.test").Try(wire.Plain("alice", "any", "c.test"), saslframe.Auth).ExpectRefusal(g, "route", "b.test", "c.test")
	c := dialByName(t, g, "").Send(wire.AMQP, wire.Open("c.test"))
	c.ExpectOpen()
	c.ExpectClose(amqp.NotFound, "no route")
	expectRoute(t, g, dialByName(t, g, "").Try(wire.Plain("alice", "any", "a.test"), saslframe.OK), "", "a")
}

func TestALaterHostnameCannotCarryACertificateOrPasswordToAnotherRoute(t *testing.T) {
	t.Parallel()
	ours, theirs := devca.New("ours"), devca.New("theirs")
	broker := wire.StartBroker(t)
	g := peers.StartGateway(t, peers.Settings{"CONFIG": peers.WriteFile(t, "gw.yaml", fmt.Sprintf(`
upstream: %[1]q
upstream_login: none
tls_client_ca: %[2]q
users_file: %[4]q
routes:
  - {name: same-ca, hostnames: same.test, upstream: %[1]q, upstream_login: none, tls_client_ca: %[2]q}
  - {name: other-ca, hostnames: other.test, upstream: %[1]q, upstream_login: none, tls_client_ca: %[3]q, users_file: %[5]q}
  - {name: locked, hostnames: locked.test, upstream: %[1]q, tls_client_ca: %[3]q, tls_require_client_cert: true}
`, broker.URL, peers.CAFile(t, ours), peers.CAFile(t, theirs), wire.UsersFile(t, "alice"), wire.UsersFile(t, "bob")))})
	mine := ours.Client("alice").TLS()
	external := func(hostname string) []byte {
		return wire.Encode(saslframe.Init{Mechanism: "EXTERNAL", InitialResponse: []byte{}, Hostname: hostname})
	}

	expectRoute(t, g, dialByName(t, g, "", mine).Try(external("same.test"), saslframe.OK), "", "same-ca")
	expectRoute(t, g, dialByName(t, g, "", mine).Try(external(""), saslframe.OK), "other.test", "default")
	dialByName(t, g, "", mine).Try(external("other.test"), saslframe.Auth).Close()
	dialByName(t, g, "").Try(wire.Plain("alice", peers.Password("alice"), "other.test"), saslframe.Auth).Close()
	dialByName(t, g, "", mine).Try(wire.Plain("alice", "any", "locked.test"), saslframe.Auth).ExpectRefusal(g, "tls", "TLS_REQUIRE_CLIENT_CERT")
	dialByName(t, g, "locked.test").Try(aliceInit, saslframe.Auth).ExpectRefusal(g, "tls", "TLS_REQUIRE_CLIENT_CERT")
	expectRoute(t, g, dialByName(t, g, "locked.test", theirs.Client("x").TLS()).Try(aliceInit, saslframe.OK), "", "locked")
}

func TestARouteCanPinTheVhost(t *testing.T) {
	t.Parallel()
	rabbit := peers.SharedRabbitMQ(t)
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": rabbit.URL, "UPSTREAM_VHOST": peers.OtherVHost, "UPSTREAM_DIALECT": "rabbitmq"})
	dial := g.Dial("alice", peers.Password("alice"))
	dial.Hostname = "vhost:/"
	conn, queue := peers.GoAMQP.MustConnect(t, dial), peers.Queue()
	defer conn.Close()
	if err := conn.Send(queue, peers.Message{Body: "pinned"}); err != nil {
		t.Fatal(err)
	}
	if pinned, asked := rabbit.Messages(t, peers.OtherVHost, queue), rabbit.Messages(t, "/", queue); pinned != 1 || asked != 0 {
		t.Errorf("%d messages in the pinned vhost and %d in the one asked for", pinned, asked)
	}
}
