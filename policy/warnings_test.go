package policy_test

import (
	"testing"

	"github.com/amqp-gw/amqp-gw/policy"
)

func TestWarningWhereManagementUndoesADeny(t *testing.T) {
	for _, c := range []struct {
		manager, denied string
		warns           bool
	}{
		{`users: a`, `users: a`, true},
		{`users: a`, `groups: g`, true},
		{`groups: f`, `groups: g`, true},
		{`users: "svc-*"`, `users: [x, svc-a]`, true},
		{`users: "a*"`, `users: "*z"`, true},
		{`vhosts: "${user}"`, `vhosts: shop`, true},
		{`from: 10.0.0.0/8`, `from: 10.1.1.1`, true},
		{`users: a`, `users: aa`, false},
		{`users: "svc-*"`, `users: ["app-*", svc]`, false},
		{`vhosts: a`, `vhosts: b`, false},
		{`from: 10.0.0.0/8`, `from: 11.1.1.1`, false},
	} {
		rules := parse(t, "rules: [{allow: management, "+c.manager+"}, {deny_configure: q, "+c.denied+"}]")
		if got := rules.Warnings(policy.RabbitMQ); (len(got) == 1) != c.warns {
			t.Errorf("%+v: got %q", c, got)
		}
	}
	if got := parse(t, `rules: [{allow: [cbs, dynamic], deny_send: q}]`).Warnings(policy.Plain); got != nil {
		t.Errorf("without management: got %q", got)
	}
}

func TestWarningWhereConfigureHasNoEffect(t *testing.T) {
	rules := parse(t, `rules: [{deny_configure: q}]`)
	for dialect, want := range map[policy.Dialect]int{policy.Artemis: 1, policy.RabbitMQ: 0, policy.Plain: 0} {
		if got := rules.Warnings(dialect); len(got) != want {
			t.Errorf("%s: got %q", dialect, got)
		}
	}
}

func TestCBSGrantsThatNodeAlone(t *testing.T) {
	grant := grantOf(t, "alice", `allow: cbs, send: q`)
	for _, dialect := range []policy.Dialect{policy.Plain, policy.ServiceBus} {
		for address, allowed := range map[string]bool{"$cbs": true, "$management": false, "q/$management": false, "q/$cbs": false} {
			for _, direction := range []policy.Direction{policy.Send, policy.Receive} {
				decision, _ := grant.Link(dialect, policy.Link{Direction: direction, Address: address})
				expect(t, address, decision, allowed)
			}
		}
	}
}
