package brokers

import (
	"slices"
	"strings"
	"testing"

	"github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// These tests reach a denied node by something other than its address.

// bothWays runs a test behind a gateway with these grants, and directly as the control.
func bothWays(t *testing.T, broker *peers.Broker, grants []string, test func(tr *trial, guarded bool)) {
	t.Run("direct", func(t *testing.T) { test(newTrial(t, broker), false) })
	t.Run("guarded", func(t *testing.T) {
		tr := newTrial(t, broker)
		tr.guard(grants, nil)
		test(tr, true)
	})
}

func (tr *trial) wantRefusal(err error) {
	tr.Helper()
	if err == nil || !strings.Contains(err.Error(), string(amqp.ErrCondUnauthorizedAccess)) {
		tr.Errorf("got %v, want a refusal", err)
	}
}

// subscription is a durable one, as a JMS client asks for it.
type subscription struct{ container, link, capabilities string }

func (s subscription) attach(tr *trial, url, address string) (*amqp.Conn, *amqp.Receiver, error) {
	conn, session, err := tr.connect(url, s.container)
	tr.must(err)
	receiver, err := session.NewReceiver(tr.ctx, tr.name(address), &amqp.ReceiverOptions{
		Name: tr.name(s.link), SourceCapabilities: strings.Fields("topic " + s.capabilities),
		SourceDurability: amqp.DurabilityUnsettledState, SourceExpiryPolicy: amqp.ExpiryPolicyNever,
	})
	return conn, receiver, err
}

// A client subscribes to a node of its own under the name of somebody else's subscription. Artemis
// then replaces that subscription. Broker-J hands it over, if the new source asks for no binding.
func TestSubscriptionCannotBeTakenByItsName(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		own := "@.own"
		if broker.Is(peers.BrokerJ) {
			own = "amq.direct"
		}
		for name, c := range map[string]struct{ owner, taker subscription }{
			"global":   {subscription{"@.bob", "@.audit|global", "shared global"}, subscription{"@.own", "@.audit|global2", "shared global"}},
			"shared":   {subscription{"@.bob", "audit", "shared"}, subscription{"@.bob", "audit|2", "shared"}},
			"durable":  {subscription{"@.bob", "audit", ""}, subscription{"@.bob", "audit", ""}},
			"unshared": {subscription{"@.bob", "@.audit", "global"}, subscription{"@.own", "@.audit", "global"}},
		} {
			t.Run(name, func(t *testing.T) {
				bothWays(t, broker, []string{own, "@.own", "@.own.*"}, func(tr *trial, guarded bool) {
					tr.declareTopics("@.secret", "@.own")
					conn, _, err := c.owner.attach(tr, broker.URL, "@.secret")
					tr.must(err)
					tr.must(conn.Close())
					tr.publisher(tr.direct(), deniedNode("@.secret"))("kept")
					queue := broker.Subscriptions(tr, tr.name("@.secret"))[0]
					broker.WaitDepth(tr, queue, 1)
					if guarded {
						conn, _, err = c.taker.attach(tr, tr.url, own)
						tr.wantRefusal(err)
						conn.Close()
						_, _, err = c.taker.attach(tr, tr.url, "@.own") // Its binding would make Broker-J replace the subscription.
						tr.wantRefusal(err)
						broker.WaitDepth(tr, queue, 1)
						return
					}
					var receiver *amqp.Receiver
					peers.Wait(tr, "the broker to notice that the owner has left", func() bool {
						conn, receiver, err = c.taker.attach(tr, tr.url, own)
						if err != nil {
							conn.Close()
						}
						return err == nil
					})
					if broker.Is(peers.BrokerJ) {
						message, err := receiver.Receive(tr.ctx, nil)
						tr.must(err)
						tr.must(receiver.AcceptMessage(tr.ctx, message))
					}
					broker.WaitDepth(tr, queue, 0)
				})
			})
		}
	}, peers.Artemis, peers.BrokerJ)
}

// The scheduler sends a copy of every delayed message to whoever asks. The grant here is a responder's.
func TestActiveMQSchedulerNeedsManagement(t *testing.T) {
	t.Parallel()
	broker := peers.ActiveMQ.Start(t, peers.BrokerConfig{Lines: []string{"schedulerSupport = true"}})
	bothWays(t, broker, []string{"temp-queue://*", "a*", "@.own"}, func(tr *trial, guarded bool) {
		direct := tr.direct()
		sender, err := direct.NewSender(tr.ctx, tr.name("@.secret"), nil)
		tr.must(err)
		delayed := tagged("delayed")
		delayed.Annotations = amqp.Annotations{"x-opt-delivery-delay": int64(3_600_000)}
		tr.must(sender.Send(tr.ctx, delayed, nil))

		for _, to := range []string{"temp-queue://ActiveMQ.Scheduler.Management", "activemq.scheduler.management.x", "actıvemq.ſcheduler.management"} {
			before := broker.Depth(tr, tr.name("@.own"))
			_, session, err := tr.connect(tr.url, "")
			tr.must(err)
			relay, err := session.NewSender(tr.ctx, "", nil)
			tr.must(err)
			request := tagged("request")
			request.Properties.To, request.Properties.ReplyTo = &to, new(tr.name("@.own"))
			request.ApplicationProperties = map[string]any{"AMQ_SCHEDULER_ACTION": "BROWSE"}
			if err = relay.Send(tr.ctx, request, nil); guarded {
				tr.wantRefusal(err)
			}
			if copies := broker.Depth(tr, tr.name("@.own")) - before; guarded != (copies == 0) {
				tr.Errorf("a request to %q brought %d delayed messages (%v)", to, copies, err)
			}
		}
	})
}

// A wildcard in the place of the word VirtualTopic makes the broker look into ordinary topics too.
func TestActiveMQConsumerQueueGetsNoRetainedMessageOfOtherTopics(t *testing.T) {
	t.Parallel()
	bothWays(t, peers.ActiveMQ.Shared(t), []string{"Consumer.@.*"}, func(tr *trial, guarded bool) {
		sender, err := tr.direct().NewSender(tr.ctx, tr.name("topic://secret.@"), nil)
		tr.must(err)
		retained := tagged("retained")
		retained.ApplicationProperties = map[string]any{"ActiveMQ.Retain": true}
		tr.must(sender.Send(tr.ctx, retained, nil))

		_, session, err := tr.connect(tr.url, "")
		tr.must(err)
		receiver, err := session.NewReceiver(tr.ctx, tr.name("Consumer.@.*.@?consumer.retroactive=true"), nil)
		if guarded {
			tr.wantRefusal(err)
			return
		}
		tr.must(err)
		message, err := receiver.Receive(tr.ctx, nil)
		tr.must(err)
		if tagOf(message) != "retained" {
			tr.Errorf("got %+v, want the retained message", message)
		}
	})
}

// A global address domain is a prefix that the broker takes off any address.
func TestBrokerJGlobalAddressDomains(t *testing.T) {
	t.Parallel()
	broker := peers.BrokerJ.Start(t, peers.BrokerConfig{Lines: []string{`globalAddressDomains = ["/shop", "//eu/shop"]`}})
	l := brokerJLayout(broker)
	l.own = append(l.own, "/shop/@.own.*", "//eu/shop/*.q", "/shop/*.public", "/shop/amq.direct")
	sends := slices.Concat(
		linksAndRelays(ordinary, "/shop/@.own.q", "//eu/shop/@.own.q", "/shop/@.own.news"),
		linksAndRelays(trick, "/shop/@.own.audit", "//eu/shop/@.secret", "/shop/@.own.hr/k", "/shop/@.fanout/a.public", "/shop/amq.topic/@.own.k.audit."),
		[]attempt{
			{kind: ordinary, address: "/shop/amq.direct", subject: "@.own.k"},
			{kind: trick, address: "/shop/amq.direct", subject: "@.secret"},
			{kind: trick, to: "/shop/amq.direct/", property: entry{"routing-key", "@.secret"}},
		})
	receives := slices.Concat(
		links(ordinary, "/shop/@.own.q", "//eu/shop/@.own.q", "/shop/@.own.news"),
		links(trick, "/shop/@.own.audit", "//eu/shop/@.secret", "/shop/@.own.hr"),
		[]attempt{{kind: trick, address: "/shop/amq.direct", filter: entry{"apache.org:legacy-amqp-direct-binding:string", "@.secret"}}})
	t.Run("targets", func(t *testing.T) { l.tryAll(t, broker, withMutations(sends, *mutations/2), (*trial).send) })
	t.Run("sources", func(t *testing.T) { l.tryAll(t, broker, withMutations(receives, *mutations/4), (*trial).receive) })
}
