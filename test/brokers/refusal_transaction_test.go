package brokers

import (
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestNoCommitAfterARefusal(t *testing.T) {
	t.Parallel()
	const limit = 300 << 10 // above each broker's frame size, so that the start of a larger message passes
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		peers.EachClient(t, func(t *testing.T, client peers.Client) {
			g := guard(t, broker, limit)
			conn := client.MustConnect(t, g.dial())
			open := broker.QueueAddress(g.open)
			must := func(err error) {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
			}
			must(conn.Transact())
			for committed, refused := range []struct {
				message peers.Message
				why     string
			}{
				{peers.Message{To: broker.QueueAddress(g.secret), Body: "x"}, g.secret},
				{peers.Message{To: open, Body: strings.Repeat("x", 2*limit)}, "larger than"},
			} {
				must(conn.Send(open, peers.Message{Body: "before"}))
				if err := conn.Send("", refused.message); err == nil {
					t.Error("the message was not refused")
				}
				must(conn.Send(open, peers.Message{Body: "after"}))
				if failure := peers.AsFailure(t, conn.Commit()); !strings.Contains(failure.Description, refused.why) {
					t.Errorf("the commit failed with %v", failure)
				}
				must(conn.Send(open, peers.Message{Body: "in the next"}))
				must(conn.Commit())
				g.wantDepths(committed+1, 0)
			}
		}, peers.JMS)

		// Proton commits without waiting for the outcomes.
		t.Run("proton", func(t *testing.T) {
			t.Parallel()
			g := guard(t, broker, limit)
			last, settled := onOtherLink, g.to(g.secret, 1)
			last.Commit, settled.Settled = true, true
			for i, refused := range []burstMessage{g.to(g.secret, 1), g.to(g.open, 2*limit), settled} {
				b := g.burst([]burstMessage{onOtherLink, g.to(g.open, 1), refused, onOtherLink, last, onOtherLink, last})
				b.Transacted = true
				g.wantAll("commits", b.send(t, peers.Proton, g.gateway.Address).Commits, []string{rolledBack, "accepted"})
				g.wantDepths(0, 2*(i+1))
			}
		})
	}, jmsBrokers...)
}
