package policy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/policy"
)

func TestContainers(t *testing.T) {
	rules := parse(t, `rules: [{users: [alice, "*"], containers: ["${user}", "${user}:*"], vhosts: shop}]`)
	if !rules.UsesContainers() || parse(t, `rules: [{vhosts: a}]`).UsesContainers() || !parse(t, `rules: [{containers: "${user}"}]`).UsesNames() {
		t.Error("the policy does not say what it depends on")
	}
	if err := rules.Screen(policy.Client{User: "alice"}); err != nil {
		t.Error(err)
	}
	for container, admitted := range map[string]bool{"alice": true, "alice:1": true, "bob": false, "": false, "alice:\n": false} {
		_, err := rules.Admit(policy.Client{User: "alice", Vhost: "shop", Container: container})
		if (err == nil) != admitted || err != nil && !strings.Contains(err.Error(), "container id") {
			t.Errorf("%q: got %v", container, err)
		}
	}
}

func TestNullSource(t *testing.T) {
	const own = `containers: "${user}", `
	for _, c := range []struct {
		dialect    policy.Dialect
		rule, name string // a name that ends in |global desires that capability
		allowed    bool
	}{
		{policy.ActiveMQ, own, "audit", true},
		{policy.Plain, own, "audit", true},
		{policy.ActiveMQ, `receive: "*"`, "audit", false},
		{policy.Plain, own + `receive: "*"`, "audit|global", false},
		{policy.Artemis, `receive: alice.audit`, "audit", true},
		{policy.Artemis, own + `receive: audit`, "audit", false},
		{policy.Artemis, `receive: "*", deny_receive: alice.audit`, "audit", false},
		{policy.Artemis, `receive: audit`, "audit|global", true},
		{policy.Artemis, own + `receive: "alice.*"`, "audit|global", false},
	} {
		grant, err := parse(t, "rules: [{"+c.rule+"}]").Admit(policy.Client{User: "alice", Container: "alice"})
		if err != nil {
			t.Fatal(err)
		}
		link := policy.Link{Direction: policy.Receive, NoAddress: true, Name: c.name, Container: "alice"}
		if strings.HasSuffix(c.name, "|global") {
			link.LinkCapabilities = []string{"shared", "global"}
		}
		for _, link.Followed = range []bool{true, false} {
			decision, _ := grant.Link(c.dialect, link)
			expect(t, fmt.Sprint(c, link.Followed), decision, c.allowed && link.Followed)
		}
	}
}
