package policy

import (
	"bytes"
	"strconv"
)

// judge decides on addresses for one link.
type judge struct {
	grant     *Grant
	viewer    viewer
	grantee   string // what ${user} stands for in an allow pattern
	index     *index
	dialect   *dialectSpec
	needs     *Needs // if it is set, every grant that is looked for is noted there, and taken as given
	direction Direction
	// granted, if it allows, stands in for a matching pattern. A deny still wins.
	granted    Decision
	wantsTopic bool // the terminus has the capability "topic"
}

var (
	verbs          = [...]string{Send: "sending to", Receive: "receiving from"}
	listKeys       = [...]string{Send: "send", Receive: "receive"}
	allowedReasons = [...]string{Send: "a send pattern matches", Receive: "a receive pattern matches"}
	featureReasons = [len(featureNames)]struct{ allowed, refused string }{
		Dynamic:        {"dynamic nodes are allowed", `dynamic nodes need "allow: [dynamic]" in the policy`},
		Transactions:   {"transactions are allowed", `transactions need "allow: [transactions]" in the policy`},
		AnonymousRelay: {"anonymous relay is allowed", `a link with no target address needs "allow: [anonymous-relay]" in the policy`},
		Management:     {"management nodes are allowed", `management nodes need "allow: [management]" in the policy`},
		CBS:            {"the node $cbs is allowed", `the node $cbs needs "allow: [cbs]" in the policy`},
	}
)

func (j *judge) feature(feature Feature) Decision {
	if j.needs != nil {
		addEntry(&j.needs.Exact, "allow", feature.String())
		return Decision{Allowed: true}
	}
	if r := j.grant.features[feature]; r != nil {
		return Decision{Allowed: true, Rule: r.name, Reason: featureReasons[feature].allowed}
	}
	return Decision{Reason: featureReasons[feature].refused}
}

// address judges an address as the client spelled it. At attach, message is nil.
func (j *judge) address(address []byte, message *Message) Decision {
	switch {
	case len(address) == 0:
		return refuse("an empty address is not allowed, because it means different things to different brokers")
	case len(address) > maxAddress:
		return refuse("the address is longer than the limit of " + strconv.Itoa(maxAddress) + " bytes")
	case !isText(address):
		return unclear(address, "it holds control characters or is not UTF-8")
	}
	if message != nil && j.dialect.message != nil {
		return j.dialect.message(j, address, *message)
	}
	return j.dialect.address(j, address)
}

func unclear(address []byte, why string) Decision {
	return refuse("the address " + quote(string(address)) + " cannot be checked against the policy: " + why)
}

func (j *judge) named(kind string, name []byte) Decision {
	return j.node(append(append(make([]byte, 0, usualNode), kind...), name...))
}

// node judges one node with no wildcards.
func (j *judge) node(node []byte) Decision {
	if denial, denied := j.denial(node); denied {
		return denial
	}
	switch {
	case j.index.management.covering(node, managementViewer) == noRule:
		return j.allowance(node)
	case string(node) == queueMark+"$cbs" && !j.grant.Allows(Management):
		return j.feature(CBS)
	}
	return j.feature(Management)
}

func (j *judge) denial(node []byte) (Decision, bool) {
	id := j.index.deny[j.direction].covering(node, j.viewer)
	if id == noRule {
		return Decision{}, false
	}
	decision := refuse("the policy denies " + verbs[j.direction] + " " + quote(spell(node)))
	decision.Rule = j.grant.policy.rules[id].name
	return decision, true
}

func (j *judge) allowance(node []byte) Decision {
	if j.granted.Allowed {
		return j.granted
	}
	return j.allowedBy(j.granting(node), node)
}

// granting returns a rule whose pattern allows a node, or noRule.
func (j *judge) granting(node []byte) (id int) {
	if j.needs != nil {
		return j.need(listKeys[j.direction], node)
	}
	return j.index.allow[j.direction].covering(node, viewer{j.viewer.rules, j.grantee})
}

func (j *judge) allowedBy(id int, node []byte) Decision {
	if id == noRule {
		return refuse("no rule of the policy allows " + verbs[j.direction] + " " + quote(spell(node)))
	}
	return Decision{Allowed: true, Rule: j.grant.policy.rules[id].name, Reason: allowedReasons[j.direction]}
}

// subscription judges a name with wildcards: all that it can match must be
// allowed, and nothing that it can match denied.
func (j *judge) subscription(prefix, name, many string) Decision {
	cases := expandWildcards(name, many, wordMark, wordsMark)
	if cases == nil {
		return unclear([]byte(name), "it has more than "+strconv.Itoa(maxOptionalWildcards)+" of the wildcard "+many)
	}
	if j.needs != nil && !j.granted.Allowed {
		addEntry(&j.needs.Wider, listKeys[Receive], j.dialect.pattern(prefix+name))
		return Decision{Allowed: true}
	}
	var decision Decision
	for i, node := range cases {
		node = prefix + node
		if id := j.index.deny[Receive].overlapping(node, j.viewer); id != noRule {
			denial := refuse("the wildcard in " + quote(name) + " matches addresses that the policy denies")
			denial.Rule = j.grant.policy.rules[id].name
			return denial
		}
		next := j.allowance([]byte(node))
		if j.index.management.covering([]byte(node), managementViewer) != noRule {
			next = j.feature(Management)
		} else if j.index.management.overlapping(node, managementViewer) != noRule {
			next = next.and(j.feature(Management))
		}
		if !next.Allowed {
			return refuse(next.Reason + ", which the wildcard in " + quote(name) + " matches")
		}
		if i == 0 {
			decision = next
		}
	}
	return decision
}

// dotted judges a name for the brokers in which any address can hold wildcards.
func (j *judge) dotted(kind string, name []byte, many string) Decision {
	if bytes.IndexByte(name, '*') < 0 && bytes.IndexByte(name, many[0]) < 0 {
		return j.named(kind, name)
	}
	switch _, partial := wildcardsIn(string(name), many); {
	case partial:
		return unclear(name, "it has a wildcard inside a word")
	case j.direction == Send:
		return unclear(name, "a target must not have wildcards")
	}
	return j.subscription(kind, string(name), many)
}
