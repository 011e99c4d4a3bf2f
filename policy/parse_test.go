package policy_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/amqp-gw/amqp-gw/policy"
)

func TestProblems(t *testing.T) {
	for text, want := range map[string]string{
		"":                                  "line 1: the policy is empty",
		"# nothing\n---\n":                  "line 1: the policy is empty",
		"rules:":                            `line 1: "rules" has no value`,
		"rule: []":                          `line 1: unknown key "rule"; did you mean "rules"?`,
		"- users: [a]":                      `line 1: a policy starts with "rules:"`,
		"rules:\n  users: [a]":              `line 2: "rules" must be a list`,
		"rules: []\n---\nrules: []":         "line 2: a second YAML document",
		"rules:\n-":                         "line 2: a rule needs keys",
		"rules:\n- {}":                      "line 2: a rule needs keys",
		"rules:\n- users:":                  `line 2: "users" has no value`,
		"rules:\n- users: []":               "line 2: users: an empty list",
		"rules:\n- from: []":                "line 2: from: an empty list",
		"rules:\n- users: [~]":              "line 2: users: an entry is empty",
		"rules:\n- vhosts: ''":              "line 2: vhosts: an entry is empty",
		"rules:\n- users: [[a]]":            "line 2: users: expected text",
		"rules:\n- users: a, b":             "would be read as one entry",
		"rules:\n- users: [!bob a]":         "is a YAML tag",
		"rules:\n- deny_send: [“a”]":        "typographic quotes",
		"rules:\n- deny_send: ['a ']":       "space around it",
		"rules:\n- deny_send: [a\u200bb]":   `"a\u200bb" has space around it or an invisible character`,
		"rules:\n- send: ['${usr}']":        "unknown variable",
		"rules:\n- send: [*.a]":             "line 2 may need quotes",
		"rules:\n- send: [a.${user}]":       "line 2 may need quotes",
		"rules:\n\t- send: [a]":             "line 2 is indented with a tab",
		"rules:\n- send: a\n  send: b":      `line 3: "send" appears twice`,
		"rules:\n- deny-send: a":            `did you mean "deny_send"?`,
		"```yaml\nrules: []\n```":           "line 1 is a Markdown fence",
		"rules:\n- name:\u00a0a\n  send: a": "line 2 holds a no-break space",
		"rules:\n- colour: a":               "use name, users, groups",
		"rules:\n- &a {send: a}\n- <<: *a":  "line 3: merge keys",
		"rules:\n- name: a\n- name: a":      "already the name of the rule on line 2",
		"rules:\n- allow: [transaction]":    `did you mean "transactions"?`,
		"rules:\n- from: [10.1.2.3/8]":      "write 10.0.0.0/8 for the network",
		"rules:\n- from: [example.com]":     "not an IP address or network",
		"rules:\n- from: fe80::1%eth0":      "not an IP address or network",
		"rules:\n- max_connections: 0":      "for no limit, remove the key",
		"rules:\n- max_connections: [1]":    "not a whole number",
		"rules:\n- max_message_size: 1,5M":  "not a size",
		"rules:\n- max_message_size: 0":     "not a size",
		"rules:\n- users: [caf\xe9]":        "line 2: not UTF-8",

		"rules:\n- send: &a [" + strings.Repeat("a", 4000) + "]\n" + strings.Repeat("- send: *a\n", 2200): "with its aliases written out",
	} {
		if _, err := policy.Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %.200v, want %q", text, err, want)
		}
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const text = "---\r\n# note\r\nrules:\r\n- users: &who [007, no, zoë, \u0645\u200c\u0631]\r\n  send: []\r\n- users: *who\r\n  max_message_size: 1.5 kb\r\n---\r\n"
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(text)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, content := range []string{text, "\ufeff" + text, string(wide)} {
		for _, user := range []string{"007", "no", "zoë"} {
			grant, err := parse(t, content).Admit(policy.Client{User: user})
			if err != nil || fmt.Sprint(grant.Rules(), grant.MaxMessageSize()) != "[line 4 line 6] 1500" {
				t.Errorf("%s in %q: got %+v, %v", user, content, grant, err)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("rules:\n- {name: a, users: &u [a], groups: *u, from: '::ffff:10.0.0.0/104', send: ['/topic/a.#', 'a::*', 'topic://${user}.>']}")
	f.Add("rules:\n- deny_send: ['*', '/queues/%41*', '*::']\n  allow: dynamic\n  max_message_size: 1MiB\n  max_connections: 1")
	located := regexp.MustCompile(`^line \d+: under the dialect`)
	f.Fuzz(func(t *testing.T, text string) {
		rules, err := policy.Parse([]byte(text))
		if (rules == nil) == (err == nil) {
			t.Fatalf("got %v and %v", rules, err)
		}
		for dialect := policy.Plain; rules != nil && int(dialect) < len(policy.DialectNames()); dialect++ {
			if err := rules.Check(dialect); err != nil && !located.MatchString(err.Error()) {
				t.Fatal(err)
			}
		}
	})
}
