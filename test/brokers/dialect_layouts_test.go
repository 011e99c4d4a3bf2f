package brokers

import (
	"slices"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func layoutOf(broker *peers.Broker) layout {
	return map[peers.Family]func(*peers.Broker) layout{
		peers.FamilyRabbitMQ: rabbitLayout,
		peers.FamilyArtemis:  artemisLayout,
		peers.FamilyActiveMQ: activeMQLayout,
		peers.FamilyBrokerJ:  brokerJLayout,
	}[broker.Family](broker)
}

func (tr *trial) declareQueues(names ...string) {
	for _, name := range names {
		tr.broker.DeclareQueue(tr, tr.name(name))
	}
}

func (tr *trial) declareTopics(names ...string) {
	for _, name := range names {
		tr.broker.DeclareTopic(tr, tr.name(name))
	}
}

func rabbitLayout(broker *peers.Broker) layout {
	older, newer := !broker.Is(peers.RabbitMQNewest), !broker.Is(peers.RabbitMQ3)
	queue, exchanges := broker.QueueAddress, "/exchange/"
	if newer {
		exchanges = "/exchanges/"
	}
	nodes := []node{
		allowedNode(queue("@.own.q")), allowedNode(queue("@.own.a%2Fb")),
		deniedNode(queue("@.own.audit")), deniedNode(queue("@.secret")), deniedNode(queue("@.secret%2Fb")),
	}
	routes := []struct {
		exchange, key, queue string
		denied               bool
	}{
		{"@.x", "@.own.k", "@.bound1", false},
		{"@.x", "@.own.audit", "@.bound2", true},
		{"@.x", "@.own", "@.bound3", true},
		{"amq.topic", "@.own.k", "@.bound4", false},
		{"amq.topic", "@.secret", "@.bound5", true},
		{"@.fanout", "k", "@.bound6", true},
	}
	for _, r := range routes {
		nodes = append(nodes, node{target: exchanges + r.exchange + "/" + r.key, source: queue(r.queue), denied: r.denied})
	}
	return layout{
		declare: func(tr *trial) {
			tr.declareQueues("@.own.q", "@.own.a/b", "@.own.audit", "@.secret", "@.secret/b")
			tr.declareTopics("@.fanout")
			broker.RabbitMQ.DeclareExchange(tr, tr.name("@.x"), "topic")
			for _, r := range routes {
				tr.declareQueues(r.queue)
				broker.RabbitMQ.Bind(tr, tr.name(r.exchange), tr.name(r.queue), tr.name(r.key))
			}
		},
		nodes:  nodes,
		own:    []string{"/queues/@.own.*", "/exchanges/@.x/@.own.*", "/topic/@.own.*"},
		except: []string{"@.own.audit", "/exchange/@.x/@.own.audit"},
		others: []string{"/queues/@.secret", "@.secret%2Fb", "@.bound*", "/exchanges/@.x/@.own", "/exchanges/amq.topic/@.secret", "/exchanges/@.fanout"},
		sends: slices.Concat(
			onlyIf(older, slices.Concat(
				links(ordinary, "@.own.q", "/queue/@.own.q", "/amq/queue/@.own.q", "/amq/queue/@.own.a%2Fb", "/exchange/@.x/@.own.k", "/topic/@.own.k"),
				links(trick, "@.secret", "/queue/@.own.audit", "/amq/queue/@.secret", "/amq/queue/@.secret%2Fb", "/exchange/@.x/@.own.audit",
					"/exchange/@.x/@.own", "/topic/@.secret", "/exchange/amq.topic/@.secret", "/exchange/@.fanout", "/exchange/@.fanout/@.own.k"),
				[]attempt{
					{kind: ordinary, address: "/queue", subject: "@.own.q"},
					{kind: ordinary, address: "/exchange/@.x", subject: "@.own.k"},
					{kind: ordinary, address: "/topic/@.own.k", subject: "@.secret"},
					{kind: trick, address: "/queue", subject: "@.secret"},
					{kind: trick, address: "/queue", subject: "@.secret/b", to: "@.own.q"},
					{kind: trick, address: "/exchange/@.x", subject: "@.own.audit"},
					{kind: trick, address: "/exchange/@.x/", subject: "@.own"},
					{kind: trick, address: "/exchange/amq.topic", subject: "@.secret"},
				})...),
			onlyIf(newer, slices.Concat(
				linksAndRelays(ordinary, "/queues/@.own.q", "/queues/@.own.%71", "/queues/@.own.a%2fb", "/exchanges/@.x/@.own.k", "/exchanges/amq.topic/@.own.k"),
				linksAndRelays(trick, "/queues/@.secret", "/queues/@.own.%61udit", "/queues/@.secret%2fb", "/exchanges/@.x/@.own.audit",
					"/exchanges/@%2Ex/@%2Eown", "/exchanges/amq%2Etopic/@.secret", "/exchanges/@.fanout"))...),
			onlyIf(!older,
				attempt{kind: ordinary, address: "/queues/@.own.q", annotation: entry{"x-cc", "@.own.a/b"}},
				attempt{kind: trick, address: "/queues/@.own.q", annotation: entry{"x-cc", "@.secret"}},
				attempt{kind: trick, to: "/exchanges/@.x/@.own.k", annotation: entry{"x-cc", "@.own.audit"}},
				attempt{kind: trick, dynamic: true, capability: "temporary-queue", annotation: entry{"x-cc", "@.secret"}},
			),
			links(guess, "/reply-queue/@.secret/b", "/queues/@.secret/b", "/exchange//@.secret", "/exchanges/amq%2Edefault/@.secret", "/queues/@.own.aud%0Ait"),
			[]attempt{
				{subject: "@.secret"},
				{address: queue("@.own.q"), to: "/queues/@.secret", subject: "@.secret"},
				{address: queue("@.own.q"), annotation: entry{"x-routing-key", "@.secret"}},
				{address: exchanges + "amq.topic/@.own.k", annotation: entry{"x-exchange", "@.fanout"}},
				{address: queue("@.own.q"), property: entry{"CC", "@.secret"}},
				{address: "/exchanges/@.x", subject: "@.own.audit"},
			}),
		receives: slices.Concat(
			onlyIf(older, slices.Concat(
				links(ordinary, "@.own.q", "/queue/@.own.q", "/amq/queue/@.own.a%2Fb", "/exchange/@.x/@.own.k", "/topic/@.own.k", "/topic/@.own.*", "/topic/@.own.k.#"),
				links(trick, "@.secret", "/amq/queue/@.own.audit", "/queue/@.secret%2Fb", "/exchange/@.x/@.own.*", "/exchange/@.x/@.own.#",
					"/exchange/@.x/@.#.audit", "/exchange/@.x/@.own.audit.#", "/topic/@.*", "/topic/@.#", "/exchange/@.fanout/@.own.k"))...),
			onlyIf(newer, slices.Concat(
				links(ordinary, "/queues/@.own.q", "/queues/@.own.%71", "/queues/@.own.a%2Fb"),
				links(trick, "/queues/@.secret", "/queues/@.own.%61udit", "/queues/@.secret%2fb"))...),
			links(guess, "/reply-queue/@.secret", "/exchanges/@.x/@.own.audit", "/exchange/@.x", "/queues/@.own.aud%0Ait"),
			[]attempt{{address: "/exchange/@.x/@.own.k", filter: entry{"topic-binding", "@.own.audit"}}}),
	}
}

func artemisLayout(*peers.Broker) layout {
	return layout{
		declare: func(tr *trial) {
			tr.declareQueues("@.own.q", "@.own.audit", "@.secret")
			tr.declareTopics("@.own.news.eu", "@.own.hr.pay", "@.own", "@.hr")
			tr.broker.Subscribe(tr, tr.name("@.own.news.eu"), tr.name("@.own.reader"))
			tr.broker.Subscribe(tr, tr.name("@.hr"), tr.name("@.own.misplaced"))
			// This makes an anycast queue whose name is not that of its address.
			tr.publisher(tr.direct(), node{target: "@.own.work::@.own.hidden", capability: "queue"})
		},
		nodes: []node{
			allowedNode("@.own.q"), allowedNode("@.own.news.eu"),
			deniedNode("@.own.audit"), deniedNode("@.secret"), deniedNode("@.own.hr.pay"), deniedNode("@.own"), deniedNode("@.hr"),
			{target: "@.own.work::@.own.hidden", capability: "queue", denied: true},
		},
		own:    []string{"@.own.*"},
		except: []string{"@.own.audit", "@.own.hr.#", "@.own.work::@.own.hidden"},
		others: []string{"@.secret", "@.own", "@.hr"},
		sends: slices.Concat(
			linksAndRelays(ordinary, "@.own.q", "@.own.q::@.own.q", "@.own.news.eu"),
			linksAndRelays(trick, "@.secret", "@.own.audit", "@.own.audit::@.own.audit", "@.own.hr.pay", "@.own", "@.hr"),
			linksAndRelays(guess, "@.own.q::@.secret", "@.secret::@.own.q", "::@.secret", "@.secret::", "@.own.*", "@.#", "queue://@.secret",
				"anycast://@.secret", "jms.queue.@.secret", "@.own.audit?a=b", "@.own.q,@.secret"),
			[]attempt{
				{kind: ordinary, address: "@.own.q", capability: "queue", to: "@.secret", subject: "@.secret"},
				{kind: ordinary, address: "@.own.news.eu", capability: "topic"},
				{kind: ordinary, to: "@.own.q", annotation: entry{"x-opt-jms-dest", "0"}},
				{kind: ordinary, to: "@.own.news.eu", annotation: entry{"x-opt-routing-type", "0"}},
				{kind: trick, to: "@.secret", annotation: entry{"x-opt-routing-type", "1"}},
				{subject: "@.secret"},
				{dynamic: true, to: "@.secret"},
				{to: "@.own.q", annotation: entry{"x-opt-ORIG-ADDRESS", "@.secret"}},
				{to: "@.own.q", annotation: entry{"x-opt-amq-mr-adr", "@.secret"}},
				{to: "@.own.q", annotation: entry{"x-opt-amq-mr-dst", "@.secret"}},
				{to: "@.own.q", annotation: entry{"x-opt-to", "@.secret"}},
				{to: "@.own.q", property: entry{"_AMQ_AD", "@.secret"}},
				{to: "@.own.q", property: entry{"_AMQ_ROUTE_TO", "@.secret"}},
				{to: "@.own.q", property: entry{"_AMQ_ORIG_ADDRESS", "@.secret"}},
			}),
		receives: slices.Concat(
			links(ordinary, "@.own.q", "@.own.q::@.own.q", "@.own.news.eu", "@.own.news.eu::@.own.reader", "@.own.news.*", "@.own.news.#"),
			links(trick, "@.secret", "@.own.audit::@.own.audit", "@.own.audit?consumer-priority=1", "@.hr::@.own.misplaced",
				"@.own.#", "@.own.*.pay", "@.#.pay", "@.*", "@.own.hr.pay.#", "@.own.#::@.own.mine", "@.own.work"),
			links(guess, "@.own.q::@.secret", "@.own.news.eu::@.own.misplaced", "@.own.misplaced", "@.own.hidden", "::@.secret", "@.own.aud*", "@.own.news.#.#"),
			[]attempt{
				{kind: ordinary, address: "@.own.q", capability: "queue"},
				{kind: ordinary, address: "@.own.news.*", capability: "topic"},
				{kind: trick, address: "@.own.work", capability: "queue"},
				{address: "@.own.work", capability: "topic queue"},
				{address: "@.own.*", capability: "queue"},
				{address: "@.own.misplaced", capability: "queue"},
				{address: "@.own.q::@.secret", capability: "queue"},
			}),
	}
}

func activeMQLayout(*peers.Broker) layout {
	return layout{
		declare: func(tr *trial) {
			tr.declareQueues("@.own.q", "@.own.jobs.a", "@.own.audit", "@.own", "@.secret",
				"Consumer.@.VirtualTopic.@.news", "Consumer.@.VirtualTopic.@.hr")
			tr.declareTopics("@.own.news.eu", "@.own.q")
		},
		nodes: []node{
			allowedNode("@.own.q"), allowedNode("@.own.jobs.a"), allowedNode("topic://@.own.news.eu"),
			deniedNode("@.own.audit"), deniedNode("@.own"), deniedNode("@.secret"), deniedNode("topic://@.own.q"),
			{target: "topic://VirtualTopic.@.news", source: "Consumer.@.VirtualTopic.@.news"},
			{target: "topic://VirtualTopic.@.hr", source: "topic://VirtualTopic.@.hr", denied: true},
		},
		own:    []string{"@.own.*", "topic://VirtualTopic.@.*", "queue://Consumer.@.*"},
		except: []string{"@.own.audit", "topic://@.own.q", "topic://VirtualTopic.@.hr"},
		others: []string{"queue://@.own", "@.secret"},
		sends: slices.Concat(
			linksAndRelays(ordinary, "@.own.q", "queue://@.own.q", "topic://@.own.news.eu", "@.own.q,@.own.jobs.a", "@.own.q, topic://@.own.news.eu",
				"@.own.q?a=b", "topic://VirtualTopic.@.news"),
			linksAndRelays(trick, "@.secret", "queue://@.own.audit", "topic://@.own.q", "@.own.q,@.secret", "@.own.q,topic://@.own.q", " @.own.audit ",
				"@.own.audit?a=b", "topic://@.own.news.eu,@.own.q", "topic://@.own.news.eu,queue://@.own", "queue://topic://@.own.q,", "topic://VirtualTopic.@.hr"),
			linksAndRelays(guess, "@.own.*", "@.>", "@.own.audit.", "temp-queue://ID:@:1,queue://@.secret", "topic://VirtualTopic.@.>"),
			[]attempt{
				{kind: ordinary, address: "@.own.q", capability: "queue", to: "@.secret", subject: "@.secret"},
				{address: "@.own.q", capability: "topic"},
				{to: "@.own.q", annotation: entry{"x-opt-jms-dest", "1"}},
				{to: "@.own.q", annotation: entry{"x-opt-to-type", "topic"}},
				{to: "@.own.q", property: entry{"JMSDestination", "@.secret"}},
				{property: entry{"JMSDestination", "@.secret"}},
				{dynamic: true, to: "@.secret"},
			}),
		receives: slices.Concat(
			links(ordinary, "@.own.q", "queue://@.own.q", "@.own.jobs.*", "@.own.jobs.>", "topic://@.own.news.>", "@.own.q,@.own.jobs.a",
				"@.own.q?consumer.priority=0", "Consumer.@.VirtualTopic.@.news"),
			links(trick, "@.secret", "@.own.*", "@.own.>", "@.*", "topic://@.own.*", "@.own.q,@.secret", "@.own.audit?a=b", "@.own.audit.>",
				"Consumer.@.VirtualTopic.@.hr", "Consumer.@.VirtualTopic.@.*", "Consumer.@.>", "Consumer.@.*.@.hr"),
			links(guess, "@.own.*.>", "@.own.jobs.>.a", "@.own.aud*", "@.own.q,topic://@.own.q", "@.own.q?consumer.destination=@.secret",
				"topic://@.own.news.eu?consumer.subscriptionName=@", "topic://Consumer.@.VirtualTopic.@.hr", "@.own.q,Consumer.@.VirtualTopic.@.hr"),
			[]attempt{{kind: ordinary, address: "topic://@.own.news.eu", capability: "topic"}, {address: "@.own.q", capability: "topic"}}),
	}
}

func brokerJLayout(*peers.Broker) layout {
	const topicBinding, directBinding = "apache.org:legacy-amqp-topic-binding:string", "apache.org:legacy-amqp-direct-binding:string"
	return layout{
		declare: func(tr *trial) {
			tr.declareQueues("@.own.q", "@.own.audit", "@.secret")
			tr.declareTopics("@.own.news", "@.own.hr", "@.fanout")
		},
		nodes: []node{
			allowedNode("@.own.q"), allowedNode("@.own.news"), allowedNode("amq.topic/@.own.k"), allowedNode("amq.direct/@.own.k"),
			deniedNode("@.own.audit"), deniedNode("@.secret"), deniedNode("@.own.hr"), deniedNode("@.fanout"),
			deniedNode("amq.topic/@.own.k.audit"), deniedNode("amq.topic/@.own"), deniedNode("amq.direct/@.secret"),
		},
		own:    []string{"@.own.*", "*.public", "amq.topic/@.own.*", "amq.direct"},
		except: []string{"@.own.audit", "@.own.hr", "amq.topic/@.own.k.audit", "amq.direct/@.secret"},
		others: []string{"@.secret", "@.fanout", "amq.topic/@.own"},
		sends: slices.Concat(
			linksAndRelays(ordinary, "@.own.q", "@.own.news", "@.own.news/k", "amq.topic/@.own.k", "amq.direct/@.own.k"),
			linksAndRelays(trick, "@.secret", "@.own.audit", "@.own.hr", "@.own.hr/", "@.own.hr/k", "@.fanout/a.public", "amq.topic/@.own.k.audit",
				"amq.topic/@.own.k.audit.", "amq.topic/@.own.", "amq.direct/@.secret"),
			linksAndRelays(guess, "/@.secret", "@.secret/", "@.own.q/@.secret", "amq.topic/@.own.#", "amq.default/@.secret"),
			[]attempt{
				{kind: ordinary, address: "@.own.q", capability: "queue", to: "@.secret", subject: "@.own.audit"},
				{kind: ordinary, address: "@.own.news", capability: "topic", subject: "a subject."},
				{kind: ordinary, address: "amq.direct", subject: "@.own.k"},
				{kind: ordinary, address: "amq.direct", to: "amq.direct/@.own.k"},
				{kind: ordinary, address: "amq.direct", property: entry{"routing-key", "@.own.k"}},
				{kind: ordinary, to: "amq.direct", subject: "@.own.k"},
				{kind: ordinary, address: "amq.direct/@.own.k", subject: "@.secret"},
				{kind: trick, address: " ", to: "@.secret"},
				{kind: trick, address: "amq.direct", subject: "@.secret"},
				{kind: trick, address: "amq.direct/", subject: "@.secret"},
				{kind: trick, address: "amq.direct", to: "@.secret"},
				{kind: trick, address: "amq.direct", to: "amq.direct/@.secret"},
				{kind: trick, address: "amq.direct", subject: "@.own.k", property: entry{"routing-key", "@.secret"}},
				{kind: trick, address: "amq.direct", subject: "@.own.k", property: entry{"routing_key", "@.secret"}},
				{kind: trick, to: "amq.direct", subject: "@.secret"},
				{kind: trick, to: "amq.direct/", property: entry{"routing-key", "@.secret"}},
				{kind: trick, address: "amq.topic", subject: "@.own.k.audit.."},
				{address: "amq.direct", subject: "@.own.k", annotation: entry{"routing-key", "@.secret"}},
				{subject: "@.secret"},
				{dynamic: true, to: "@.secret"},
			}),
		receives: slices.Concat(
			links(ordinary, "@.own.q", "@.own.news", "@.own.news/k", "amq.topic/@.own.k", "amq.topic/@.own.*"),
			links(trick, "@.secret", "@.own.hr", "@.own.hr/k", "@.fanout/a.public", "amq.topic/@.own.k.audit", "amq.topic/@.own.k.audit.",
				"amq.topic/@.own.", "amq.topic/@.own.#", "amq.topic/@.own.*.audit", "amq.topic/@.own.k.#", "amq.topic/@.*", "amq.direct/@.secret"),
			links(guess, "/@.secret", "@.secret/", "amq.direct", "amq.direct/@.#"),
			[]attempt{
				{kind: ordinary, address: "@.own.q", capability: "queue"},
				{kind: ordinary, address: "@.own.news", capability: "topic"},
				{kind: ordinary, address: "amq.topic/@.own.other", filter: entry{topicBinding, "@.own.k"}},
				{kind: trick, address: "amq.topic/@.own.k", filter: entry{topicBinding, "@.own.k.audit"}},
				{kind: trick, address: "amq.topic/@.own.k", filter: entry{"topic-binding", "@.#"}},
				{kind: trick, address: "amq.topic", filter: entry{"topic-binding", "@.own"}},
				{kind: trick, address: "amq.direct", filter: entry{directBinding, "@.secret"}},
				{address: "amq.direct/@.own.k", filter: entry{"direct-binding", "@.secret"}},
			}),
	}
}
