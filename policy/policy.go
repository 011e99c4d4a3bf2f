// Package policy decides who may connect to an AMQP 1.0 broker and which
// addresses they may use. It touches no network and decodes no frames.
//
// [Load] reads the rules, [Policy.Admit] turns a client into a [Grant], and
// [Grant.Link] judges each attach as a broker of the given [Dialect] will read
// it. [Grant.Request] judges a request to RabbitMQ's management node. No value
// changes once made, so all are safe for concurrent use.
package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
)

// Policy is a set of rules. Every rule that matches a client adds its grants,
// a deny wins, the smallest limit holds, and a client that none matches is refused.
// It comes from [Load] or [Parse].
type Policy struct {
	rules     []rule
	tests     []test
	slips     problems
	selectors [selectorCount]trie
	indexes   []func() *index // by Dialect
	usesNames bool
	usesKey   [selectorCount]bool
	recent    [64]atomic.Pointer[ruleSet] // see share
}

// A selector is a key that chooses clients by pattern.
type selector int

const (
	byUser selector = iota
	byGroup
	byVhost
	byContainer
	selectorCount
)

type rule struct {
	name           string
	selectors      [selectorCount][]pattern
	from           []netip.Prefix
	allow, deny    [2][]pattern // by Direction
	configure      []pattern
	denyConfigure  []pattern
	features       []Feature
	maxConnections int
	maxMessageSize uint64
	maxMessageRate int
	maxSendRate    uint64
}

func (r *rule) denies() []pattern {
	return slices.Concat(r.deny[Send], r.deny[Receive], r.denyConfigure)
}

type pattern struct {
	text string
	line int
}

func newPolicy(rules []rule) *Policy {
	p := &Policy{rules: rules}
	for id, r := range rules {
		for s, patterns := range r.selectors {
			for _, pattern := range patterns {
				p.selectors[s].add(markPattern(pattern.text), id)
				p.usesKey[s] = true
			}
		}
		p.usesNames = p.usesNames || r.selectors[byUser] != nil || r.selectors[byGroup] != nil ||
			slices.ContainsFunc(slices.Concat(r.selectors[byVhost], r.selectors[byContainer],
				r.allow[Send], r.allow[Receive], r.configure, r.denies()), pattern.usesName)
	}
	for d := range dialects {
		p.indexes = append(p.indexes, sync.OnceValue(func() *index { return newIndex(rules, &dialects[d]) }))
	}
	return p
}

// Len returns the number of rules.
func (p *Policy) Len() int { return len(p.rules) }

// UsesNames reports whether any rule depends on who the client is: through
// users, groups or ${user}. Such rules are only as true as the name given.
func (p *Policy) UsesNames() bool { return p.usesNames }

// DeniesByGroup reports whether a client could escape a deny if one of its groups went unseen.
func (p *Policy) DeniesByGroup() bool {
	return slices.ContainsFunc(p.rules, func(r rule) bool { return r.selectors[byGroup] != nil && len(r.denies()) > 0 })
}

// UsesSourceIPs reports whether any rule depends on where the client comes from.
func (p *Policy) UsesSourceIPs() bool {
	return slices.ContainsFunc(p.rules, func(r rule) bool { return r.from != nil })
}

// UsesVhosts reports whether any rule depends on the vhost. If none does, and none
// on the container id, a client can be admitted before its open.
func (p *Policy) UsesVhosts() bool { return p.usesKey[byVhost] }

// UsesContainers reports whether any rule depends on the container id.
func (p *Policy) UsesContainers() bool { return p.usesKey[byContainer] }

// Check reports, one a line, the address patterns that mean nothing to a broker
// of this dialect. Left in place, such a pattern grants nothing, and in a deny
// list it denies everything.
func (p *Policy) Check(dialect Dialect) error {
	if _, known := dialect.spec(); !known {
		return fmt.Errorf("unknown dialect %s", dialect)
	}
	return p.indexes[dialect]().problems.err()
}

// Client is what is known of a connection when it opens.
type Client struct {
	User    string // if it is empty, no pattern with ${user} matches
	Groups  []string
	Address netip.Addr // if it is the zero value, no rule with "from" matches
	Vhost   string     // from [Dialect.Vhost]
	// Container is the container-id in the client's open, which JMS calls the client id.
	// If it is empty or holds control characters, no rule with "containers" matches.
	Container string
}

// Screen returns an error if [Policy.Admit] would refuse the client whatever
// its vhost and container id, so that a caller can refuse it before dialling a broker.
func (p *Policy) Screen(client Client) error {
	if len(p.matching(client, byVhost, byContainer)) == 0 {
		return fmt.Errorf("the policy does not admit %s", client.describe())
	}
	return nil
}

// Admit returns what the client may do. An error is a sentence for the client.
func (p *Policy) Admit(client Client) (*Grant, error) {
	rules := p.matching(client)
	if len(rules) == 0 {
		if err := p.Screen(client); err != nil {
			return nil, err
		}
		if len(p.matching(client, byContainer)) > 0 {
			return nil, fmt.Errorf("the policy does not admit %s with the container id %.100q", client.describe(), client.Container)
		}
		return nil, fmt.Errorf("the policy does not admit %s to the vhost %.100q", client.describe(), client.Vhost)
	}
	grant := &Grant{policy: p, viewer: viewer{rules: p.share(rules), user: client.name()}}
	for _, id := range rules {
		r := &p.rules[id]
		grant.maxConnections = smallestLimit(grant.maxConnections, r.maxConnections)
		grant.maxMessageSize = smallestLimit(grant.maxMessageSize, r.maxMessageSize)
		grant.maxMessageRate = smallestLimit(grant.maxMessageRate, r.maxMessageRate)
		grant.maxSendRate = smallestLimit(grant.maxSendRate, r.maxSendRate)
		for _, feature := range r.features {
			if grant.features[feature] == nil {
				grant.features[feature] = r
			}
		}
	}
	return grant, nil
}

// share returns an equal set that another client was given lately, if there is one.
// Most clients match the same rules, and each keeps its set for as long as it is connected.
func (p *Policy) share(rules ruleSet) ruleSet {
	var hash uint
	for _, id := range rules {
		hash = 31*hash + uint(id) + 1
	}
	place := &p.recent[hash%uint(len(p.recent))]
	if known := place.Load(); known != nil && slices.Equal(*known, rules) {
		return *known
	}
	place.Store(&rules)
	return rules
}

// matching returns the rules that match the client, leaving aside the ignored keys.
func (p *Policy) matching(client Client, ignored ...selector) ruleSet {
	met := make([][selectorCount]bool, len(p.rules))
	meet := func(s selector, text string) {
		p.selectors[s].match([]byte(text), client.name(), func(rules ruleSet) {
			for _, id := range rules {
				met[id][s] = true
			}
		})
	}
	meet(byUser, client.User)
	meet(byVhost, client.Vhost)
	if client.Container != "" && isText([]byte(client.Container)) {
		meet(byContainer, client.Container)
	}
	for _, group := range client.Groups {
		meet(byGroup, group)
	}
	address := client.Address.Unmap().WithZone("")
	var rules ruleSet
	for id := range p.rules {
		r := &p.rules[id]
		passes := func(s selector) bool { return met[id][s] || r.selectors[s] == nil || slices.Contains(ignored, s) }
		if passes(byUser) && passes(byGroup) && passes(byVhost) && passes(byContainer) &&
			(r.from == nil || slices.ContainsFunc(r.from, func(network netip.Prefix) bool { return network.Contains(address) })) {
			rules = append(rules, int32(id))
		}
	}
	return rules
}

// name is what ${user} stands for. If it is empty, patterns with ${user} match nothing.
func (c Client) name() string {
	if !isText([]byte(c.User)) {
		return ""
	}
	return c.User
}

func (c Client) describe() string {
	who := "an anonymous client"
	if c.User != "" {
		who = fmt.Sprintf("the user %.100q", c.User)
	}
	if c.Address.IsValid() {
		who += " from " + c.Address.Unmap().String()
	}
	return who
}

// smallestLimit takes zero for no limit.
func smallestLimit[N int | uint64](a, b N) N {
	if a == 0 || b == 0 {
		return max(a, b)
	}
	return min(a, b)
}
