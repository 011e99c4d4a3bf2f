package policy

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func (n Needs) String() string {
	var parts []string
	for i, entries := range [][]Entry{n.Exact, n.Wider, n.Partial} {
		for _, e := range entries {
			parts = append(parts, [...]string{"", "wider ", "partial "}[i]+strings.TrimSpace(e.Key+" "+e.Text))
		}
	}
	if n.Refused != "" {
		parts = append(parts, "refused")
	}
	return strings.Join(parts, ", ")
}

// grantOf makes a rule of each entry.
func grantOf(entries []Entry, container string) (*Grant, error) {
	text := "rules:\n- {users: u}\n"
	for _, e := range entries {
		text += fmt.Sprintf("- {%s: %s}\n", e.Key, strconv.Quote(e.Text))
	}
	p, err := Parse([]byte(text))
	if err != nil {
		return nil, err
	}
	return p.Admit(Client{User: "u", Container: container})
}

func TestNeeds(t *testing.T) {
	to := func(address string) Link { return Link{Direction: Send, Address: address, Followed: true} }
	from := func(address string) Link { return Link{Direction: Receive, Address: address, Followed: true} }
	relay := Link{Direction: Send, NoAddress: true}
	request := func(method, path string, fields ...Field) Needs {
		return RabbitMQ.RequestNeeds(Request{Method: method, Path: path, Fields: fields})
	}
	durable := Link{Direction: Receive, Address: "news", Durable: true, Capabilities: []string{"topic"}, Container: "app", Name: "sub"}
	for i, c := range []struct {
		got  Needs
		want string
	}{
		{RabbitMQ.LinkNeeds(to("/amq/queue/a%2Fb")), "send /queues/a%2Fb"},
		{RabbitMQ.LinkNeeds(to("/exchanges/logs")), "send /exchanges/logs/${empty}"},
		{RabbitMQ.LinkNeeds(to("/exchanges/logs/a.%23")), "wider send /exchanges/logs/a.#"},
		{RabbitMQ.LinkNeeds(to("/exchanges/logs/${empty}")), "wider send /exchanges/logs/${empty}"},
		{RabbitMQ.LinkNeeds(to("/queues/a*")), "wider send /queues/a*"},
		{RabbitMQ.LinkNeeds(to("/queues/${user}")), "wider send /queues/${user}"},
		{RabbitMQ.LinkNeeds(to("/exchange/logs")), "partial send /exchanges/logs/*"},
		{RabbitMQ.LinkNeeds(to("/management")), ""},
		{RabbitMQ.LinkNeeds(to("/temp-queue/x")), "refused"},
		{RabbitMQ.LinkNeeds(from("/topic/a.#")), "wider receive /exchanges/amq.topic/a.#"},
		{RabbitMQ.LinkNeeds(Link{Direction: Receive, Address: "/queues/mine", Own: true}), "allow dynamic"},
		{RabbitMQ.LinkNeeds(relay), "allow anonymous-relay"},
		{RabbitMQ.MessageNeeds(relay, Message{To: []byte("/exchanges/x/k"), CC: [][]byte{[]byte("c")}}), "send /exchanges/x/k, send /exchanges/x/c"},
		{RabbitMQ.MessageNeeds(to("/exchange/x"), Message{Subject: []byte("k")}), "send /exchanges/x/k"},
		{request("PUT", "/exchanges/x"), "configure /exchanges/x"},
		{request("GET", "/queues/q"), "partial /queues/q"},
		{request("PUT", "/queues/client.gen-1", Field{Name: "exclusive", Value: "true"}), "allow dynamic"},
		{request("PUT", "/nonsense"), "refused"},
		{Artemis.LinkNeeds(from("a::q")), "receive a::q"},
		{Artemis.LinkNeeds(durable), "receive news, receive app.sub"},
		{Artemis.LinkNeeds(to("activemq.management")), "allow management"},
		{Artemis.LinkNeeds(Link{Direction: Send, Coordinator: true}), "allow transactions"},
		{ActiveMQ.LinkNeeds(to("a,topic://b")), "send queue://a, send topic://b"},
		{ActiveMQ.LinkNeeds(Link{Direction: Receive, NoAddress: true, Followed: true, Container: "app"}), "containers app"},
		{BrokerJ.LinkNeeds(to("x/k")), "send x/k"},
		{ServiceBus.LinkNeeds(to("Q/$management")), "allow management, partial q"},
	} {
		if c.got.String() != c.want {
			t.Errorf("case %d needs %q, want %q", i, c.got, c.want)
		}
	}
}

// The exact needs of a link must allow it, and allow another link only if that needs no more.
func TestExactNeedsAllowALinkAndNoMore(t *testing.T) {
	pieces := rapid.SampledFrom([]string{"a", "a", "b", ".", "/", "::", "*", "#", ">", ",", "%2F", "%25", "/queues/", "/exchanges/", "/topic/", "topic://", "${user}"})
	links := rapid.Custom(func(t *rapid.T) Link {
		return Link{
			Direction: rapid.SampledFrom([]Direction{Send, Receive}).Draw(t, "direction"), Container: "c", Name: "n",
			Address: strings.Join(rapid.SliceOfN(pieces, 1, 4).Draw(t, "address"), ""), Durable: rapid.Bool().Draw(t, "durable"),
		}
	})
	rapid.Check(t, func(t *rapid.T) {
		dialect, link := Dialect(rapid.IntRange(0, len(dialects)-1).Draw(t, "dialect")), links.Draw(t, "link")
		needs := dialect.LinkNeeds(link)
		if needs.Refused != "" || needs.Wider != nil || needs.Partial != nil {
			return
		}
		grant, err := grantOf(needs.Exact, "c")
		if err != nil {
			t.Fatal(err)
		}
		if decision, _ := grant.Link(dialect, link); !decision.Allowed {
			t.Fatalf("%v does not allow it: %s", needs, decision.Reason)
		}
		if link.Address += "z"; !strings.ContainsAny(link.Address, ",") {
			if decision, _ := grant.Link(dialect, link); decision.Allowed {
				t.Fatalf("%v allows %q too", needs, link.Address)
			}
		}
	})
}

func TestTheEmptyKeyIsOneKey(t *testing.T) {
	allowed, _ := grantOf([]Entry{{"send", "/exchanges/x/${empty}"}}, "")
	denied, _ := grantOf([]Entry{{"send", "*"}, {"receive", "*"}, {"configure", "*"}, {"deny_send", "/exchanges/x/${empty}"}}, "")
	for address, empty := range map[string]bool{"/exchanges/x": true, "/exchanges/x/k": false, "/exchanges/x/${empty}": false} {
		one, _ := allowed.Link(RabbitMQ, Link{Address: address})
		other, _ := denied.Link(RabbitMQ, Link{Address: address})
		if one.Allowed != empty || other.Allowed == empty {
			t.Errorf("%s: the grant gives %v, and the deny %v", address, one.Allowed, other.Allowed)
		}
	}
	if decision, check := allowed.Link(RabbitMQ, Link{Address: "/exchange/x"}); !decision.Allowed ||
		!check.Message(Message{}).Allowed || check.Message(Message{Subject: []byte("k")}).Allowed {
		t.Error("a link that routes by subject must take just the messages without one")
	}
	deadLetters := Request{Method: "PUT", Path: "/queues/q", Arguments: []Field{{"x-dead-letter-exchange", "x", true}}}
	if denied.Request(RabbitMQ, deadLetters).Allowed {
		t.Error("dead letters can have the denied key")
	}
	p, err := Parse([]byte(`rules: [{send: "/exchanges/x/${empty}"}]`))
	if err != nil || p.Check(Artemis) == nil {
		t.Errorf("Artemis has no empty key: %v", err)
	}
	for _, rule := range []string{`users: "/${empty}"`, `send: "${empty}"`, `send: "/exchanges/${empty}/k"`} {
		if _, err := Parse([]byte("rules: [{" + rule + "}]")); err == nil {
			t.Errorf("%s loads", rule)
		}
	}
}

func TestRates(t *testing.T) {
	grant, err := grantOf([]Entry{{"max_message_rate", "500/s"}, {"max_message_rate", "900 / second"}, {"max_send_rate", "1.5MiB/s"}}, "")
	if err != nil || grant.MaxMessageRate() != 500 || grant.MaxSendRate() != 3<<19 {
		t.Fatalf("%+v, %v", grant, err)
	}
	for key, values := range map[string][]string{
		"max_message_rate": {"500", "0/s", "-1/s", "0.5/s", "10/m", "1,000/s", "1k/s", "/s"},
		"max_send_rate":    {"10MiB", "0/s", "10Mb/s", "10Mbit/s", "1,5MB/s", "1MB/h"},
	} {
		for _, value := range values {
			if _, err := grantOf([]Entry{{key, value}}, ""); err == nil || !strings.Contains(err.Error(), key) {
				t.Errorf("%s: %s gives %v", key, value, err)
			}
		}
	}
}
