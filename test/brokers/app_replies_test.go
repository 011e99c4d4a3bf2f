package brokers

import (
	"fmt"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// temporaryQueues are patterns for the names that each broker makes up.
var temporaryQueues = map[peers.Family]string{
	peers.FamilyRabbitMQ: "/queues/amq.dyn-*",
	peers.FamilyArtemis:  "*-*-*-*-*",
	peers.FamilyActiveMQ: "temp-queue://*",
	peers.FamilyBrokerJ:  "TempQueue*",
}

// replyPolicy lets alice ask over a node of her own, and bob answer to the names that match the pattern.
func replyPolicy(a *app, pattern string) string {
	return fmt.Sprintf(`
rules:
  - users: [alice]
    send: [%[1]q]
    allow: [dynamic]
  - users: [bob]
    receive: [%[1]q]
    send: [%[2]q]
    allow: [anonymous-relay]
`, a.queue("requests"), pattern)
}

func TestRequestAndReply(t *testing.T) {
	t.Parallel()
	program := application{
		policy: func(a *app) string { return replyPolicy(a, temporaryQueues[a.broker.Family]) },
		run:    askOverDynamicNode,
	}
	program.test(t, jmsBrokers, peers.JMS, peers.ProtonJ2, peers.GoAMQP, peers.Rhea)
	// RabbitMQ makes a queue only for a link with the capability temporary-queue, which JMS sends.
	program.test(t, []*peers.Product{peers.RabbitMQNewest}, peers.JMS)
}

// RabbitMQ has no dynamic nodes before 4.1.
func TestRequestAndReplyOverNamedQueue(t *testing.T) {
	t.Parallel()
	application{
		policy: func(a *app) string {
			return fmt.Sprintf(`
rules:
  - users: [alice]
    send: [%[1]q]
    receive: [%[2]q]
  - users: [bob]
    receive: [%[1]q]
    send: [%[3]q]
`, a.queue("requests"), a.queue("replies.${user}"), a.queue("replies.*"))
		},
		run: func(a *app) {
			a.declareQueue("requests")
			ask(a, a.connect("alice"), a.declareQueue("replies.alice"), false)
		},
	}.test(t, []*peers.Product{peers.RabbitMQ3, peers.RabbitMQ4}, peers.GoAMQP)
}

func askOverDynamicNode(a *app) {
	a.declareQueue("requests")
	ask(a, a.connect("alice"), "", true)
}

// ask has bob answer two requests in capitals, over the anonymous relay or a link to the reply's
// address. The address "" is a new dynamic node.
func ask(a *app, requester *peers.Conn, replies string, relay bool) {
	replies = a.listen(requester, replies)
	responder := a.connect("bob")
	for _, word := range []string{"one", "two"} {
		a.must(requester.Send(a.queue("requests"), peers.Message{Body: word, ReplyTo: replies, CorrelationID: "about " + word}))

		request := a.receive(responder, a.queue("requests"))
		target, reply := request.ReplyTo, peers.Message{Body: strings.ToUpper(request.Body), CorrelationID: request.CorrelationID}
		if relay {
			target, reply.To = "", request.ReplyTo
		}
		a.must(responder.Send(target, reply))

		if got := a.receive(requester, replies); got.Body != strings.ToUpper(word) || got.CorrelationID != "about "+word {
			a.Fatalf("the reply to %q is %+v", word, got)
		}
	}
}
