package policy_test

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/amqp-gw/amqp-gw/policy"
)

func TestBrokerJJudgesTheKeyOfAMessage(t *testing.T) {
	grant := grantOf(t, "alice", `send: ["*"], deny_send: [x/secret, "*.audit"]`)
	for _, address := range []string{"q", "x/k"} {
		if _, check := grant.Link(policy.BrokerJ, policy.Link{Address: address}); check != nil {
			t.Errorf("messages to %q are judged, though none can choose a denied key", address)
		}
	}
	secret, open := []byte("secret"), []byte("open")
	for _, address := range []string{"x", "x/", "/domain/x"} {
		_, check := grant.Link(policy.BrokerJ, policy.Link{Address: address})
		for _, message := range []policy.Message{{}, {Subject: open}, {To: []byte("y/secret")}, {CC: [][]byte{open}}} {
			expect(t, address, check.Message(message), true)
			if allocations := testing.AllocsPerRun(10, func() { check.Message(message) }); allocations > 0 {
				t.Errorf("allowing %q to %q allocates %v times", message, address, allocations)
			}
		}
		for _, message := range []policy.Message{
			{Subject: secret}, {Subject: []byte("secret.")}, {Subject: []byte("\xf9")}, {To: secret}, {To: []byte("x/secret")}, {Subject: open, CC: [][]byte{open, secret}},
		} {
			expect(t, address, check.Message(message), false)
		}
	}
}

func TestSubscriptionsAreJudgedByNameAndBinding(t *testing.T) {
	grant := grantOf(t, "alice", `receive: ["x*", "alice.*", "$*"], deny_receive: [x/secret, "alice.b:global", "y::q"]`)
	shared, global := []string{"shared"}, []string{"shared", "global"}
	for _, c := range []struct {
		dialect policy.Dialect
		link    policy.Link
		allowed bool
	}{
		{policy.BrokerJ, policy.Link{Bindings: []string{"k", "a.#"}}, true},
		{policy.BrokerJ, policy.Link{Bindings: []string{"k", "*"}}, false},
		{policy.BrokerJ, policy.Link{Name: "a|2", Container: "alice", Capabilities: shared}, true},
		{policy.BrokerJ, policy.Link{Name: "a|2", Container: "bob", Capabilities: shared}, false},
		{policy.BrokerJ, policy.Link{Name: "alice.a|global", Container: "bob", Capabilities: global}, true},
		{policy.BrokerJ, policy.Link{Name: "a", Container: "alice", Capabilities: []string{"global"}, NeverExpires: true}, false},
		{policy.BrokerJ, policy.Link{Name: "a", Container: "bob", NeverExpires: true}, false},
		{policy.Artemis, policy.Link{Name: "alice.a", Capabilities: global, Durable: true}, true},
		{policy.Artemis, policy.Link{Name: "alice.b", Capabilities: global, Durable: true}, false},
		{policy.Artemis, policy.Link{Name: "alice.a:", Capabilities: global, Durable: true}, false},
		{policy.Artemis, policy.Link{Name: "$.artemis.internal.sf.a", Capabilities: []string{"global"}, Durable: true}, false},
	} {
		c.link.Direction, c.link.Address = policy.Receive, "x/k"
		decision, _ := grant.Link(c.dialect, c.link)
		expect(t, c.dialect.String()+" "+c.link.Name, decision, c.allowed)
	}
}

func TestBrokerJKeepsSubscriptionsUnderContainerIDs(t *testing.T) {
	grant, err := parse(t, `rules: [{containers: [mine], receive: [x, workers]}]`).Admit(policy.Client{Container: "mine"})
	if err != nil {
		t.Fatal(err)
	}
	global := []string{"shared", "global"}
	for _, c := range []struct {
		link    policy.Link
		allowed bool
	}{
		{policy.Link{Name: "a", Address: "x", Capabilities: []string{"shared"}}, true},
		{policy.Link{Name: "a|global", Address: "x", Capabilities: global}, false},
		{policy.Link{Name: "a", NoAddress: true}, true},
		{policy.Link{Name: "a|global", NoAddress: true, LinkCapabilities: global}, false},
		{policy.Link{Name: "workers|global", NoAddress: true, LinkCapabilities: global}, true},
	} {
		c.link.Direction, c.link.Container, c.link.Followed = policy.Receive, "mine", true
		decision, _ := grant.Link(policy.BrokerJ, c.link)
		expect(t, c.link.Name, decision, c.allowed)
	}
}

// Release 070a777 read Broker-J as plain. Apart from the wildcard # in a pattern's key, the
// dialect adds only a spelling: EXCHANGE/KEY as a target, where the subject could be the key before.
func TestBrokerJGrantsNoMoreThanPlain(t *testing.T) {
	allowed := 0
	rapid.Check(t, func(r *rapid.T) {
		patterns := joined("", 4, "a", "b", ".", "/", "*", "*", "${user}")
		allow, deny := yamlList("", rapid.SliceOfN(patterns, 1, 4).Draw(r, "allow")), yamlList("", rapid.SliceOfN(patterns, 0, 2).Draw(r, "deny"))
		grant := grantOf(t, joined("", 2, "a", "/").Draw(r, "user"), "send: "+allow+", receive: "+allow+", deny_send: "+deny+", deny_receive: "+deny)
		allows := func(dialect policy.Dialect, direction policy.Direction, address string) bool {
			decision, _ := grant.Link(dialect, policy.Link{Direction: direction, Address: address})
			return decision.Allowed
		}
		for _, address := range rapid.SliceOfN(joined("", 5, "a", "b", ".", "/", "#", "*"), 20, 20).Draw(r, "addresses") {
			for _, direction := range []policy.Direction{policy.Send, policy.Receive} {
				if !allows(policy.BrokerJ, direction, address) {
					continue
				}
				allowed++
				exchange, _, _ := strings.Cut(address, "/")
				if !allows(policy.Plain, direction, address) && (direction == policy.Receive || !allows(policy.Plain, direction, exchange)) {
					r.Fatalf("only broker-j allows %q in direction %d", address, direction)
				}
			}
		}
	})
	if allowed == 0 {
		t.Error("no address was allowed")
	}
}
