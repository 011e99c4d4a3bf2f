package memqueue

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"testing"

	goamqp "github.com/Azure/go-amqp"
	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/amqp/endpoint"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func start(t *testing.T, b *Broker) peers.Dial {
	return peers.Dial{URL: "amqp://" + peers.Serve(t, b.ServeConn)}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantFailure(t *testing.T, err error, scope string, condition amqp.Condition) {
	t.Helper()
	if got := peers.AsFailure(t, err); got.Scope != scope || got.Condition != string(condition) || got.Description == "" {
		t.Errorf("got %v, want %s from the %s, with a description", got, condition, scope)
	}
}

func TestRealClients(t *testing.T) {
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		broker := &Broker{Accounts: map[string]string{"alice": "secret"}}
		dial := start(t, broker)
		dial.User, dial.Password, dial.MaxFrameSize = "alice", "secret", 512
		conn := client.MustConnect(t, dial)

		for i := range 40 { // beyond the first credit
			conn.RoundTrip("q", strconv.Itoa(i))
		}
		conn.RoundTrip("q", strings.Repeat("many frames ", 30_000))
		peers.Wait(t, "the queue to empty", func() bool { return broker.Messages("q") == 0 })

		_, err := conn.Listen(endpoint.DynamicPrefix + "gone")
		wantFailure(t, err, "link", amqp.NotFound)
		wantFailure(t, conn.Send(endpoint.DynamicPrefix+"gone", peers.Message{}), "link", amqp.NotFound)
		wantFailure(t, conn.Send("", peers.Message{Body: "to nowhere"}), "delivery", amqp.NotFound)
		conn.RoundTrip("q", "the other links go on")
	})
}

func TestRequestAndReplyThroughADynamicNode(t *testing.T) {
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		broker := &Broker{}
		dial := start(t, broker)
		asker, responder := client.MustConnect(t, dial), peers.GoAMQP.MustConnect(t, dial)
		node, err := asker.Listen("")
		check(t, err)
		check(t, asker.Send("service", peers.Message{ReplyTo: node, MessageID: "7"}))
		request, err := responder.Receive("service")
		check(t, err)
		answer := peers.Message{To: request.ReplyTo, CorrelationID: request.MessageID, Body: "pong"}
		check(t, responder.Send("", answer))
		if got, err := asker.Receive(node); err != nil || got.CorrelationID != "7" || got.Body != "pong" {
			t.Fatalf("got %+v, %v", got, err)
		}
		asker.Close()
		peers.Wait(t, "the node to go with its link", func() bool { return responder.Send("", answer) != nil })
	})
}

func TestLogins(t *testing.T) {
	guarded, open := start(t, &Broker{Accounts: map[string]string{"alice": "secret"}}), start(t, &Broker{})
	for _, login := range []peers.Dial{{User: "alice", Password: "wrong"}, {User: "nobody"}, {Mechanism: "ANONYMOUS"}, {}} {
		login.URL = guarded.URL
		if _, err := peers.GoAMQP.Connect(t, login); err == nil {
			t.Errorf("a broker with accounts admitted %+v", login)
		}
		login.URL = open.URL
		peers.GoAMQP.MustConnect(t, login)
	}
}

func TestStoppingTellsClientsWhy(t *testing.T) {
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		check(t, err)
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		done := make(chan error, 1)
		go func() { done <- new(Broker).Serve(ctx, listener) }()
		conn := client.MustConnect(t, peers.Dial{URL: "amqp://" + listener.Addr().String()})
		stop()
		wantFailure(t, conn.WaitClosed(), "connection", amqp.ConnectionForced)
		check(t, <-done)
	})
}

func TestManyMessagesKeepTheirOrderAndCreditDrains(t *testing.T) {
	const count = 3000 // beyond the session's window
	ctx, cancel := context.WithTimeout(t.Context(), peers.Patience)
	defer cancel()
	conn, err := goamqp.Dial(ctx, start(t, &Broker{}).URL, nil)
	check(t, err)
	defer conn.Close()
	session, err := conn.NewSession(ctx, nil)
	check(t, err)
	sender, err := session.NewSender(ctx, "q", nil)
	check(t, err)
	for i := range count {
		check(t, sender.Send(ctx, goamqp.NewMessage(fmt.Append(nil, i)), &goamqp.SendOptions{Settled: true}))
	}
	receiver, err := session.NewReceiver(ctx, "q", &goamqp.ReceiverOptions{Credit: -1, SettlementMode: goamqp.ReceiverSettleModeSecond.Ptr()})
	check(t, err)
	check(t, receiver.IssueCredit(count+10))
	for i := range count {
		message, err := receiver.Receive(ctx, nil)
		check(t, err)
		if got := string(message.GetData()); got != strconv.Itoa(i) {
			t.Fatalf("message %d is %s", i, got)
		}
		check(t, receiver.AcceptMessage(ctx, message))
	}
	check(t, receiver.DrainCredit(ctx, nil))
	check(t, errors.Join(sender.Close(ctx), receiver.Close(ctx), session.Close(ctx)))
}

func TestQueuesAreBoundedInNumber(t *testing.T) {
	conn := peers.GoAMQP.MustConnect(t, start(t, &Broker{}))
	for i := range maxQueues {
		check(t, conn.Send("", peers.Message{To: strconv.Itoa(i)}))
	}
	wantFailure(t, conn.Send("", peers.Message{To: "one more"}), "delivery", amqp.ResourceLimitExceeded)
}
