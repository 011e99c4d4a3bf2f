package wire

import (
	"context"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/memqueue"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// Broker is the in-memory broker on loopback.
type Broker struct {
	URL, Address string
	Dials        atomic.Int64 // connections accepted
	Down         atomic.Bool  // hang up on new connections
}

// StartBroker starts a broker for the named peers.Users. With none, it lets everybody in.
func StartBroker(t testing.TB, users ...string) *Broker {
	queues := &memqueue.Broker{}
	for _, user := range users {
		if queues.Accounts == nil {
			queues.Accounts = map[string]string{}
		}
		queues.Accounts[user] = peers.Password(user)
	}
	b := &Broker{}
	b.Address = peers.Serve(t, func(ctx context.Context, conn net.Conn) {
		if b.Dials.Add(1); !b.Down.Load() {
			queues.ServeConn(ctx, conn)
		}
	})
	b.URL = "amqp://" + b.Address
	return b
}

// Misbehave starts a broker that says the same to everybody and then only listens. It returns the URL.
func Misbehave(t testing.TB, says ...[]byte) string {
	return "amqp://" + peers.Serve(t, func(_ context.Context, conn net.Conn) {
		for _, part := range says {
			_, _ = conn.Write(part)
		}
		_, _ = io.Copy(io.Discard, conn)
	})
}

// UsersFile writes a users file for the named peers.Users, and returns its path.
func UsersFile(t testing.TB, users ...string) string {
	t.Helper()
	path := peers.WriteFile(t, "users", "")
	for _, user := range users {
		// Under the race detector on a busy machine, the usual cost could outlast a handshake.
		if result := peers.Run(t, nil, peers.Password(user), "user", "add", "--cost", "4", "--file", path, user); result.ExitCode != 0 {
			t.Fatal(result.Stderr)
		}
	}
	return path
}

// ExpectRefusal waits until the gateway has logged this connection's refusal, and wants the words in its reason.
func (c *Conn) ExpectRefusal(g *peers.Gateway, kind string, words ...string) peers.LogEntry {
	c.t.Helper()
	entry := g.WaitLog(c.t, "refused", "address", c.LocalAddr().String())
	for _, word := range words {
		if entry["kind"] != kind || !strings.Contains(entry["reason"], word) {
			c.t.Errorf("logged %v, want kind %s and %q", entry, kind, word)
		}
	}
	return entry
}
