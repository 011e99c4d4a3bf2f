package test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/policy"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func grantFor(t *testing.T, rule string) *policy.Grant {
	t.Helper()
	rules, err := policy.Parse([]byte("rules: [{" + rule + "}]"))
	if err != nil {
		t.Fatal(err)
	}
	grant, err := rules.Admit(policy.Client{})
	if err != nil {
		t.Fatal(err)
	}
	return grant
}

func aliceAtBroker(t *testing.T) peers.Dial {
	return peers.Dial{URL: peers.SharedRabbitMQ(t).URL, User: "alice", Password: peers.Password("alice")}
}

// With no gateway between, the broker shows where each spelling leads. A deny
// must refuse exactly those that lead to its queue.
func TestPolicyReadsAddressesAsRabbitMQDoes(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		queue, address, subject string // Q stands for a fresh name
		arrives                 bool
	}{
		{"Q", "Q", "", true},
		{"Q", "/queue/Q", "", true},
		{"Q", "/amq/queue/Q", "", true},
		{"Q", "/reply-queue/Q", "", true},
		{"Q", "/queue", "Q", true},
		{"Q", "/queue", "/queue/Q", false},
		{"Q", "Q-other", "Q", false},
		{"Q", "/exchange/amq.direct", "Q", false},
		{"Qa", "/queue/Q%61", "", false},
		{"Q%2Fa", "/queue/Q%2Fa", "", true},
		{"Q%2Fa", "/queue/Q%2fa", "", false},
		{"Q%2Fa", "/reply-queue/Q/a", "", true},
		{"Q%2Fa", "/reply-queue/Q%2Fa", "", true},
		{"Q%2Fa", "/queue", "Q/a", true},
		{"Q%2Fa", "/queue", "Q%2Fa", false},
	} {
		fresh := strings.NewReplacer("Q", peers.Queue()).Replace
		queue, address, subject := fresh(c.queue), fresh(c.address), fresh(c.subject)
		conn := peers.GoAMQP.MustConnect(t, aliceAtBroker(t))
		if _, err := conn.Listen(queue); err != nil {
			t.Fatal(err)
		}
		// Headers of these names route in AMQP 0-9-1; as properties they must not.
		probe := peers.Message{Body: "probe", Subject: subject, To: queue}
		probe.Properties = map[string]string{"CC": queue, "BCC": queue}
		if err := conn.Send(address, probe); err != nil && c.arrives {
			t.Fatalf("%+v: %v", c, err)
		}
		if err := conn.Send(queue, peers.Message{Body: "end"}); err != nil {
			t.Fatal(err)
		}
		if first, err := conn.Receive(queue); err != nil || (first.Body == "probe") != c.arrives {
			t.Errorf("%+v: the queue gave %q, %v", c, first.Body, err)
		}
		conn.Close()

		decision, check := grantFor(t, fmt.Sprintf(`send: "*", deny_send: %q`, queue)).Link(policy.RabbitMQ, policy.Link{Address: address})
		if check != nil {
			decision = check.Message(policy.Message{To: []byte(queue), Subject: []byte(subject)})
		}
		if decision.Allowed == c.arrives {
			t.Errorf("%+v: the policy says %+v", c, decision)
		}
	}
}

func TestRabbitMQReadsAddressesAsLatin1(t *testing.T) {
	t.Parallel()
	conn := peers.GoAMQP.MustConnect(t, aliceAtBroker(t))
	queue := peers.Queue()
	if _, err := conn.Listen(queue + "Ã©"); err != nil {
		t.Fatal(err)
	}
	// A subject reaches the broker's routing as it is.
	if err := conn.Send("/queue", peers.Message{Body: "probe", Subject: queue + "é"}); err != nil {
		t.Fatal(err)
	}
	if got, err := conn.Receive(queue + "Ã©"); err != nil || got.Body != "probe" {
		t.Errorf("got %q, %v", got.Body, err)
	}
	if decision, _ := grantFor(t, `receive: "*"`).Link(policy.RabbitMQ, policy.Link{Direction: policy.Receive, Address: queue + "Ã©"}); decision.Allowed {
		t.Error("the policy allows a name that the broker reads as another")
	}
}

func TestPolicyReadsWildcardsAsRabbitMQDoes(t *testing.T) {
	t.Parallel()
	conn := peers.GoAMQP.MustConnect(t, aliceAtBroker(t))
	for _, c := range []struct {
		subscription, key, end string // the subscription always matches end
		arrives                bool
	}{
		{".#", "", ".end", true},
		{".#", ".a.b", ".end", true},
		{".*", ".a", ".end", true},
		{".*", "", ".end", false},
		{".*", ".a.b", ".end", false},
		{".a#", ".ab", ".a#", false},
	} {
		topic := peers.Queue()
		source := "/exchange/amq.topic/" + topic + c.subscription
		if _, err := conn.Listen(source); err != nil {
			t.Fatal(err)
		}
		for _, message := range []peers.Message{{Body: "probe", Subject: topic + c.key}, {Body: "end", Subject: topic + c.end}} {
			if err := conn.Send("/topic/"+message.Subject, message); err != nil {
				t.Fatal(err)
			}
		}
		if first, err := conn.Receive(source); err != nil || (first.Body == "probe") != c.arrives {
			t.Errorf("%+v: got %q, %v", c, first.Body, err)
		}
		grant := grantFor(t, `receive: "*", deny_receive: /topic/`+topic+c.key)
		if decision, _ := grant.Link(policy.RabbitMQ, policy.Link{Direction: policy.Receive, Address: source}); decision.Allowed == c.arrives {
			t.Errorf("%+v: the policy says %+v", c, decision)
		}
	}
}
