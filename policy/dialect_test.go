package policy_test

import (
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/policy"
)

func parse(t testing.TB, text string) *policy.Policy {
	t.Helper()
	rules, err := policy.Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return rules
}

// grantOf admits a user to a policy of one rule, given as the inside of a flow mapping.
func grantOf(t testing.TB, user, rule string) *policy.Grant {
	t.Helper()
	grant, err := parse(t, "rules: [{"+rule+"}]").Admit(policy.Client{User: user})
	if err != nil {
		t.Fatal(err)
	}
	return grant
}

func expect(t *testing.T, what string, decision policy.Decision, allowed bool) {
	t.Helper()
	if decision.Allowed != allowed || decision.Reason == "" || allowed && decision.Rule == "" {
		t.Errorf("%q: got %+v, want allowed %t", what, decision, allowed)
	}
}

func TestAddresses(t *testing.T) {
	type list = []string
	for _, c := range []struct {
		dialect          policy.Dialect
		rule             string // judged as receive if it has that word, else as send
		user             string // alice by default
		allowed, refused list
	}{
		{policy.Plain, `send: ["orders.*", a*b*c], deny_send: [orders.audit]`, "",
			list{"orders.", "orders.a.b", "abc", "a.b.b.c", "orders.a,secret"},
			list{"orders", "Orders.a", "orders.audit", "/queue/orders.a", "acb", "", "orders.a\x00", "orders.\xff", "orders." + strings.Repeat("a", 4096)}},
		{policy.Plain, `send: ["*"]`, "", list{"management"}, list{"$management", "q/$management", "$cbs"}},
		{policy.Plain, `allow: [management], deny_send: [$cbs]`, "", list{"$management"}, list{"$cbs", "q"}},
		{policy.Plain, `receive: ["r.${user}"]`, "*", list{"r.*"}, list{"r.bob", "r."}},
		{policy.Plain, `receive: ["r.${user}"]`, "${user}", list{"r.${user}"}, list{"r.bob"}},

		{policy.RabbitMQ, `send: ["*"], deny_send: [secret, a%2Fb, é]`, "",
			list{"open", "/queue/secret2", "/queue/%73ecret", "/queues/%2573ecret", "/queue/a%2fb", "/exchange/x/secret", "/queue", "è", "日本"},
			list{
				"secret", "/queue/secret", "/amq/queue/secret", "/reply-queue/secret", "/queues/secret", "/queues/%73ecret",
				"/exchange//secret", "/exchanges//secret", "/exchange/amq.default/secret", "/exchanges/amq%2Edefault/secret", "/exchange/", "/exchange",
				"sec\nret", "/queues/sec%0Aret", "/queue/secret/", "//secret", "/secret", "/temp-queue/x", "/queues/%", "/queues/%f5", "/queues/%c3",
				"a%2Fb", "/reply-queue/a/b", "/reply-queue/a%2Fb", "/queues/a%2fb", "a/b", "é", "Ã©", "/queues/%C3%A9", "secret" + strings.Repeat("x", 256), "/management",
			}},
		{policy.RabbitMQ, `send: ["*"], deny_send: [/queues/s%65cret, "/topic/hr.#", /exchange/x, "*.audit"]`, "",
			list{"/topic/hrx", "/exchange/xy/k", "/exchange/amq.topic"},
			list{"secret", "/exchange/amq.topic/hr", "/exchanges/amq.topic/hr.pay", "/exchange/x", "/exchange/x/k", "/exchanges/x", "/topic/a.audit", "a.audit"}},
		{policy.RabbitMQ, `send: ["/exchange/x/orders.*", "*.events", /exchange/a/b%2Fc]`, "",
			list{"/exchange/x/orders.a", "/exchanges/x/orders.a", "/exchange/x", "/exchange/x/", "a.events", "/exchanges/a/b%2fc"},
			list{"/exchange/y", "/exchanges/x", "/queue/%2Fexchange%2Fx%2Forders.a", "/exchange/y/a.events", "/exchange/a%2Fb/c", "orders.a"}},
		{policy.RabbitMQ, `send: [/exchange/x]`, "", list{"/exchange/x/any"}, list{"/queue"}},
		{policy.RabbitMQ, `allow: [management]`, "", list{"/management"}, list{"/queue/%2Fmanagement"}},
		{policy.RabbitMQ, `receive: ["/topic/orders.*", "/topic/news.#", "q.*"], deny_receive: [/topic/orders.eu.audit]`, "",
			list{"/topic/orders.*", "/topic/orders.us.#", "/topic/orders.*.new", "/topic/news.#", "/topic/news", "q.#"},
			list{"/topic/#", "/topic/*.eu", "/topic/orders.#", "/topic/orders.*.audit", "/topic/orders.eu.#", "/topic/orders.eu.audit.#",
				"/exchange/amq.topic/orders.*.*", "/exchange/amq.topic", "/queue", "/topic/news.#.#.#.#.#"}},
		{policy.RabbitMQ, `receive: ["/topic/r.${user}"]`, "#", nil, list{"/topic/r.#", "/topic/r.bob"}},
		{policy.RabbitMQ, `receive: ["/topic/r.${user}"]`, "*", nil, list{"/topic/r.*"}},
		{policy.RabbitMQ, `receive: ["${user}"]`, "/queue/secret", list{"%2Fqueue%2Fsecret"}, list{"/queue/secret", "secret"}},
		{policy.RabbitMQ, `receive: ["/exchange/${user}"]`, "x/k", nil, list{"/exchange/x/k"}},
		{policy.RabbitMQ, `receive: ["*${user}*"]`, "\xf5", nil, list{"secret"}},
		{policy.RabbitMQ, `receive: ["*"], deny_receive: ["/topic/${user}.x"]`, "", list{"/topic/bob.*"}, list{"/topic/*.x"}},
		{policy.RabbitMQ, `send: ["*"], deny_send: ["*/secret"]`, "", nil, list{"/queue/secret", "other"}},

		{policy.Artemis, `receive: ["orders.*", "news::${user}", "*.x"], deny_receive: [orders.a.audit, "orders.b::hidden"]`, "",
			list{"orders.a", "orders.a::orders.q", "news::alice", "orders.*", "orders.c.#"},
			list{"orders.a::secret", "secret::orders.a", "secret::a.x", "news", "news::bob", "#", "orders.a.*", "orders.a.#::orders.q", "orders.a#",
				"orders.a::orders.a.audit", "orders.a::", "::orders.a", "orders.a::orders.b::orders.c", "orders.a.audit?x=1", "queue://a.x"}},
		{policy.Artemis, `receive: ["*"], deny_receive: ["a::q", "b::*", "hr.#"]`, "",
			list{"a::r", "c"}, list{"a", "a::q", "q", "c::q", "b", "b::r", "hr", "hr.pay", "activemq.notifications", "activemq.*"}},
		{policy.Artemis, `receive: ["*"], deny_receive: ["*::q", "*.x::r"]`, "", list{"a", "a.x::s"}, list{"q", "a.x"}},
		{policy.Artemis, `send: ["*"]`, "", list{"a::b"}, list{"activemq.management", "activemq.management::q", "a.#", "a.*", "$ACTIVEMQ_ARTEMIS_MIRROR_x"}},
		{policy.Artemis, `receive: ["r.${user}"]`, "a::secret", nil, list{"r.a::secret"}},
		{policy.Artemis, `receive: ["r.${user}"]`, "#", nil, list{"r.#"}},

		{policy.ActiveMQ, `send: ["orders.*", "topic://news"], deny_send: [orders.audit]`, "",
			list{"orders.a", "queue://orders.a", "topic://orders.a", "orders.a, orders.b", "orders.a,topic://news", "topic://orders.a,news", "orders.a?x=1,2"},
			list{"orders.a,secret", "orders.a, orders.audit", "topic://orders.audit", "orders.audit?x=1", "orders.audit ", "orders..audit", "orders. audit",
				"orders.audit.", "news", "orders.a,news", "orders.>", "orders.*", "orders.a,", "queue://queue://orders.a", "temp-queue://orders.a", "?", "queue://"}},
		{policy.ActiveMQ, `receive: ["*"], deny_receive: ["queue://hr.>"]`, "",
			list{"orders.>", "topic://hr.pay", "temp-queue://ID:x-1:1"},
			list{">", "*.pay", "hr", "a,hr.*", "orders.>.x", "hr*", "topic://>", "topic://ActiveMQ.Advisory.Connection"}},
		{policy.ActiveMQ, `receive: ["*"], deny_receive: ["topic://VirtualTopic.hr.>"]`, "",
			list{"Consumer.a.VirtualTopic.news", "Consumer.a.VirtualTopic.news.>", "Consumer.a.b.hr", "Consumer.*", "topic://Consumer.a.VirtualTopic.hr"},
			list{"Consumer.a.VirtualTopic.hr", "queue://Consumer.a.VirtualTopic.hr.pay", "Consumer.>", "Consumer.a.>", "*.a.*.hr", "Consumer.a.VirtualTopic.*"}},
		{policy.ActiveMQ, `receive: ["Consumer.a.*"]`, "", list{"Consumer.a.VirtualTopic.>"}, list{"Consumer.a.>", "Consumer.a.*.hr"}},
		{policy.ActiveMQ, `send: ["*"]`, "",
			list{"ActiveMQ.Scheduler", "ActiveMQ.DLQ"},
			list{"activemq.scheduler.management", "ActiveMQ.Scheduler.Management2", "temp-queue://Actıvemq.ſcheduler.Management", "a,ACTİVEMQ.STATISTICS.Broker"}},
		{policy.ActiveMQ, `receive: ["r.${user}"]`, "a,secret", nil, list{"r.a,secret"}},
		{policy.ActiveMQ, `receive: ["r.${user}"]`, ">", nil, list{"r.>"}},

		{policy.BrokerJ, `send: [x, "y/a.*", "z/*", "orders.*", "*.public"], deny_send: [x/secret, orders.audit, "orders.a*z"]`, "",
			list{"x", "x/", "x/k", "x/k/l", "y/a.b", "y/a.b.", "z/", "orders.b/k", "a.public", "a.public/k"},
			list{"x/secret", "x/secret..", "y", "y/", "y/a.", "z", "orders.audit/k", "orders.audit/", "orders.a/z", "fanout/a.public", "/domain/x", "/domain/a.public"}},
		{policy.BrokerJ, `send: ["*"], deny_send: [secret, x/secret]`, "",
			list{"/domain/open", "/domain/x/k", " secret", strings.Repeat("/a", 16)},
			list{" ", "  ", "/domain/secret", "//a/b/secret", "/domain/secret/k", "/domain/x/secret", "$management", "/domain/$management", "$cbs", strings.Repeat("/a", 17)}},
		{policy.BrokerJ, `send: ["/domain/*.public"]`, "", list{"/domain/a.public"}, list{"a.public", "/domain/fanout/a.public"}},
		{policy.BrokerJ, `receive: [q, x, "x/news.#", "y/a.*"], deny_receive: [x/news.hr, "*audit*"]`, "",
			list{"q", "x/news", "x/news.eu", "y/a.b"},
			list{"q/k", "x", "x/news.#", "x/news.*", "x/news.hr.", "y/a.#", "y/a.audit", "y"}},
		{policy.BrokerJ, `receive: ["*"], deny_receive: [x/secret]`, "", list{"x/k", "y", "/domain/y"}, list{"x", "x/#", "/domain/x"}},
		{policy.BrokerJ, `receive: ["${user}"]`, "x/k", nil, list{"x/k"}},

		{policy.ServiceBus, `receive: ["*"], deny_receive: [Secret]`, "",
			list{"open", "secret2", "t/Subscriptions/s", "amqps://ns.servicebus.windows.net/open"},
			list{"secret", "SECRET", "/secret", "secret/", "sb://ns.example:5671/secret", "secret/$DeadLetterQueue", "secret/Subscriptions/s",
				"%73ecret", "a/../secret", "secret.", "secret?x", "//secret", `a\secret`, "$cbs", "open/$management", "$Management"}},
		{policy.ServiceBus, `receive: [q, hidden], deny_send: [hidden], allow: [management]`, "",
			list{"$cbs", "q/$management", "Q/$Management"}, list{"other/$management", "hidden/$management"}},
		{policy.ServiceBus, `receive: ["${user}"]`, "Alice", list{"alice", "ALICE"}, nil},
		{policy.ServiceBus, `receive: ["${user}"]`, "bob/subscriptions/s", nil, list{"bob/subscriptions/s"}},
	} {
		t.Run(c.dialect.String(), func(t *testing.T) {
			direction, user := policy.Send, "alice"
			if strings.Contains(c.rule, "receive") {
				direction = policy.Receive
			}
			if c.user != "" {
				user = c.user
			}
			grant := grantOf(t, user, c.rule)
			for i, address := range append(c.allowed, c.refused...) {
				decision, _ := grant.Link(c.dialect, policy.Link{Direction: direction, Address: address})
				expect(t, c.rule+" / "+address, decision, i < len(c.allowed))
			}
		})
	}
}

func TestAnonymousClientGainsNothingFromUserVariable(t *testing.T) {
	decision, _ := grantOf(t, "", `send: ["${user}*"]`).Link(policy.Plain, policy.Link{Address: "secret"})
	expect(t, "secret", decision, false)
}

func TestCheckNamesUnreadablePatterns(t *testing.T) {
	for dialect, pattern := range map[policy.Dialect]string{
		policy.RabbitMQ: "/queue", policy.Artemis: "a#", policy.ActiveMQ: "a,b", policy.ServiceBus: "a b",
		policy.BrokerJ: "x/#.#.#.#.#",
	} {
		rules := parse(t, "rules:\n- send: [fine]\n  deny_send: ['"+pattern+"']")
		if err := rules.Check(dialect); err == nil || !strings.HasPrefix(err.Error(), "line 3: ") || strings.Contains(err.Error(), "\n") {
			t.Errorf("%s: got %v", dialect, err)
		}
		if err := rules.Check(policy.Plain); err != nil {
			t.Error(err)
		}
	}
}

func TestEveryDialectHasACompleteRow(t *testing.T) {
	for i, name := range policy.DialectNames() {
		if got, err := policy.ParseDialect(name); err != nil || got != policy.Dialect(i) {
			t.Errorf("%s: got %d, %v", name, got, err)
		}
	}
}

func TestAnUnknownDialectRefuses(t *testing.T) {
	const rule = `send: ["*"], allow: [dynamic, transactions, anonymous-relay]`
	mistyped, _ := policy.ParseDialect("rabit")
	for _, dialect := range []policy.Dialect{mistyped, -7, policy.Dialect(len(policy.DialectNames()))} {
		for _, link := range []policy.Link{{Address: "a"}, {Dynamic: true}, {Coordinator: true}, {NoAddress: true}} {
			if decision, check := grantOf(t, "alice", rule).Link(dialect, link); decision.Allowed || check != nil {
				t.Errorf("%s allows %+v", dialect, link)
			}
		}
		if parse(t, "rules: []").Check(dialect) == nil {
			t.Errorf("%s passes the check", dialect)
		}
	}
}

func TestHostnameNamesAVhost(t *testing.T) {
	for vhost, want := range map[string][2]string{"": {"", ""}, "a": {"vhost:a", "a"}, "vhost:a": {"vhost:a", "vhost:a"}} {
		if got := [2]string{policy.RabbitMQ.Hostname(vhost), policy.Artemis.Hostname(vhost)}; got != want {
			t.Errorf("%q: got %q, want %q", vhost, got, want)
		}
	}
}

func TestDetectDialect(t *testing.T) {
	for product, want := range map[string]policy.Dialect{
		"RabbitMQ": policy.RabbitMQ, "apache-activemq-artemis": policy.Artemis, "ActiveMQ": policy.ActiveMQ,
		"Apache Qpid Broker-J Core": policy.BrokerJ, "qpid-cpp": policy.Plain, "qpid-dispatch-router": policy.Plain, "": policy.Plain,
	} {
		if got := policy.DetectDialect(product); got != want {
			t.Errorf("%q: got %s, want %s", product, got, want)
		}
	}
}

func TestVhost(t *testing.T) {
	for hostname, want := range map[string][2]string{ // for RabbitMQ, and the others
		"": {"/", ""}, "vhost:Shop": {"Shop", "vhost:Shop"}, "vhost:123": {"123", "vhost:123"}, "vhost:": {"", "vhost:"},
		"VHOST:shop": {"/", "vhost:shop"}, "Shop.Example.:5671": {"/", "shop.example"}, "[::1]:5671": {"/", "::1"},
	} {
		if got := [2]string{policy.RabbitMQ.Vhost(hostname), policy.Artemis.Vhost(hostname)}; got != want {
			t.Errorf("%q: got %q, want %q", hostname, got, want)
		}
	}
}
