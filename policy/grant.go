package policy

import (
	"fmt"
	"slices"
)

// Feature is something that a client may use only if a rule's "allow" names it.
type Feature int

// The features, as a policy file names them: dynamic, transactions, anonymous-relay, management, cbs.
const (
	Dynamic Feature = iota
	Transactions
	AnonymousRelay
	Management
	CBS // the node $cbs alone, which Management grants too
)

var featureNames = [...]string{"dynamic", "transactions", "anonymous-relay", "management", "cbs"}

// String returns the feature's name in a policy file.
func (f Feature) String() string { return featureNames[f] }

// Direction says which way messages go, as the client sees it.
type Direction int

// The client sends to a link's target, or receives from its source.
const (
	Send Direction = iota
	Receive
)

// Grant is what one admitted client may do. It comes from [Policy.Admit].
type Grant struct {
	policy         *Policy
	viewer         viewer
	features       [len(featureNames)]*rule // the first rule that allows each
	maxConnections int
	maxMessageSize uint64
	maxMessageRate int
	maxSendRate    uint64
}

// MaxConnections returns how many connections the user may hold; 0 is no limit.
func (g *Grant) MaxConnections() int { return g.maxConnections }

// MaxMessageSize returns the most bytes that the client may send in a message; 0 is no limit.
func (g *Grant) MaxMessageSize() uint64 { return g.maxMessageSize }

// Allows reports whether the client may use a feature. [Grant.Link] asks this itself.
func (g *Grant) Allows(feature Feature) bool { return g.features[feature] != nil }

// Rules returns the names of the rules that match the client, in the file's order.
func (g *Grant) Rules() []string {
	names := make([]string, len(g.viewer.rules))
	for i, id := range g.viewer.rules {
		names[i] = g.policy.rules[id].name
	}
	return names
}

// Decision is the answer about a link or a message. The zero value refuses.
type Decision struct {
	Allowed bool
	Rule    string // the rule that decided, for the operator; empty if none did
	Reason  string // a sentence fit for the client
}

func refuse(reason string) Decision { return Decision{Reason: reason} }

// quote makes a peer's or a file's text safe and short enough for a sentence.
func quote(text string) string { return fmt.Sprintf("%.200q", text) }

// Link is a client's attach. Its terminus is the one at the broker's end: the
// target if the client sends, the source if it receives.
type Link struct {
	Direction   Direction
	Address     string // as the client spelled it
	NoAddress   bool   // the terminus or its address is null, which differs from an empty address
	Dynamic     bool   // the terminus asks the broker to create a node
	Coordinator bool   // the terminus is a transaction coordinator
	// Own says that the broker gave Address to a dynamic link of this same
	// connection, which is still attached. Such a node needs no pattern.
	Own              bool
	Capabilities     []string // of the terminus
	LinkCapabilities []string // that the attach offers or desires
	// Properties holds the link's. A value that is not text is given as "".
	Properties map[string]string

	// Bindings holds the keys in a source's legacy-amqp-direct-binding and legacy-amqp-topic-binding filters.
	Bindings []string

	// Artemis and Broker-J name a subscription's queue from these.
	Name         string // of the link
	Container    string // the container-id in the client's open
	Durable      bool   // the terminus's "durable" is not 0
	NeverExpires bool   // the source's "expiry-policy" is "never"

	// Followed promises that the caller judges what follows the attach, which makes two more
	// kinds of link possible. On a link to [Dialect.RequestNode], it passes each message to
	// [Grant.Request]. On a link with a null source, it judges the source in the broker's answer,
	// and until then lets neither credit nor a detach through.
	Followed bool
}

// transferDestination makes Service Bus pass a link's messages on to a second entity.
const transferDestination = "com.microsoft:transfer-destination-address"

// Link judges an attach. If it returns a MessageCheck, messages can choose their
// own destination, and each must pass that check before the broker sees it.
func (g *Grant) Link(dialect Dialect, link Link) (Decision, *MessageCheck) {
	return g.link(dialect, link, nil)
}

func (g *Grant) link(dialect Dialect, link Link, needs *Needs) (Decision, *MessageCheck) {
	spec, known := dialect.spec()
	if !known {
		return refuse("no link can be checked under the unknown dialect " + spec.name), nil
	}
	j := g.judge(dialect, spec, needs)
	j.direction, j.wantsTopic = link.Direction, slices.Contains(link.Capabilities, "topic")
	if link.Own && !link.NoAddress && !link.Dynamic {
		j.granted = j.feature(Dynamic)
	}
	decision, check := j.terminus(link)
	if destination, ok := link.Properties[transferDestination]; ok && decision.Allowed {
		onward := j
		onward.direction, onward.granted = Send, Decision{}
		decision = decision.and(onward.address([]byte(destination), nil))
	}
	if spec.link != nil && decision.Allowed {
		decision = decision.and(spec.link(&j, link))
	}
	if !decision.Allowed || check == nil {
		return decision, nil
	}
	check.judge = j
	return decision, check
}

func (g *Grant) judge(dialect Dialect, spec *dialectSpec, needs *Needs) judge {
	j := judge{grant: g, viewer: g.viewer, grantee: g.viewer.user, index: g.policy.indexes[dialect](), dialect: spec, needs: needs}
	if spec.userNames != nil {
		j.viewer.user, j.grantee = spec.userNames(g.viewer.user)
	}
	return j
}

// and is the first refusal of the two, or else the first.
func (d Decision) and(other Decision) Decision {
	if d.Allowed && !other.Allowed {
		return other
	}
	return d
}

func (j *judge) terminus(link Link) (Decision, *MessageCheck) {
	switch {
	case link.Coordinator && link.Direction == Send:
		return j.feature(Transactions), nil
	case link.Coordinator:
		return refuse("a client cannot receive from the transaction coordinator"), nil
	case link.Dynamic && link.Address != "":
		return refuse("a dynamic terminus must not have an address, and this one has " + quote(link.Address)), nil
	case link.Dynamic && link.Direction == Send:
		return j.feature(Dynamic), &MessageCheck{dynamic: true}
	case link.Dynamic:
		return j.feature(Dynamic), nil
	case link.NoAddress && link.Direction == Send:
		return j.feature(AnonymousRelay), &MessageCheck{relay: true}
	case link.NoAddress && link.Followed:
		return j.nullSource(link), nil
	case link.NoAddress:
		return refuse("a receiver needs a source address; without one the broker resumes a link by its name, which the policy cannot check"), nil
	case link.Followed && link.Address != "" && link.Address == j.dialect.requestNode:
		return j.requestLink(), nil
	}
	address := []byte(link.Address)
	decision := j.address(address, nil)
	if j.dialect.targetCheck != nil && link.Direction == Send {
		return decision, j.dialect.targetCheck(j, address, decision)
	}
	return decision, nil
}

// Message holds the fields by which a broker may route a message. A field that
// is absent or null is nil. The check keeps none of them.
type Message struct {
	To      []byte // of its properties
	Subject []byte // of its properties
	// CC holds further routing keys: the strings of the message annotation "x-cc",
	// and those of the application properties that [Traits].KeyInProperties names.
	CC [][]byte
}

// MessageCheck judges the messages of one link. It comes from [Grant.Link].
type MessageCheck struct {
	judge          judge
	target         []byte
	relay, dynamic bool
	usual          Decision // if it allows, it holds for every message without CC
}

// Message judges one message. Allowing one allocates nothing, unless its address is unusually long.
func (c *MessageCheck) Message(message Message) Decision {
	j := &c.judge
	switch {
	case c.usual.Allowed && len(message.CC) == 0:
		return c.usual
	case c.relay && message.To == nil:
		return refuse(`a message on a link with no target address needs a "to"`)
	case c.relay:
		return j.address(message.To, &message)
	case c.dynamic:
		decision := j.feature(Dynamic)
		if message.To != nil {
			// A broker that ignores "dynamic" takes this link for an anonymous relay.
			decision = decision.and(j.address(message.To, &message))
		}
		if j.dialect.dynamicMessage != nil {
			decision = decision.and(j.dialect.dynamicMessage(j, message))
		}
		return decision
	}
	return j.address(c.target, &message)
}
