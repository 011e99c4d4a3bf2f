package test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// queueUp sends a login behind the SASL header. The gateway holds its offer back until it has to wait
// for the client, so once that has come, the login is in the queue.
func queueUp(c *wire.Conn, user string) *wire.Conn {
	c.Send(wire.SASL, wire.Plain(user, "pw", "")).Offer()
	return c
}

// takeTheOnlyTurn starts a login that stays at the SACRED server until release is called.
func takeTheOnlyTurn(t *testing.T, server *bridged, g *peers.Gateway) (c *wire.Conn, release func()) {
	release, before := server.holdUp(t), server.sessions.Load()
	c = wire.DialTLS(t, g).Send(wire.SASL, wire.Plain("first", "pw", ""))
	peers.Wait(t, "the first login to reach the server", func() bool { return server.sessions.Load() > before })
	return c, release
}

// dialWebSocket connects to a gateway's second listener.
func dialWebSocket(t *testing.T, g *peers.Gateway) *wire.Conn {
	c := wire.Dial(t, peers.HostPort(t, g.URLs[1])).StartTLS(wire.Trusting(g))
	transport := &http.Transport{DialTLSContext: func(context.Context, string, string) (net.Conn, error) { return c.Conn, nil }}
	conn, response, err := websocket.Dial(t.Context(), g.URLs[1], &websocket.DialOptions{HTTPClient: &http.Client{Transport: transport}})
	if err != nil {
		t.Fatal(err)
	}
	if response.Body != nil {
		response.Body.Close()
	}
	c.Conn = websocket.NetConn(t.Context(), conn, websocket.MessageBinary)
	return c
}

func TestLoginsThatWaitForTheirCheck(t *testing.T) {
	t.Parallel()
	server := startBridged(t, nil, "first", "second", "third")
	settings := peers.Settings{
		"UPSTREAM": wire.StartBroker(t).URL, "LISTEN": "amqps://127.0.0.1:0,wss://127.0.0.1:0",
		"SACRED_MAX_LOGINS": "1", "AUTH_CACHE": "0", "UPSTREAM_HEALTH_INTERVAL": "0",
	}
	enters := func(c *wire.Conn) { c.ExpectOutcome(saslframe.OK).Send(wire.AMQP, wire.Open("")).ExpectOpen() }

	t.Run("no turn goes to a client that hung up", func(t *testing.T) {
		g, before := server.gateway(t, settings), server.sessions.Load()
		first, release := takeTheOnlyTurn(t, server, g)
		waiting := []*wire.Conn{queueUp(wire.DialTLS(t, g), "second"), queueUp(dialWebSocket(t, g), "third")}
		for _, c := range []*wire.Conn{queueUp(wire.DialTLS(t, g), "gone"), queueUp(dialWebSocket(t, g), "gone"), queueUp(wire.DialTLS(t, g), "second")} {
			refused := len(g.Logs("refused"))
			c.Close()
			g.WaitUntil(t, "the refusal", func() bool { return len(g.Logs("refused")) > refused })
			if entry := g.Logs("refused")[refused]; entry["kind"] != "abandoned" || !strings.Contains(entry["reason"], "hung up while its password waited") {
				t.Errorf("logged %v", entry)
			}
		}
		release()
		first.Offer()
		for _, c := range append(waiting, first) {
			enters(c)
		}
		if checks := server.sessions.Load() - before; checks != 3 {
			t.Errorf("%d passwords were checked for 3 clients", checks)
		}
	})

	t.Run("a flood of handshakes does not evict the one that is being checked", func(t *testing.T) {
		g := server.gateway(t, settings.With(peers.Settings{"MAX_HANDSHAKES": "2"}))
		first, release := takeTheOnlyTurn(t, server, g)
		second := queueUp(wire.DialTLS(t, g), "second")
		third := queueUp(wire.DialTLS(t, g), "third")
		second.ExpectRefusal(g, "capacity", "MAX_HANDSHAKES")
		release()
		first.Offer()
		enters(first)
		enters(third)
	})

	t.Run("one that cannot finish is refused with the cause", func(t *testing.T) {
		g := server.gateway(t, settings.With(peers.Settings{"HANDSHAKE_TIMEOUT": "6s"}))
		// These connect first, so that the turn is held until after their deadlines.
		overTLS, overWebSocket := wire.DialTLS(t, g), dialWebSocket(t, g)
		takeTheOnlyTurn(t, server, g)
		for _, c := range []*wire.Conn{queueUp(overTLS, "second"), queueUp(overWebSocket, "third")} {
			if outcome := wire.ReadSASL[saslframe.Outcome](c); outcome.Code != saslframe.SysTemp {
				t.Errorf("the outcome is %v", outcome.Code)
			}
		}
		overTLS.ExpectRefusal(g, "capacity", "could not be checked within HANDSHAKE_TIMEOUT", "the directory is slow or overloaded")
	})
}

func TestTheBrokerIsNotBlamedForTimeThatTheLoginTook(t *testing.T) {
	t.Parallel()
	const timeout = 8 * time.Second
	server := startBridged(t, nil, "first")
	g := server.gateway(t, peers.Settings{"UPSTREAM": wire.Misbehave(t), "HANDSHAKE_TIMEOUT": timeout.String(), "UPSTREAM_CONNECT_TIMEOUT": "1m"})
	c, release := takeTheOnlyTurn(t, server, g)
	time.AfterFunc(timeout/2, release)
	c.Offer()
	c.ExpectOutcome(saslframe.SysTemp).ExpectRefusal(g, "timeout", "because the login was accepted only after")
}

func TestLoginsWaitForLDAPInTheSameQueue(t *testing.T) {
	t.Parallel()
	const width = 16
	var connections atomic.Int64
	silent := peers.Serve(t, func(ctx context.Context, _ net.Conn) {
		connections.Add(1)
		<-ctx.Done()
	})
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": wire.StartBroker(t).URL, "LDAP_URL": "ldaps://" + silent, "LDAP_USER_BASE": "dc=x", "LDAP_TIMEOUT": "2m", "HANDSHAKE_TIMEOUT": "2m", "DRAIN_GRACE": "0",
	})
	for i := range width {
		wire.DialTLS(t, g).Send(wire.SASL, wire.Plain(fmt.Sprint("user", i), "pw", ""))
	}
	peers.Wait(t, "every turn to be taken", func() bool { return connections.Load() == width })
	c := queueUp(wire.DialTLS(t, g), "late")
	c.Close()
	if c.ExpectRefusal(g, "abandoned", "hung up while its password waited"); connections.Load() != width {
		t.Errorf("the server got %d connections", connections.Load())
	}
}
