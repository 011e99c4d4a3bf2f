package policy

import (
	"fmt"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

const testedRules = `rules:
  - {name: shop, users: [alice], send: ["orders.*"], receive: ["replies.${user}"], deny_send: [orders.audit], allow: [dynamic]}
  - {name: ops, groups: [ops], from: [10.0.0.0/8], vhosts: [/], receive: ["*"], configure: [jobs, /exchanges/news]}
  - {name: jms, containers: ["app-${user}"], send: [news]}
tests:
  - `

func TestTestsInAPolicyFile(t *testing.T) {
	const ops = "user: olga, groups: [ops], from: 10.0.0.7, "
	for _, c := range []struct {
		dialect    Dialect
		test, want string
	}{
		{Plain, "user: alice, can_connect: true, can_send: [orders.new], cannot_send: [orders.audit, payroll], can_receive: replies.alice", ""},
		{Plain, "user: alice, can_use: [dynamic], cannot_use: [management]", ""},
		{Plain, "user: bob, can_connect: false, cannot_send: [orders.new]", ""},
		{Plain, "user: bob, container: app-bob, can_send: [news]", ""},
		{RabbitMQ, ops + "can_receive: [/queues/any], can_configure: [/queues/jobs, /exchanges/news], cannot_configure: [news]", ""},
		{Plain, "user: alice, dialect: rabbitmq, can_send: [/queues/orders.new]", ""},
		{Plain, "user: alice, can_send: [/queues/orders.new]", `line 6: a test fails under the dialect plain: "alice" must be able to send to "/queues/orders.new", but no rule`},
		{Plain, "user: alice, can_send: [orders.audit]", `but the policy denies sending to "orders.audit" (rule "shop")`},
		{Plain, "user: alice, cannot_receive: [replies.alice]", `must not be able to receive from "replies.alice", but a receive pattern matches (rule "shop")`},
		{Plain, "user: alice, can_connect: no", "must not be able to connect"},
		{Plain, "user: alice, cannot_use: dynamic", `must not be able to use "dynamic"`},
		{RabbitMQ, ops + "vhost: other, can_receive: [q]", `does not admit the user "olga" from 10.0.0.7`},
		{RabbitMQ, ops + "cannot_configure: [jobs]", `must not be able to configure "jobs"`},
		{Artemis, "user: bob, cannot_configure: [jobs]", "cannot be tested under the dialect artemis"},
	} {
		p, err := Parse([]byte(testedRules + "{" + c.test + "}"))
		if err != nil {
			t.Fatal(err)
		}
		if err := p.RunTests(c.dialect); (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: got %v, want %q", c.test, err, c.want)
		}
		if warned := len(p.WarningsWithoutDialect()) > 0; warned == strings.Contains(c.test, "dialect:") {
			t.Errorf("%s: warned is %v", c.test, warned)
		}
	}
}

func TestFaultyTests(t *testing.T) {
	for test, want := range map[string]string{
		"{user: alice}":                             "something to check",
		"{user: alice, cannot_send: []}":            "something to check",
		"{cannot_send: [a]}":                        `needs a "user"`,
		"{user: a, cant_send: [a]}":                 `did you mean "can_send"`,
		"{user: a, from: 10.0.0.0/8, can_send: a}":  "not one IP address",
		"{user: a, dialect: rabbit, can_send: a}":   `did you mean "rabbitmq"`,
		"{user: a, can_connect: perhaps}":           "true or false",
		"{user: a, cannot_use: [manageent]}":        `did you mean "management"`,
		`{user: a, cannot_send: ["inbox.${user}"]}`: "write the name",
		"alice": "key: value",
	} {
		if _, err := Parse([]byte(testedRules + test)); !strings.HasPrefix(fmt.Sprint(err), "line 6: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", test, err, want)
		}
	}
	if _, err := Parse([]byte("tests: [{user: a, can_connect: false}]")); !strings.Contains(fmt.Sprint(err), `"rules:"`) {
		t.Errorf("tests without rules: got %v", err)
	}
	peers.TryLimit(t, "tests", 10_000, 50_000, "at most 10000", func(_ *testing.T, n int) error {
		_, err := Parse([]byte("rules: []\ntests:\n" + strings.Repeat("- {user: a, can_connect: false}\n", n)))
		return err
	})
}
