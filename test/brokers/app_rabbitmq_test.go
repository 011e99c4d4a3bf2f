package brokers

import (
	"fmt"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// The applications in this file are those of RabbitMQ's own clients, which declare what they use.

func TestRabbitClientsWorkQueue(t *testing.T) {
	t.Parallel()
	application{
		policy: func(a *app) string {
			return fmt.Sprintf(`
rules:
  - users: [alice]
    configure: [%[1]q, %[2]q]
    send: [%[1]q, %[2]q]
    receive: [%[1]q] # to take its dead letters elsewhere, as the broker asks too
  - users: [bob]
    receive: [%[1]q]
`, a.queue("tasks"), a.topic("failed"))
		},
		run: func(a *app) {
			producer := a.connect("alice")
			a.must(producer.DeclareExchange(peers.Node{Name: a.name("failed"), Type: "fanout"}))
			a.declare(producer, peers.Node{Name: a.name("tasks"), DeadLetterExchange: a.name("failed")})
			shareTasks(a, producer)

			a.send(producer, a.queue("tasks"), "late")
			a.waitDepth("tasks", 1)
			a.must(a.connect("bob").PurgeQueue(a.name("tasks")))
			a.waitDepth("tasks", 0)

			operator := a.connect("alice")
			producer.Close()
			a.must(operator.DeleteQueue(a.name("tasks")))
			a.must(operator.DeleteExchange(a.name("failed")))
			if a.broker.HasQueue(a, a.name("tasks")) {
				a.Error("the queue is still there")
			}
		},
	}.test(t, rabbitMQ4s, peers.RabbitClients...)
}

func TestRabbitClientsPublishAndSubscribe(t *testing.T) {
	t.Parallel()
	application{
		policy: func(a *app) string {
			return fmt.Sprintf(`
rules:
  - users: [alice]
    configure: [%[1]q]
    send: [%[1]q]
  - users: [bob]
    receive: [%[1]q]
    allow: [dynamic]
`, a.topic("logs"))
		},
		run: func(a *app) {
			publisher, logs := a.connect("alice"), a.name("logs")
			a.must(publisher.DeclareExchange(peers.Node{Name: logs, Type: "topic"}))
			subscribe := func(key string) (*peers.Conn, peers.Binding) {
				conn := a.connect("bob")
				binding := peers.Binding{Exchange: logs, Queue: a.declare(conn, peers.Node{Exclusive: true}), Key: key}
				a.must(conn.Bind(binding))
				return conn, binding
			}
			archive, everything := subscribe("#")
			pager, errors := subscribe("*.error")
			a.publish(publisher, a.topic("logs")+"/disk.info", "half full")
			a.publish(publisher, a.topic("logs")+"/disk.error", "full")
			a.wantNext(archive, a.broker.QueueAddress(everything.Queue), "half full", "full")
			a.wantNext(pager, a.broker.QueueAddress(errors.Queue), "full")

			a.must(pager.Unbind(errors))
			a.waitSubscriptions("logs", 1)
			archive.Close()
			a.waitSubscriptions("logs", 0)
		},
	}.test(t, rabbitMQ4s, peers.RabbitClients...)
}

func TestRabbitClientsRequestAndReply(t *testing.T) {
	t.Parallel()
	application{
		policy: func(a *app) string { return replyPolicy(a, "/queues/client.gen-*") },
		run: func(a *app) {
			a.declareQueue("requests")
			requester := a.connect("alice")
			ask(a, requester, a.broker.QueueAddress(a.declare(requester, peers.Node{Exclusive: true})), true)
		},
	}.test(t, rabbitMQ4s, peers.RabbitClients...)
}

func TestRabbitClientsDirectReplyTo(t *testing.T) {
	t.Parallel()
	application{
		policy: func(a *app) string { return replyPolicy(a, "/queues/amq.rabbitmq.reply-to.*") },
		run:    askOverDynamicNode,
	}.test(t, []*peers.Product{peers.RabbitMQNewest}, peers.RabbitPython)
}

func TestRabbitClientsStream(t *testing.T) {
	t.Parallel()
	application{
		policy: func(a *app) string {
			return fmt.Sprintf(`
rules:
  - users: [alice]
    configure: [%[1]q]
    send: [%[1]q]
  - users: [bob]
    receive: [%[1]q]
`, a.queue("events"))
		},
		run: func(a *app) {
			producer := a.connect("alice")
			a.declare(producer, peers.Node{Name: a.name("events"), Type: "stream"})
			replayEvents(a, producer)
		},
	}.test(t, rabbitMQ4s, peers.RabbitClients...)
}

// declare has the client make a queue, and returns its name.
func (a *app) declare(conn *peers.Conn, queue peers.Node) string {
	a.Helper()
	name, err := conn.DeclareQueue(queue)
	a.must(err)
	return name
}
