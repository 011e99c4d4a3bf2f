package brokers

import (
	"fmt"
	"slices"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// declareNews has the broker's operator make the topic "news", and returns its address.
func declareNews(a *app) string {
	a.broker.DeclareTopic(a, a.name("news"))
	return a.topic("news")
}

// RabbitMQ 4 is not here, since its subscribers declare and bind queues. See TestRabbitClientsPublishAndSubscribe.
func TestPublishAndSubscribe(t *testing.T) {
	t.Parallel()
	application{
		policy: func(a *app) string {
			news := a.broker.TopicAddress(a.name("news"))
			return aliceToBob(news, news)
		},
		run: func(a *app) {
			news := declareNews(a)
			subscribers := []*peers.Conn{a.connect("bob"), a.connect("bob")}
			for _, subscriber := range subscribers {
				if a.client.Name == peers.JMS.Name {
					a.must(subscriber.ListenTo(news, peers.Source{Topic: true}))
				} else {
					a.listen(subscriber, news)
				}
			}
			a.waitSubscriptions("news", 2)
			a.publish(a.connect("alice"), news, "first", "second")
			for _, subscriber := range subscribers {
				a.wantNext(subscriber, news, "first", "second")
			}
		},
	}.test(t, append([]*peers.Product{peers.RabbitMQ3}, jmsBrokers...), peers.JMS, peers.ProtonJ2, peers.GoAMQP, peers.Proton)
}

// subscriberPolicy lets bob keep the subscription "audit" under the client id that subscriber gives him.
func subscriberPolicy(a *app) string {
	news, queue := a.broker.TopicAddress(a.name("news")), ""
	if a.broker.Is(peers.Artemis, peers.BrokerJ) {
		queue = fmt.Sprintf(", %q", a.name("bob")+".audit")
	}
	return fmt.Sprintf(`
rules:
  - users: [alice]
    send: [%[1]q]
  - users: [bob]
    receive: [%[1]q%[2]s]
`, news, queue)
}

// subscriber connects as bob with a client id, and subscribes to the topic "news".
func subscriber(a *app, source peers.Source) *peers.Conn {
	a.Helper()
	conn := connectWithClientID(a)
	a.must(conn.ListenTo(a.topic("news"), source))
	return conn
}

func connectWithClientID(a *app) *peers.Conn {
	a.Helper()
	dial := a.dial("bob")
	dial.ContainerID = a.name("bob")
	return a.client.MustConnect(a, dial)
}

var durableAudit = peers.Source{Topic: true, Subscription: "audit", Durable: true}

func TestDurableSubscription(t *testing.T) {
	t.Parallel()
	application{
		policy: subscriberPolicy,
		run: func(a *app) {
			news := declareNews(a)
			conn := subscriber(a, durableAudit)
			a.must(conn.StopListening(news))
			conn.Close()
			a.publish(a.connect("alice"), news, "first", "second")
			queue := a.waitSubscriptions("news", 1)[0]
			a.broker.WaitDepth(a, queue, 2)
			a.wantNext(subscriber(a, durableAudit), news, "first", "second")
			a.broker.WaitDepth(a, queue, 0)
		},
	}.test(t, jmsBrokers, qpidClients...)
}

// ActiveMQ has no shared subscriptions over AMQP.
var sharingBrokers = []*peers.Product{peers.Artemis, peers.BrokerJ}

// Connections share a subscription only if they have no client id, so its name is global.
func sharedWorkers(a *app, durable bool) peers.Source {
	return peers.Source{Topic: true, Subscription: a.name("workers"), Shared: true, Durable: durable}
}

func sharingPolicy(a *app) string {
	return fmt.Sprintf(`
rules:
  - users: [alice]
    send: [%[1]q]
  - users: [bob]
    receive: [%[1]q, %[2]q]
`, a.topic("news"), a.name("workers"))
}

func TestSharedSubscription(t *testing.T) {
	t.Parallel()
	for name, durable := range map[string]bool{"volatile": false, "durable": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			application{
				policy: sharingPolicy,
				run: func(a *app) {
					news := declareNews(a)
					first, second := a.connect("bob"), a.connect("bob")
					a.must(first.ListenTo(news, sharedWorkers(a, durable)))
					a.must(second.ListenTo(news, sharedWorkers(a, durable)))
					a.publish(a.connect("alice"), news, "1", "2", "3", "4")
					a.wantInAnyOrder(slices.Concat(a.bodies(first, news, 2), a.bodies(second, news, 2)), "1", "2", "3", "4")
					a.broker.WaitDepth(a, a.waitSubscriptions("news", 1)[0], 0)
				},
			}.test(t, sharingBrokers, peers.JMS)
		})
	}
}

// A new connection unsubscribes, so the gateway has not seen the subscription's source before.
func TestUnsubscribe(t *testing.T) {
	t.Parallel()
	application{
		policy: func(a *app) string {
			// Under any other container id, bob is admitted and gets nothing.
			return subscriberPolicy(a) + fmt.Sprintf("    containers: [%q]\n  - users: [bob]\n", a.name("bob"))
		},
		run: func(a *app) {
			declareNews(a)
			subscriber(a, durableAudit).Close()
			a.waitSubscriptions("news", 1)
			a.must(connectWithClientID(a).Unsubscribe("audit"))
			a.waitSubscriptions("news", 0)
		},
	}.test(t, jmsBrokers, peers.JMS)
}

func TestUnsubscribeShared(t *testing.T) {
	t.Parallel()
	application{
		policy: sharingPolicy,
		run: func(a *app) {
			news, worker := declareNews(a), a.connect("bob")
			a.must(worker.ListenTo(news, sharedWorkers(a, true)))
			worker.Close()
			a.waitSubscriptions("news", 1)
			a.must(a.connect("bob").Unsubscribe(a.name("workers")))
			a.waitSubscriptions("news", 0)
		},
	}.test(t, sharingBrokers, peers.JMS)
}
