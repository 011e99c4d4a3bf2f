package main

import (
	"slices"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A workload is some work that each of its contenders does in the same way.
type workload struct {
	name, title string
	transport   transport
	// run returns a figure for each of measures, and then for each of details.
	run func(*trial) []float64
	// Each of measures has rows in the table of results, and the lowest in the first is the best.
	measures, details []string
	contenders        []contender
	steady            bool // it varies little, and needs fewer rounds
}

const (
	bulkSize, bulkConnections   = 64 << 10, 4
	smallSize, smallConnections = 256, 32
	idleSize                    = 32 << 10
	loginsAtOnce                = 16
	brokerDistance              = 20 * time.Millisecond
	// usualRules is the size of a policy.
	usualRules = 100
)

var (
	plainGateway = contender{name: "amqp-gw", gateway: true}
	withPolicy   = contender{name: "amqp-gw, policy", note: "with a policy", gateway: true, rules: usualRules}

	// Large buffers make the peers cheaper for each byte, and dearer for each connection.
	streamingPeers  = []contender{haproxy(64), haproxy(256), nginx(64), nginx(256)}
	connectingPeers = []contender{haproxy(0), nginx(0)}
)

// usualGateway has the README's set-up: a users file, a service account and a policy.
func usualGateway(dialect string) contender {
	return contender{
		name: "amqp-gw, " + dialect, note: "with a service account and a policy, `" + dialect + "`",
		gateway: true, rules: usualRules, service: true, dialect: dialect,
	}
}

func auditingGateway(dialect string) contender {
	c := usualGateway(dialect)
	c.name, c.note, c.audit = c.name+", audit", c.note+", in audit mode with rate limits", true
	return c
}

func against(references []contender, own ...contender) []contender {
	return slices.Concat(own, references)
}

func bulk(name, title string, run func(*trial) []float64, tr transport, contenders []contender) workload {
	return workload{
		name: name, title: title, transport: tr, run: run, contenders: contenders,
		measures: []string{"CPU ms a GB"}, details: []string{"MB/s"},
	}
}

func connecting(name, title string, tr transport, contenders []contender) workload {
	return workload{
		name: name, title: title, transport: tr, run: logins, contenders: contenders,
		measures: []string{"CPU µs each"}, details: []string{"Logins/s", "p99 ms"},
	}
}

func realBroker(title string, product *peers.Product) workload {
	own := usualGateway(product.Dialect)
	own.note = "with a service account and a policy"
	return workload{
		name: product.Dialect, title: title, run: through(product), measures: []string{"Messages a second", "p99 ms"},
		contenders: []contender{own, {name: "No gateway, no TLS", reference: true}},
	}
}

var workloads = []workload{
	{
		name: "small", title: "Small messages", run: small,
		measures: []string{"CPU ns each"}, details: []string{"Messages/s"},
		contenders: against(streamingPeers,
			plainGateway,
			contender{name: "amqp-gw, addresses", note: "with a policy on addresses only", gateway: true, rules: usualRules},
			usualGateway("rabbitmq"), usualGateway("artemis"), auditingGateway("rabbitmq"), auditingGateway("artemis"),
		),
	},
	{
		name: "roundtrip", title: "Small round trips", run: roundTrips,
		measures: []string{"CPU µs each"}, details: []string{"Round trips/s", "p99 ms"},
		contenders: against(connectingPeers, plainGateway, withPolicy),
	},
	bulk("publish", "Publish 64 KiB", publish, transport{}, against(streamingPeers, plainGateway, withPolicy)),
	bulk("consume", "Consume 64 KiB", consume, transport{}, against(streamingPeers, plainGateway, withPolicy)),
	bulk("both-legs", "Publish 64 KiB, TLS on both legs", publish, transport{upstreamTLS: true}, against(streamingPeers, plainGateway)),
	// nginx cannot splice, and neither peer can turn a WebSocket into TCP.
	bulk("cleartext", "Publish 64 KiB without TLS", publish, transport{cleartext: true}, []contender{plainGateway, haproxy(64)}),
	bulk("websocket", "Publish 64 KiB over WebSocket", publish, transport{webSocket: true}, []contender{plainGateway}),

	connecting("login", "New connection, P-256", transport{}, against(connectingPeers, plainGateway, withPolicy)),
	connecting("login-rsa", "New connection, RSA-2048", transport{rsa: true}, against(connectingPeers, plainGateway)),
	connecting("login-resumed", "Resumed connection", transport{resume: true}, against(connectingPeers, plainGateway)),
	connecting("login-both-legs", "New connection, TLS on both legs", transport{upstreamTLS: true}, against(connectingPeers, plainGateway)),
	connecting("sacred", "New connection", transport{}, []contender{
		{name: "amqp-gw, SACRED", note: "checked by SACRED, its server included", gateway: true, sacred: true},
	}),
	{
		name: "open", title: "Time to open, broker 20 ms away", run: timeToOpen, steady: true,
		measures: []string{"ms"}, details: []string{"p99 ms"}, contenders: against(connectingPeers, plainGateway),
	},
	{
		name: "rules", title: "Attach and detach", run: attaches,
		measures: []string{"CPU µs each"}, details: []string{"Attaches/s", "p99 ms"},
		contenders: []contender{
			{name: "amqp-gw, 1,000 rules", note: "with 1,000 rules", gateway: true, rules: 1000},
			{name: "amqp-gw, 100 rules", gateway: true, rules: usualRules, reference: true},
		},
	},
	{
		name: "idle", title: "Idle connection", run: idle, steady: true,
		measures: []string{"KiB each", "KiB just after connecting"}, details: []string{"CPU µs to connect and send"},
		contenders: against(connectingPeers, plainGateway, withPolicy),
	},
	realBroker("Through Artemis", peers.Artemis),
	realBroker("Through RabbitMQ 4", peers.RabbitMQ4),
}
