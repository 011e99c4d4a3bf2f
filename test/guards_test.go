package test

import (
	"io"
	"net/http"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/memqueue"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// startGuarded starts a gateway whose clients come through dialFrom.
func startGuarded(t *testing.T, settings peers.Settings) *peers.Gateway {
	t.Helper()
	defaults := peers.Settings{"UPSTREAM": wire.StartBroker(t, "alice", "bob").URL, "PROXY_FROM": "127.0.0.1/32", "ADMIN": "127.0.0.1:0", "DRAIN_GRACE": "0s"}
	return peers.StartGateway(t, defaults.With(settings))
}

// waitGauge waits for a metric with no labels to have a value.
func waitGauge(t *testing.T, g *peers.Gateway, name string, want int) {
	t.Helper()
	line := name + " " + strconv.Itoa(want)
	g.WaitUntil(t, line, func() bool {
		response, err := http.Get("http://" + g.Admin + "/metrics")
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		return err == nil && strings.Contains(string(text), "\n"+line+"\n")
	})
}

// guessUntilBlocked tries wrong passwords for alice at each gateway in turn, and
// returns how many were checked before a block outlasted the handshake.
func guessUntilBlocked(t *testing.T, source string, gateways ...*peers.Gateway) int {
	t.Helper()
	for guesses := range 14 {
		g := gateways[guesses%len(gateways)]
		c := dialFrom(t, g, source).Send(wire.SASL, wire.Plain("alice", "wrong", ""))
		c.Offer()
		outcome := wire.ReadSASL[saslframe.Outcome](c)
		c.Close()
		if outcome.Code == saslframe.SysTemp {
			g.WaitLog(t, "refused", "kind", "backoff", "user", "alice")
			return guesses
		}
	}
	t.Fatal("the guesses were never blocked")
	return 0
}

func TestGuessingIsBlockedForThatUserAndSourceAlone(t *testing.T) {
	t.Parallel()
	g := startGuarded(t, nil)
	if guesses := guessUntilBlocked(t, "2001:db8::1", g); guesses <= guard.FreeFailures {
		t.Errorf("blocked after only %d typos", guesses)
	}
	dialFrom(t, g, "2001:db8::1").Enter("bob").Close()
	dialFrom(t, g, "2001:db8:0:1::1").Enter("alice").Close()
}

func TestAFloodOfHandshakesKeepsNobodyOut(t *testing.T) {
	t.Parallel()
	for _, setting := range []string{"MAX_HANDSHAKES", "MAX_CONNECTIONS"} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			g := startGuarded(t, peers.Settings{setting: "10", "HANDSHAKE_TIMEOUT": "5m"})
			slow, oldest := dialFrom(t, g, "192.0.2.1"), dialFrom(t, g, "192.0.2.66")
			for range 40 {
				dialFrom(t, g, "192.0.2.66")
			}
			if _, err := oldest.Read(make([]byte, 1)); err == nil {
				t.Error("the flood's oldest handshake is still served")
			}
			g.WaitLog(t, "refused", "kind", "capacity", "address", "192.0.2.66:4002")
			waitGauge(t, g, "amqp_gw_pending_handshakes", 10)
			slow.Enter("alice")
			dialFrom(t, g, "192.0.2.2").Enter("bob")
			dialFrom(t, g, "192.0.2.66").Enter("bob")
		})
	}
}

func TestTheDefaultCapFitsTheFileLimit(t *testing.T) {
	t.Parallel()
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no file limit")
	}
	const files, fitting = 100, 37
	address := peers.FreeAddress(t)
	cmd := peers.Command(t, peers.Settings{
		"LISTEN": "amqp://" + address, "ALLOW_PLAINTEXT": "true", "ADMIN": "off", "UPSTREAM": wire.StartBroker(t).URL, "DRAIN_GRACE": "0s",
	}, "serve")
	cmd.Path, cmd.Args = peers.Need(t, "sh"), append([]string{"sh", "-c", "ulimit -n " + strconv.Itoa(files) + ` && exec "$@"`, "sh"}, cmd.Args...)
	g := &peers.Gateway{Process: peers.StartCommand(t, cmd)}
	g.WaitLog(t, "ready")

	var last *wire.Conn
	for range fitting {
		last = wire.Dial(t, address).Enter("alice")
	}
	refused := wire.Dial(t, address)
	refused.ExpectEnd()
	refused.ExpectRefusal(g, "capacity", "MAX_CONNECTIONS")

	last.ExpectAlive().Close()
	g.WaitUntil(t, "a place to be free", func() bool {
		_, err := peers.GoAMQP.Connect(t, peers.Dial{URL: "amqp://" + address, User: "alice", Password: peers.Password("alice")})
		return err == nil
	})
}

// A broker that takes tokens overlooks the name beside them, so a good one proves nothing about that name.
func TestATokenDoesNotClearTheBackoffOfTheNameBesideIt(t *testing.T) {
	t.Parallel()
	token := peers.StartIssuer(t).Token(t, "bob", "")
	broker := &memqueue.Broker{Accounts: map[string]string{"carol": token}}
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": "amqp://" + peers.Serve(t, broker.ServeConn), "DRAIN_GRACE": "0"})
	for range 14 {
		c := beginPlain(t, g, "carol", "wrong")
		if wire.ReadSASL[saslframe.Outcome](c).Code == saslframe.SysTemp {
			c.ExpectRefusal(g, "backoff", "too many failed logins")
			return
		}
		tryPlain(t, g, "carol", token, saslframe.OK).Close()
	}
	t.Error("the guesses were never blocked")
}
