package main

import (
	"time"
)

// A workload is one table of the report.
type workload struct {
	name, title string
	// columns name the figures that run returns. Ratios are of the first.
	columns    []string
	run        func(*trial) []float64
	contenders []contender
	steady     bool // it varies little, and needs fewer rounds
}

const (
	bulkSize, bulkConnections   = 64 << 10, 4
	smallSize, smallConnections = 256, 32
	idleSize                    = 32 << 10
	loginsAtOnce                = 16
	brokerDistance              = 20 * time.Millisecond
)

var (
	bulkColumns  = []string{"CPU ms/GB", "MB/s"}
	loginColumns = []string{"CPU µs each", "Logins/s", "p99 ms"}
	idleColumns  = []string{"KiB each", "KiB each at once", "CPU µs to connect and send", "Connections/s"}
)

var workloads = []workload{
	{
		name: "small", title: "Stream 256-byte messages over TLS",
		columns: []string{"CPU ns each", "Messages/s"}, run: small,
		contenders: withPeers(
			gateway("amqp-gw", 0.90),
			contender{name: "amqp-gw, addresses", gateway: true, rules: 100, target: 1.10},
			contender{name: "amqp-gw, rabbitmq", gateway: true, rules: 100, service: true, dialect: "rabbitmq", target: 1.40},
			contender{name: "amqp-gw, artemis", gateway: true, rules: 100, service: true, dialect: "artemis", target: 1.40},
			contender{name: "amqp-gw, rabbitmq, audit", gateway: true, rules: 100, service: true, dialect: "rabbitmq", audit: true, target: 1.50},
			contender{name: "amqp-gw, artemis, audit", gateway: true, rules: 100, service: true, dialect: "artemis", audit: true, target: 1.50},
		),
	},
	{
		name: "publish", title: "Publish 64 KiB messages over TLS",
		columns: bulkColumns, run: publish, contenders: overTLS(1.00),
	},
	{
		name: "consume", title: "Consume 64 KiB messages over TLS",
		columns: bulkColumns, run: consume, contenders: overTLS(0.95),
	},
	{
		name: "cleartext", title: "Publish 64 KiB messages without TLS",
		columns: bulkColumns, run: publish, contenders: inTheClear(1.05),
	},
	{
		name: "roundtrip", title: "256-byte round trips over TLS",
		columns: []string{"CPU µs each", "Round trips/s", "p99 ms", "Allocations each"},
		run:     roundTrips, contenders: overTLS(1.00),
	},
	{
		name: "login", title: "Full handshake, PLAIN, open and close",
		columns: loginColumns, run: logins, contenders: overTLS(1.05),
	},
	{
		name: "idle", title: "Resident memory of 4,000 idle TLS connections",
		columns: idleColumns, run: idle, steady: true,
		contenders: withPeers(
			contender{name: "amqp-gw", gateway: true, target: 1.00, over: "nginx"},
			contender{name: "amqp-gw, policy", gateway: true, rules: 100, target: 1.10, over: "amqp-gw"},
		),
	},
	{
		name: "open", title: "Time to open with the broker 20 ms away",
		columns: []string{"ms", "p99 ms"}, run: timeToOpen, steady: true, contenders: withPeers(gateway("amqp-gw", 0.65)),
	},
	{
		name: "sacred", title: "A login checked by SACRED, uncached, server included",
		columns: loginColumns, run: logins,
		contenders: []contender{
			{name: "amqp-gw, SACRED", gateway: true, target: 3, sacred: true},
			// Toward SACRED the gateway adds ML-KEM to the key exchange, which no other handshake here has.
			{name: "amqp-gw, SACRED, X25519 alone", gateway: true, target: 3, sacred: true, godebug: "tlsmlkem=0"},
			{name: "amqp-gw", gateway: true, reference: true},
		},
	},
	{
		name: "connections", title: "Cost of a connection, from 800 to 8,000",
		columns: idleColumns, run: idle, steady: true,
		contenders: []contender{
			{name: "amqp-gw, 800", gateway: true, count: 800, reference: true},
			{name: "amqp-gw, 8,000", gateway: true, count: 8000},
		},
	},
	{
		name: "rules", title: "Cost of an attach and detach, from 100 to 1,000 rules",
		columns: []string{"CPU µs each", "Attaches/s", "p99 ms"}, run: attaches,
		contenders: []contender{
			{name: "amqp-gw, 100 rules", gateway: true, rules: 100, reference: true},
			{name: "amqp-gw, 1,000 rules", gateway: true, rules: 1000},
		},
	},
	{
		name: "rabbitmq", title: "256-byte messages through RabbitMQ",
		columns: []string{"Messages/s", "p99 ms"}, run: throughRabbitMQ,
		contenders: []contender{
			{name: "direct, TLS", reference: true},
			{name: "direct, no TLS", cleartext: true},
			{name: "amqp-gw", gateway: true},
			{name: "amqp-gw, policy", gateway: true, rules: 100},
		},
	},
}
