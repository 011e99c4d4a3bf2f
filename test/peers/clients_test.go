package peers

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(Suite(m)) }

// With no gateway in between, so that a failure elsewhere is not the drivers' own.
func TestClientsAgainstRabbitMQ(t *testing.T) {
	t.Parallel()
	broker := SharedRabbitMQ(t)
	EachClient(t, func(t *testing.T, client Client) {
		dial := Dial{URL: broker.TLSURL, CAFile: broker.CAFile, Mechanism: "EXTERNAL", Hostname: "vhost:" + OtherVHost}
		dial.CertFile, dial.KeyFile = CertFiles(t, broker.CA.Client("service"))
		conn, queue := client.MustConnect(t, dial), Queue()
		if err := conn.Send(queue, Message{Body: "one"}); err != nil {
			t.Fatal(err)
		}
		if got := broker.Messages(t, OtherVHost, queue); got != 1 {
			t.Errorf("the queue holds %d messages, want 1", got)
		}
		if got, err := conn.Receive(queue); err != nil || got.Body != "one" {
			t.Fatalf("received %+v, %v", got, err)
		}
		Wait(t, "the message to be accepted", func() bool { return broker.Messages(t, OtherVHost, queue) == 0 })
		if got := broker.Consumers(t, OtherVHost, queue); !slices.Equal(got, []string{"service"}) {
			t.Errorf("the consumers are %q", got)
		}
		conn.RoundTrip(queue, strings.Repeat("large ", 50_000))
		conn.Close()
	})
}

func TestClientsAgainstRhea(t *testing.T) {
	t.Parallel()
	broker := StartRheaBroker(t)
	EachClient(t, func(t *testing.T, client Client) {
		if got := client.Refusal(t, Dial{URL: broker.URL, User: "alice", Password: "wrong"}); got.Scope != "transport" {
			t.Errorf("a wrong password gave %v", got)
		}
		conn := client.MustConnect(t, Dial{URL: broker.URL, User: "alice", Password: Password("alice")})
		node, err := conn.Listen("")
		if err != nil {
			t.Fatal(err)
		}
		want := Message{
			Body: "grüße", To: node, Subject: "s", ReplyTo: node, MessageID: "m", CorrelationID: "c", UserID: "alice",
			Properties: map[string]string{"name": "value"},
		}
		if got, err := conn.Request("", want); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v\nwant %+v", got, err, want)
		}
	})
}
