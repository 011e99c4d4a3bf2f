package policy

import (
	"net/netip"
	"strings"
	"testing"
)

func warningsOf(t *testing.T, dialect Dialect, text string) (*Policy, string) {
	t.Helper()
	p, err := Parse([]byte("rules:\n" + text))
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return p, strings.Join(p.Warnings(dialect), "\n")
}

func TestEachSlipThatOpensAPolicyIsWarnedOf(t *testing.T) {
	const grant = "- name: all\n  send: [\"orders.*\"]\n"
	for text, want := range map[string]string{
		grant + "  deny_send:\n    - orders.secret\n     - orders.audit\n":      "line 5: deny_send: \"orders.secret - orders.audit\" runs over several lines",
		grant + "  deny_send:\n    - orders.secret\n      orders.audit\n":       "line 5: deny_send: \"orders.secret orders.audit\" runs over",
		grant + "  deny_send: [orders.secret\n    orders.audit]\n":              "line 4: deny_send: \"orders.secret orders.audit\" runs over",
		grant + "  deny_send: >-\n    orders.secret\n    orders.audit\n":        "runs over",
		grant + "  deny_send: [\"orders.secret\n    orders.audit\"]\n":          "runs over",
		grant + "  deny_send: [orders.secret orders.audit]\n":                   "line 4: deny_send: \"orders.secret orders.audit\" is read as one entry",
		grant + "  deny_send:\n    - orders.secret,orders.audit\n":              "one entry",
		grant + "  deny_send: [\"orders.secret, orders.audit\"]\n":              "one entry",
		grant + "  deny_send: [\"orders.{secret,audit}\"]\n":                    "one entry",
		grant + "  deny_send:\n    -orders.audit\n":                             "line 5: deny_send: \"-orders.audit\" starts with a dash",
		grant + "  deny_send: [\"orders.(secret|audit)\"]\n":                    "regular expression",
		grant + "  deny_send: ['^orders\\.audit$']\n":                           "regular expression",
		grant + "  deny_send: [\"orders.#\"]\n":                                 "denies only that exact name",
		grant + "- name: d\n  users: [\"!bob\"]\n  deny_send: [orders.audit]\n": "line 5: users: \"!bob\" is read literally",
		grant + "- name: d\n  users: [audit bob]\n  deny_send: [\"*\"]\n":       "one entry",
		grant + "- name: d\n  groups:\n  - a\n   - b\n  deny_send: [\"*\"]\n":   "line 6: groups: \"a - b\" runs over",
		grant + "  deny_send: [orders.$user]\n":                                 "the only variable",
		"- users: [alice]\n- send: [\"orders.*\"]\n":                            "line 3: this dash starts a new rule, so the keys of the rule on line 2",
		"- name: shop\n  users: [alice]\n- send: [\"orders.*\"]\n":              "line 4: this dash",
		"- send: [\"orders.*\"]\n- users: [alice]\n":                            "line 3: this dash",
		"- name: shop\n  send: [\"orders.*\"]\n- users: [alice]\n":              "line 4: this dash",
		"- name: shop\n  send: [\"orders.*\"]\n- users: [alice]\n  receive: a":  "line 4: this dash",
		"- users: [alice]\n  receive: [a]\n- send: [\"orders.*\"]\n":            "line 4: this dash",
		"- users: [alice]\n- from: [10.0.0.0/8]\n  send: [\"orders.*\"]\n":      "line 3: this dash",
	} {
		p, warnings := warningsOf(t, RabbitMQ, text)
		if !strings.Contains(warnings, want) {
			t.Errorf("%s\ngot %q, want %q", text, warnings, want)
		}
		// The slip must be a real one: somebody who was not meant to can send to orders.audit.
		g, err := p.Admit(Client{User: "audit", Groups: []string{"b"}, Address: netip.MustParseAddr("10.0.0.1")})
		if err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		if decision, _ := g.Link(RabbitMQ, Link{Address: "orders.audit"}); !decision.Allowed {
			t.Errorf("%s\nopens nothing: %s", text, decision.Reason)
		}
	}
}

func TestOrdinaryPoliciesHaveNoWarnings(t *testing.T) {
	for _, text := range []string{
		"- deny_send: [payroll]\n- users: [alice]\n  send: [a]\n- groups: [ops]\n",
		"- name: a\n  users: [alice]\n- name: b\n  send: [\"*\"]\n",
		"- users: [alice]\n  send: [a]\n- users: [bob]\n- users: [carol]\n  receive: [a]\n",
		"- users: [alice]\n  send: [a]\n- groups: [ops]\n  receive: [a]\n",
		"- groups: [Domain Users, \"CN=Ops, O=Example\"]\n  users:\n  - CN=Ann Lee,O=Example\n  - HOST$\n  - \"Ann Lee\"\n  - 'O''Brien Jr'\n  send: [\"my queue\", $cbs, \"a|global\"]\n",
		"- send:\n  - a\n  - b # and, perhaps, c\n  deny_receive: [\"/exchanges/x/a.#\", \"inbox.${user}\"]\n",
	} {
		if _, warnings := warningsOf(t, RabbitMQ, text); warnings != "" {
			t.Errorf("%s\ngot %s", text, warnings)
		}
	}
}
