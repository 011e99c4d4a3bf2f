package brokers

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

const (
	unauthorized = "amqp:unauthorized-access"
	tooLarge     = "amqp:link:message-size-exceeded"
	rolledBack   = "amqp:transaction:rollback"
)

// A guarded is a gateway that lets clients send to two queues of a broker, and not to a third.
type guarded struct {
	*testing.T
	broker              *peers.Broker
	gateway             *peers.Gateway
	open, other, secret string
}

// The links of a guarded's bursts.
const (
	relayLink = iota
	otherLink
)

func guard(t *testing.T, broker *peers.Broker, maxMessageSize int) *guarded {
	g := &guarded{T: t, broker: broker, open: peers.Queue(), other: peers.Queue(), secret: peers.Queue()}
	for _, queue := range []string{g.open, g.other, g.secret} {
		broker.DeclareQueue(t, queue)
	}
	policy := fmt.Sprintf(`rules: [{send: [%q, %q], allow: [anonymous-relay, transactions], max_message_size: %d}]`,
		broker.QueueAddress(g.open), broker.QueueAddress(g.other), maxMessageSize)
	g.gateway = peers.StartGateway(t, peers.Settings{
		"LISTEN": "amqp://127.0.0.1:0", "ALLOW_PLAINTEXT": "true",
		"UPSTREAM": broker.URL, "POLICY_FILE": peers.WriteFile(t, "policy.yaml", policy),
	})
	return g
}

// to returns a message for the relay link, which on RabbitMQ 3 routes by subject.
func (g *guarded) to(queue string, size int) burstMessage {
	if g.broker.Is(peers.RabbitMQ3) {
		return burstMessage{Subject: queue, Size: size, IDSize: 1}
	}
	return burstMessage{To: g.broker.QueueAddress(queue), Size: size, IDSize: 1}
}

func (g *guarded) burst(messages ...[]burstMessage) burst {
	b := burst{Links: []string{"", g.broker.QueueAddress(g.other)}, Messages: slices.Concat(messages...)}
	if g.broker.Is(peers.RabbitMQ3) {
		b.Links[relayLink] = "/queue"
	}
	return b
}

func (g *guarded) wantDepths(open, other int) {
	g.Helper()
	g.broker.WaitDepth(g, g.open, open)
	g.broker.WaitDepth(g, g.other, other)
	if n := g.broker.Depth(g, g.secret); n != 0 {
		g.Errorf("%d messages reached the forbidden queue", n)
	}
}

func (g *guarded) wantAll(what string, got []string, want ...[]string) {
	g.Helper()
	all := slices.Concat(want...)
	for i := range max(len(got), len(all)) {
		if i >= len(got) || i >= len(all) || got[i] != all[i] {
			g.Fatalf("from number %d on, the %s are %.200q, want %.200q", i, what, strings.Join(got[i:], ","), strings.Join(all[i:], ","))
		}
	}
}

func times[T string | burstMessage](n int, items ...T) []T { return slices.Repeat(items, n) }

var onOtherLink = burstMessage{Link: otherLink, Size: 1, IDSize: 1}

func eachBrokerAndClient(t *testing.T, test func(*testing.T, *peers.Broker, peers.Client)) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		peers.EachClient(t, func(t *testing.T, client peers.Client) { test(t, broker, client) })
	})
}

// The run of refusals is longer than rhea's ring, and than the credit or window of RabbitMQ 4, Artemis and ActiveMQ.
func TestRefusedMessagesAreRejectedAndTheirLinkGoesOn(t *testing.T) {
	eachBrokerAndClient(t, func(t *testing.T, broker *peers.Broker, client peers.Client) {
		g := guard(t, broker, 1<<20)
		const run, rounds, severalFrames = 2500, 400, 600 << 10
		b := g.burst(times(run, g.to(g.secret, 1500)),
			times(rounds, g.to(g.open, 1500), g.to(g.secret, 1), onOtherLink),
			times(2, g.to(g.secret, severalFrames), g.to(g.open, severalFrames)))
		b.FrameSize = 1024
		report := b.send(t, client, g.gateway.Address)
		g.wantAll("outcomes", report.Outcomes, times(run, unauthorized), times(rounds, "accepted", unauthorized, "accepted"), times(2, unauthorized, "accepted"))
		g.wantAll("closed links", report.Closed, times(2, ""))
		g.wantDepths(rounds+2, rounds)
		if logged := len(g.gateway.Logs("denied")); logged == 0 || logged >= run {
			t.Errorf("%d denials were logged", logged)
		}

		// Without the gateway, such a message does arrive.
		g.burst(times(1, g.to(g.secret, 1))).send(t, client, broker.Address)
		broker.WaitDepth(t, g.secret, 1)
	})
}

func TestARefusedSettledMessageClosesOnlyItsLink(t *testing.T) {
	eachBrokerAndClient(t, func(t *testing.T, broker *peers.Broker, client peers.Client) {
		g := guard(t, broker, 1<<20)
		const before, behind, others = 50, 500, 2500
		settled := g.to(g.secret, 1)
		settled.Settled = true
		report := g.burst(times(before, g.to(g.open, 1)), times(1, settled), times(behind, g.to(g.open, 1)), times(others, onOtherLink),
			times(1, g.to(g.open, 1))).send(t, client, g.gateway.Address)
		g.wantAll("closed links", report.Closed, []string{unauthorized, ""})
		g.wantAll("other link's outcomes", report.Outcomes[before+1+behind:][:others], times(others, "accepted"))
		if client.Name != peers.GoAMQP.Name { // Once its link is closed, a receipt reports that or the outcome, by chance.
			g.wantAll("earlier outcomes", report.Outcomes[:before], times(before, "accepted"))
		}
		g.wantDepths(before, others)
	})
}

// Only rhea's frames can be made small, and it sends what a link's max-message-size forbids.
func TestMessagesRefusedAfterTheirFirstFrame(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		for condition, refused := range map[string]func(*guarded) burstMessage{
			tooLarge:     func(g *guarded) burstMessage { return g.to(g.open, 2500) },
			unauthorized: func(g *guarded) burstMessage { m := g.to(g.secret, 1); m.IDSize = 600; return m },
		} {
			g := guard(t, broker, 1000)
			const run, others = 2100, 2100
			b := g.burst(times(3, g.to(g.open, 600)), times(run, refused(g)), times(3, g.to(g.open, 600)), times(others, onOtherLink))
			b.FrameSize = 512
			report := b.send(t, peers.Rhea, g.gateway.Address)
			g.wantAll("other link's outcomes", report.Outcomes[run+6:], times(others, "accepted"))
			if broker.Is(peers.Artemis, peers.BrokerJ) {
				g.wantAll("outcomes", report.Outcomes[:run+6], times(3, "accepted"), times(run, condition), times(3, "accepted"))
				g.wantAll("closed links", report.Closed, times(2, ""))
				g.wantDepths(6, others)
			} else {
				g.wantAll("outcomes", report.Outcomes[:4], times(3, "accepted"), times(1, condition))
				g.wantAll("closed links", report.Closed, []string{condition, ""})
				g.wantDepths(3, others)
			}
		}
	})
}

// Broker-J gives 20,000 credits, and does not count a delivery that was aborted.
func TestAbortsDoNotUseUpALinksCredit(t *testing.T) {
	t.Parallel()
	g := guard(t, peers.BrokerJ.Shared(t), 600)
	const run = 20_100
	b := g.burst(times(run, g.to(g.open, 600)), times(1, g.to(g.open, 1)))
	b.FrameSize = 512
	g.wantAll("outcomes", b.send(t, peers.Rhea, g.gateway.Address).Outcomes, times(run, tooLarge), times(1, "accepted"))
	g.wantDepths(1, 0)
}

func TestTheLinkAnnouncesThePolicysSizeLimit(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		g := guard(t, broker, 100<<10)
		err := peers.GoAMQP.MustConnect(t, g.dial()).Send(broker.QueueAddress(g.open), peers.Message{Body: strings.Repeat("x", 101<<10)})
		if failure := peers.AsFailure(t, err); !strings.Contains(failure.Description, "exceeds max of 102400") {
			t.Errorf("go-amqp itself should have refused the message, but got %v", failure)
		}
	})
}

func (g *guarded) dial() peers.Dial { return g.gateway.Dial("alice", peers.Password("alice")) }

// ProtonJ2 and Qpid JMS go on after a rejection too.
func TestQpidClientsGoOnAfterARejection(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		peers.EachClient(t, func(t *testing.T, client peers.Client) {
			g := guard(t, broker, 1<<20)
			conn := client.MustConnect(t, g.dial())
			for range 3 {
				err := conn.Send("", peers.Message{To: broker.QueueAddress(g.secret), Body: "x"})
				why := map[string]string{peers.JMS.Name: g.secret, peers.ProtonJ2.Name: "REJECTED"} // ProtonJ2's driver gives only the outcome.
				if failure := peers.AsFailure(t, err); !strings.Contains(failure.Description, why[client.Name]) {
					t.Fatalf("got %v", failure)
				}
				if err := conn.Send("", peers.Message{To: broker.QueueAddress(g.open), Body: "x"}); err != nil {
					t.Fatal(err)
				}
			}
			g.wantDepths(3, 0)
		}, qpidClients...)
	}, slices.Concat(jmsBrokers, rabbitMQ4s)...)
}
