package peers

import (
	"slices"
	"testing"
)

func TestBrokersTellWhereMessagesAre(t *testing.T) {
	t.Parallel()
	EachBroker(t, func(t *testing.T, b *Broker) {
		t.Log(b.Version)
		queue, topic, subscription := Queue(), Queue(), Queue()+" é\"%"
		if b.HasQueue(t, queue) {
			t.Fatal("the queue exists before it is declared")
		}
		for range 2 {
			b.DeclareQueue(t, queue)
			b.DeclareTopic(t, topic)
		}
		b.Subscribe(t, topic, subscription)
		if got := b.Subscriptions(t, topic); !b.HasQueue(t, queue) || !slices.Equal(got, []string{subscription}) {
			t.Fatalf("the queues are %v, and the subscriptions %q", b.Depths(t), got)
		}
		conn := GoAMQP.MustConnect(t, b.Dial("service"))
		for _, address := range []string{b.QueueAddress(queue), b.TopicAddress(topic), b.TopicAddress(topic)} {
			if err := conn.Send(address, Message{Body: "one", UserID: "alice"}); err != nil {
				t.Fatalf("sending to %s: %v", address, err)
			}
		}
		b.WaitDepth(t, queue, 1)
		b.WaitDepth(t, subscription, 2)
		if got, err := GoAMQP.MustConnect(t, b.Dial("bob")).Receive(b.QueueAddress(queue)); err != nil || got.Body != "one" {
			t.Fatalf("received %+v, %v", got, err)
		}
		b.WaitDepth(t, queue, 0)
		if _, err := GoAMQP.Connect(t, Dial{URL: b.URL, User: "alice", Password: "wrong"}); err == nil {
			t.Error("the broker took a wrong password")
		}
	})
}
