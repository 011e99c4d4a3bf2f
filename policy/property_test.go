package policy_test

import (
	"flag"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/amqp-gw/amqp-gw/policy"
)

func init() {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "500", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
}

func joined(separator string, most int, parts ...string) *rapid.Generator[string] {
	return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(parts), 1, most), func(p []string) string { return strings.Join(p, separator) })
}

func yamlList(prefix string, patterns []string) string {
	list := "["
	for _, pattern := range patterns {
		list += fmt.Sprintf("%q,", prefix+pattern)
	}
	return list + "]"
}

func TestPatternsMatchAsRegularExpressionsDo(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		patterns := rapid.SliceOfN(joined("", 6, "a", "b", "*", "${user}"), 0, 4)
		allow, deny := patterns.Draw(r, "allow"), patterns.Draw(r, "deny")
		user := joined("", 2, "a", "b", "*").Draw(r, "user")
		grant := grantOf(t, user, "send: "+yamlList("", allow)+", deny_send: "+yamlList("", deny))
		for _, address := range rapid.SliceOfN(joined("", 8, "a", "b", "*"), 10, 10).Draw(r, "addresses") {
			matches := func(pattern string) bool {
				expression := strings.NewReplacer("*", ".*", "${user}", regexp.QuoteMeta(user)).Replace(pattern)
				return regexp.MustCompile("^" + expression + "$").MatchString(address)
			}
			decision, _ := grant.Link(policy.Plain, policy.Link{Address: address})
			if want := slices.ContainsFunc(allow, matches) && !slices.ContainsFunc(deny, matches); decision.Allowed != want {
				r.Fatalf("%q: got %+v", address, decision)
			}
		}
	})
}

// topicMatches is a broker's own matching of a subscription against a key.
func topicMatches(subscription, key []string) bool {
	switch {
	case len(subscription) == 0:
		return len(key) == 0
	case subscription[0] == "#":
		return topicMatches(subscription[1:], key) || len(key) > 0 && topicMatches(subscription, key[1:])
	}
	return len(key) > 0 && (subscription[0] == "*" || subscription[0] == key[0]) && topicMatches(subscription[1:], key[1:])
}

func TestAllowedSubscriptionReachesOnlyAllowedKeys(t *testing.T) {
	keys := []string{"a", "b", "ab"}
	for i := 0; strings.Count(keys[i], ".") < 3; i++ {
		keys = append(keys, keys[i]+".a", keys[i]+".b", keys[i]+".ab")
	}
	admitted := 0
	rapid.Check(t, func(r *rapid.T) {
		allow := rapid.SliceOfN(joined(".", 2, "a", "*", "#", "a*", "${user}"), 1, 3).Draw(r, "allow")
		deny := rapid.SliceOfN(joined(".", 4, "a", "b", "*", "#", "*b", "${user}"), 0, 2).Draw(r, "deny")
		grant := grantOf(t, "b", "receive: "+yamlList("/topic/", allow)+", deny_receive: "+yamlList("/topic/", deny))
		allowed := func(key string) bool {
			decision, _ := grant.Link(policy.RabbitMQ, policy.Link{Direction: policy.Receive, Address: "/topic/" + key})
			return decision.Allowed
		}
		subscription := joined(".", 4, "a", "b", "*", "#").Draw(r, "subscription")
		if !allowed(subscription) {
			return
		}
		admitted++
		for _, key := range keys {
			if topicMatches(strings.Split(subscription, "."), strings.Split(key, ".")) && !allowed(key) {
				r.Fatalf("the subscription reaches %q", key)
			}
		}
	})
	if admitted < 20 {
		t.Errorf("only %d subscriptions were allowed, too few to show anything", admitted)
	}
}

func TestEverySpellingOfAQueueGetsOneDecision(t *testing.T) {
	spellings := func(name string) (all []string) {
		for _, prefix := range []string{"", "/queue/", "/amq/queue/"} {
			all = append(all, prefix+strings.ReplaceAll(name, "/", "%2F"))
		}
		encoded := regexp.MustCompile("..").ReplaceAllString(fmt.Sprintf("%x", name), "%$0")
		return append(all, "/reply-queue/"+name, "/queues/"+encoded)
	}
	rapid.Check(t, func(r *rapid.T) {
		name := joined("", 5, "a", "/", "queue", "%2f", "%61", "é", "#", ".").Draw(r, "name")
		pattern := rapid.SampledFrom(spellings(name)).Draw(r, "pattern")
		for rule, want := range map[string]bool{`send: [%q]`: true, `send: "*", deny_send: [%q]`: false} {
			grant := grantOf(t, "alice", fmt.Sprintf(rule, pattern))
			for _, address := range spellings(name) {
				if decision, _ := grant.Link(policy.RabbitMQ, policy.Link{Address: address}); decision.Allowed != want {
					r.Fatalf("%s, %q: got %+v", rule, address, decision)
				}
			}
		}
	})
}

// A matcher that backtracks would not finish this.
func TestManyStars(t *testing.T) {
	grant := grantOf(t, "a", `send: ["`+strings.Repeat("*a", 40)+`*${user}*b"]`)
	decision, _ := grant.Link(policy.Plain, policy.Link{Address: strings.Repeat("a", 4096)})
	expect(t, "no b", decision, false)
}

func FuzzLink(f *testing.F) {
	for _, address := range []string{"/exchanges/x/%41", "/topic/a.#", "a::b", "topic://a.>,b?c", "sb://h/a/$management", "/queue"} {
		f.Add(address, "key", "alice")
	}
	const features = ", allow: [anonymous-relay, management]"
	wide := parse(f, `rules: [{send: "*", receive: "*", deny_receive: ["*x*.${user}"]`+features+`}]`)
	closed := parse(f, `rules: [{send: "*", receive: "*", deny_send: "*", deny_receive: "*"`+features+`}]`)
	empty := parse(f, `rules: [{allow: anonymous-relay}]`)
	f.Fuzz(func(t *testing.T, address, subject, user string) {
		for _, rules := range []*policy.Policy{wide, closed, empty} {
			grant, err := rules.Admit(policy.Client{User: user})
			if err != nil {
				t.Fatal(err)
			}
			for dialect := range policy.Dialect(len(policy.DialectNames())) {
				send, _ := grant.Link(dialect, policy.Link{Address: address})
				receive, _ := grant.Link(dialect, policy.Link{Direction: policy.Receive, Address: address, Name: subject, Durable: true})
				_, relay := grant.Link(dialect, policy.Link{NoAddress: true})
				for _, decision := range []policy.Decision{send, receive, relay.Message(message(address, subject, subject))} {
					if decision.Allowed && rules != wide || decision.Reason == "" || !utf8.ValidString(decision.Reason) || strings.Contains(decision.Reason, "\n") {
						t.Fatalf("%s: got %+v", dialect, decision)
					}
				}
			}
		}
	})
}
