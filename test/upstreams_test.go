package test

import (
	"context"
	"crypto/tls"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/memqueue"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// enterAndName returns a new connection and the broker that it was given.
func enterAndName(t *testing.T, g *peers.Gateway) (*wire.Conn, string) {
	t.Helper()
	c := wire.DialTLS(t, g).Enter("alice")
	return c, g.WaitLog(t, "admitted", "address", c.LocalAddr().String())["upstream"]
}

func TestADeadBrokerCostsAClientNoError(t *testing.T) {
	t.Parallel()
	hangsUp, alive := wire.StartBroker(t), wire.StartBroker(t)
	hangsUp.Down.Store(true)
	diesInSASL := "amqp://" + peers.Serve(t, func(_ context.Context, conn net.Conn) { _, _ = header.Accept(conn, header.SASL) })
	silent := wire.Misbehave(t)
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM":                 strings.Join([]string{"amqp://" + peers.FreeAddress(t), hangsUp.URL, silent, wire.Misbehave(t, []byte("nonsense")), diesInSASL, alive.URL}, ","),
		"UPSTREAM_HEALTH_INTERVAL": "0", "UPSTREAM_CONNECT_TIMEOUT": "2s", "HANDSHAKE_TIMEOUT": "1m",
	})
	for range 2 {
		c, broker := enterAndName(t, g)
		if c.Close(); broker != alive.URL {
			t.Errorf("got %s", broker)
		}
	}
	g.WaitLog(t, "upstream is down", "upstream", silent)
	if dials := hangsUp.Dials.Load(); dials != 1 {
		t.Errorf("a broker known to be down was dialled %d times", dials)
	}
}

func TestHealthChecksMoveClientsAwayAndBack(t *testing.T) {
	t.Parallel()
	first, second := wire.StartBroker(t), wire.StartBroker(t)
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": first.URL + "," + second.URL, "UPSTREAM_HEALTH_INTERVAL": "50ms"})
	expect := func(want *wire.Broker) {
		t.Helper()
		c, broker := enterAndName(t, g)
		if c.Close(); broker != want.URL {
			t.Errorf("got %s, want %s", broker, want.URL)
		}
	}
	expect(first)
	first.Down.Store(true)
	g.WaitLog(t, "upstream is down", "upstream", first.URL)
	expect(second)
	first.Down.Store(false)
	g.WaitLog(t, "upstream is up", "upstream", first.URL)
	expect(first)
}

func TestLeastConnections(t *testing.T) {
	t.Parallel()
	a, b := wire.StartBroker(t).URL, wire.StartBroker(t).URL
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": a + "," + b, "UPSTREAM_BALANCE": "least-connections", "DRAIN_GRACE": "0"})
	var conns []*wire.Conn
	var given []string
	enter := func(count int) {
		for range count {
			c, broker := enterAndName(t, g)
			conns, given = append(conns, c), append(given, broker)
		}
	}
	enter(4)
	for _, c := range []*wire.Conn{conns[1], conns[3]} {
		c.Close()
		g.WaitLog(t, "left", "address", c.LocalAddr().String())
	}
	enter(3)
	if want := []string{a, b, a, b, b, b, a}; !slices.Equal(given, want) {
		t.Errorf("got %v, want %v", given, want)
	}
}

func TestTLSToTheBrokerIsVerifiedInBothForms(t *testing.T) {
	t.Parallel()
	ca := devca.New("broker CA")
	start := func(scheme string, certificate *devca.Certificate) string {
		config := &tls.Config{Certificates: []tls.Certificate{certificate.TLS()}}
		return scheme + "://" + peers.Serve(t, func(ctx context.Context, conn net.Conn) {
			if scheme == "amqp" {
				_, _ = header.Accept(conn, header.TLS)
			}
			new(memqueue.Broker).ServeConn(ctx, tls.Server(conn, config))
		})
	}
	for _, scheme := range []string{"amqps", "amqp"} {
		for problem, url := range map[string]string{
			"":                  start(scheme, ca.Server()),
			"unknown authority": start(scheme, devca.New("another CA").Server()),
			"127.0.0.1":         start(scheme, ca.Server("elsewhere.test")),
			"use amqp":          scheme + "://" + wire.StartBroker(t).Address,
		} {
			g := peers.StartGateway(t, peers.Settings{"UPSTREAM": url, "UPSTREAM_CA": peers.CAFile(t, ca)})
			if c := wire.DialTLS(t, g); problem == "" {
				c.Enter("alice").Close()
			} else {
				c.Try(aliceInit, saslframe.SysPerm).ExpectRefusal(g, "upstream", problem)
			}
		}
	}
}
