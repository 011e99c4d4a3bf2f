package policy_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/policy"
)

func TestAdmit(t *testing.T) {
	rules := parse(t, `rules:
- {name: users, users: [alice, "svc-*"], max_connections: 10, max_message_size: 1KiB}
- {name: ops, groups: ["ops*"], from: [10.0.0.0/8, "fe80::/10", "::ffff:192.0.2.0/120"], max_connections: 3, max_message_size: 1MB}
- {name: home, users: "*", vhosts: ["home-${user}"]}`)
	ip, ops := netip.MustParseAddr, []string{"x", "ops-eu"}
	for _, c := range []struct {
		client            policy.Client
		want              string
		connections, size int
	}{
		{policy.Client{User: "svc-a"}, "users", 10, 1024},
		{policy.Client{User: "Alice"}, "", 0, 0},
		{policy.Client{User: "alice", Groups: ops, Address: ip("::ffff:10.1.1.1"), Vhost: "home-alice"}, "users ops home", 3, 1024},
		{policy.Client{User: "bob", Groups: ops, Address: ip("fe80::1%eth0")}, "ops", 3, 1e6},
		{policy.Client{User: "bob", Groups: ops, Address: ip("192.0.2.9")}, "ops", 3, 1e6},
		{policy.Client{User: "bob", Groups: ops, Address: ip("11.0.0.1")}, "", 0, 0},
		{policy.Client{User: "bob", Groups: ops}, "", 0, 0},
		{policy.Client{User: "ops", Address: ip("10.0.0.1")}, "", 0, 0},
		{policy.Client{User: "*", Vhost: "home-bob"}, "", 0, 0},
		{policy.Client{User: "bob", Vhost: "home-bob"}, "home", 0, 0},
	} {
		grant, err := rules.Admit(c.client)
		if (err != nil) != (c.want == "") {
			t.Errorf("%+v: got error %v", c.client, err)
		} else if err == nil && (!slices.Equal(grant.Rules(), strings.Fields(c.want)) ||
			grant.MaxConnections() != c.connections || grant.MaxMessageSize() != uint64(c.size)) {
			t.Errorf("%+v: got %v, %d, %d", c.client, grant.Rules(), grant.MaxConnections(), grant.MaxMessageSize())
		}
	}
}

func TestScreenIgnoresOnlyTheVhost(t *testing.T) {
	rules := parse(t, `rules: [{users: alice, vhosts: shop}]`)
	if err := rules.Screen(policy.Client{User: "alice"}); err != nil {
		t.Error(err)
	}
	if rules.Screen(policy.Client{User: "bob", Vhost: "shop"}) == nil || parse(t, "rules: []").Screen(policy.Client{}) == nil {
		t.Error("a client that no rule can admit passed")
	}
}

func TestUsesNames(t *testing.T) {
	for rule, want := range map[string]bool{
		`users: a`: true, `groups: a`: true, `vhosts: "${user}"`: true, `deny_receive: "${user}"`: true,
		`from: 10.0.0.1, vhosts: a, send: user`: false,
	} {
		if got := parse(t, "rules: [{"+rule+"}]").UsesNames(); got != want {
			t.Errorf("%s: got %t", rule, got)
		}
	}
}

func TestRulesCombine(t *testing.T) {
	grant, err := parse(t, `rules:
- {name: others, users: bob, send: b, deny_send: a}
- {name: first, send: [a, c]}
- {name: second, send: [a, d], deny_send: c}`).Admit(policy.Client{User: "alice"})
	if err != nil {
		t.Fatal(err)
	}
	for address, want := range map[string]string{"a": "true first", "b": "false ", "c": "false second", "d": "true second"} {
		decision, _ := grant.Link(policy.Plain, policy.Link{Address: address})
		if got := fmt.Sprint(decision.Allowed, " ", decision.Rule); got != want {
			t.Errorf("%s: got %q, want %q", address, got, want)
		}
	}
}

func TestSpecialLinks(t *testing.T) {
	const everything = `send: "*", receive: "*", `
	const features = `allow: [dynamic, transactions, anonymous-relay, management], `
	via := func(to string) policy.Link {
		return policy.Link{Address: "a", Properties: map[string]string{"com.microsoft:transfer-destination-address": to}}
	}
	durable := func(container, name string, capabilities ...string) policy.Link {
		return policy.Link{Direction: policy.Receive, Address: "a", Durable: true, Container: container, Name: name, Capabilities: capabilities}
	}
	for _, c := range []struct {
		dialect      policy.Dialect
		link         policy.Link
		allows, bars string // a rule for each outcome; "" if there is none
	}{
		{policy.Plain, policy.Link{Coordinator: true, NoAddress: true}, `allow: transactions`, everything + `allow: anonymous-relay`},
		{policy.Plain, policy.Link{Coordinator: true, Direction: policy.Receive}, "", everything + features},
		{policy.Plain, policy.Link{NoAddress: true}, `allow: anonymous-relay`, everything},
		{policy.Plain, policy.Link{NoAddress: true, Direction: policy.Receive}, "", everything + features},
		{policy.Plain, policy.Link{NoAddress: true, Dynamic: true, Direction: policy.Receive}, `allow: dynamic`, everything},
		{policy.Plain, policy.Link{NoAddress: true, Dynamic: true}, `allow: dynamic`, everything + `allow: anonymous-relay`},
		{policy.Plain, policy.Link{Address: "a", Dynamic: true}, "", everything + features},
		{policy.Plain, policy.Link{Address: "a", Own: true}, `allow: dynamic`, `send: b`},
		{policy.Plain, policy.Link{Address: "a", Own: true}, "", `allow: dynamic, deny_send: a`},
		{policy.ServiceBus, via("B"), `send: [a, b]`, `send: a`},
		{policy.Plain, via("b"), `send: [a, b]`, `send: b`},
		{policy.ServiceBus, via(""), "", everything},
		{policy.ActiveMQ, policy.Link{Address: "a", Capabilities: []string{"topic"}}, `send: a`, `send: "queue://a"`},
		{policy.Artemis, policy.Link{Address: "a", LinkCapabilities: []string{"amq.mirror"}}, everything + features, everything},
		{policy.Artemis, durable("hr", "pay"), `receive: [a, hr.pay]`, `receive: [a, pay]`},
		{policy.Artemis, durable("hr", "pay|2", "topic", "shared", "global"), `receive: [a, pay]`, `receive: [a, hr.pay]`},
		{policy.Artemis, durable("hr", "pay|2"), "", everything},
		{policy.Artemis, durable("hr", "pay", "queue"), `receive: a`, ""},
	} {
		for rule, allowed := range map[string]bool{c.allows: true, c.bars: false} {
			if rule != "" {
				decision, _ := grantOf(t, "alice", rule).Link(c.dialect, c.link)
				expect(t, fmt.Sprintf("%s / %+v", rule, c.link), decision, allowed)
			}
		}
	}
}

func message(to, subject string, cc ...string) policy.Message {
	var m policy.Message
	if to != "" {
		m.To = []byte(to)
	}
	if subject != "" {
		m.Subject = []byte(subject)
	}
	for _, key := range cc {
		m.CC = append(m.CC, []byte(key))
	}
	return m
}

func TestMessages(t *testing.T) {
	grant := grantOf(t, "alice", `send: ["orders.*", "/topic/${user}.*"], deny_send: [orders.audit], allow: [anonymous-relay, dynamic]`)
	relay, dynamic := policy.Link{NoAddress: true}, policy.Link{NoAddress: true, Dynamic: true}
	to := func(address string) policy.Link { return policy.Link{Address: address} }
	type list = []policy.Message
	for _, c := range []struct {
		dialect          policy.Dialect
		link             policy.Link
		allowed, refused list
	}{
		{policy.Plain, relay, list{message("orders.a", "secret")}, list{{}, {To: []byte{}}, message("orders.audit", ""), message("$management", "")}},
		{policy.Plain, dynamic, list{{}, message("orders.a", "")}, list{message("secret", "")}},
		{policy.Artemis, relay, list{message("orders.a::orders.b", "")}, list{message("orders.a::secret", "")}},
		{policy.ActiveMQ, relay, list{message("orders.a,topic://orders.b", "")}, list{message("orders.a,secret", "")}},
		{policy.ServiceBus, relay, list{message("sb://host/Orders.a", "")}, list{message("ORDERS.AUDIT", "")}},
		{policy.RabbitMQ, relay, list{message("/queues/orders.a", "", "orders.b"), message("/exchanges/amq.topic/alice.a", "", "alice.b")},
			list{message("/queues/orders.%61udit", ""), message("/queues/orders.a", "", "secret"), message("/queue", "secret"), message("", "orders.a")}},
		{policy.RabbitMQ, to("/queue"), list{message("secret", "orders.a"), message("", "orders.%61udit")},
			list{{}, message("", "orders.audit"), message("", "/queue/orders.a"), message("", "orders.audit\n"), message("", "orders.a", "secret")}},
		{policy.RabbitMQ, to("/exchange/amq.topic"), list{message("", "alice.a")}, list{{}, message("", "orders.a"), message("", "alice.a", "bob.a")}},
		{policy.RabbitMQ, to("orders.a"), list{message("secret", "secret")}, list{message("", "", "orders.b", "orders.audit")}},
		{policy.RabbitMQ, dynamic, list{{}}, list{message("", "", "secret")}},
		{policy.RabbitMQ, policy.Link{Address: "amq.gen-1", Own: true}, list{{}}, list{message("", "", "secret")}},
	} {
		_, check := grant.Link(c.dialect, c.link)
		if check == nil {
			t.Fatalf("%s, %+v: messages are not checked", c.dialect, c.link)
		}
		for i, m := range append(c.allowed, c.refused...) {
			what := fmt.Sprintf("%s %+v %s", c.dialect, c.link, m)
			expect(t, what, check.Message(m), i < len(c.allowed))
			if i < len(c.allowed) && testing.AllocsPerRun(20, func() { check.Message(m) }) > 0 {
				t.Errorf("%s: allocates", what)
			}
		}
	}
	if _, check := grant.Link(policy.Artemis, to("orders.a")); check != nil {
		t.Error("messages with a fixed destination are checked")
	}
}

// docs/performance.md names this benchmark.
func BenchmarkRules(b *testing.B) {
	for _, count := range []int{100, 1000} {
		text := "rules:\n"
		for i := range count {
			text += fmt.Sprintf(`- {groups: [all, g%d], send: ["team%[1]d.*", "*.t%[1]d"], deny_send: ["team%[1]d.audit"]}`+"\n", i)
		}
		rules, client := parse(b, text), policy.Client{User: "alice", Groups: []string{"all"}}
		grant, err := rules.Admit(client)
		if err != nil {
			b.Fatal(err)
		}
		last := fmt.Sprintf("team%d.orders", count-1)
		_, check := grant.Link(policy.RabbitMQ, policy.Link{Address: "/queue"})
		m := message("", last)
		for _, c := range []struct {
			name string
			run  func() bool
		}{
			{"admit", func() bool { _, err := rules.Admit(client); return err == nil }},
			{"attach", func() bool { d, _ := grant.Link(policy.RabbitMQ, policy.Link{Address: last}); return d.Allowed }},
			{"message", func() bool { return check.Message(m).Allowed }},
		} {
			b.Run(fmt.Sprint(c.name, "/", count), func(b *testing.B) {
				for b.Loop() {
					if !c.run() {
						b.Fatal("refused")
					}
				}
			})
		}
	}
}

func TestClientsShareOnlyEqualSetsOfRules(t *testing.T) {
	const users = 300 // far more than are remembered
	text := "rules:\n  - {name: all, send: [news]}\n"
	for i := range users {
		text += fmt.Sprintf("  - {name: u%[1]d, users: [u%[1]d], send: [own]}\n", i)
	}
	rules := parse(t, text)
	for i := range 4 * users {
		user := fmt.Sprint("u", i/2%users)
		grant, err := rules.Admit(policy.Client{User: user})
		if err != nil {
			t.Fatal(err)
		}
		if got := grant.Rules(); !slices.Equal(got, []string{"all", user}) {
			t.Fatalf("%s has the rules %v", user, got)
		}
	}
}
