package test

import (
	"io"
	"runtime"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestClientsWorkWithoutTheFastPath(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": peers.SharedRabbitMQ(t).URL, "FAST_PATH": "off"})
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		client.MustConnect(t, g.Dial("alice", peers.Password("alice"))).RoundTrip(peers.Queue(), string(make([]byte, 300<<10)))
	})
}

// A spliced connection's frames are never seen, so only the portable pump can end one with a reason.
func TestFastPathOffStopsSplicing(t *testing.T) {
	t.Parallel()
	for _, setting := range []string{"on", "off"} {
		g := peers.StartGateway(t, peers.Settings{
			"UPSTREAM": wire.StartBroker(t).URL, "LISTEN": "amqp://127.0.0.1:0", "ALLOW_PLAINTEXT": "true", "DRAIN_GRACE": "0", "FAST_PATH": setting,
		})
		c := wire.Dial(t, g.Address).Enter("alice")
		g.WaitLog(t, "admitted")
		if g.Stop(); setting == "off" {
			c.ExpectClose(amqp.ConnectionForced, "shutting down")
		} else if rest, _ := io.ReadAll(c); len(rest) > 0 && runtime.GOOS == "linux" {
			t.Errorf("a spliced connection ended with %q", rest)
		}
	}
}
