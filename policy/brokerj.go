package policy

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
)

// BrokerJ is the dialect of Apache Qpid Broker-J.
const BrokerJ Dialect = 5

// An address is a name, which may be a queue's or an exchange's, or else EXCHANGE/KEY. Either may
// follow one of the virtual host's global address domains, which start with a slash.
var brokerJ = dialectSpec{
	name:         "broker-j",
	patterns:     brokerJPatterns,
	address:      func(j *judge, address []byte) Decision { return j.brokerJ(address, nil) },
	product:      "broker-j",
	patternForms: "NAME or EXCHANGE/KEY, with at most " + strconv.Itoa(maxOptionalWildcards) + " of the wildcard #",
	management:   []string{"$management", "$cbs"},
	traits:       Traits{KeyInProperties: true, RecoversFromAbort: true},
	link:         (*judge).brokerJLink,
	nullSource:   (*judge).brokerJNullSource,
	targetCheck:  (*judge).brokerJTargetCheck,
	message:      func(j *judge, address []byte, m Message) Decision { return j.brokerJ(address, &m) },
}

// Each slash after a leading one is another way to read the address.
const maxDomainSlashes = 16

func appendRoute(node, exchange, key []byte) []byte {
	return append(append(append(append(node, routeMark...), exchange...), keyMark...), key...)
}

// splitBrokerJ parts an exchange from its key. It parts a name from its domain in the same way,
// so that a star in a pattern's last part never stands for an exchange.
func splitBrokerJ(address []byte) (first, last []byte, found bool) {
	if address[0] == '/' {
		at := bytes.LastIndexByte(address, '/')
		return address[:at], address[at+1:], true
	}
	return bytes.Cut(address, []byte("/"))
}

// brokerJ judges an address. At attach, message is nil.
func (j *judge) brokerJ(address []byte, message *Message) Decision {
	switch {
	case len(bytes.Trim(address, " ")) == 0:
		return unclear(address, "Broker-J treats a blank address as no address")
	case address[0] != '/':
		return j.brokerJLocal(address, message)
	case bytes.Count(address, []byte("/")) > maxDomainSlashes:
		return unclear(address, "it starts with a slash and has more than "+strconv.Itoa(maxDomainSlashes))
	}
	if denial, denied := j.denial(append(append(make([]byte, 0, usualNode), queueMark...), address...)); denied {
		return denial
	}
	// The domains are unknown here. So a grant must spell one out, and a deny holds wherever it may end.
	domain, name, _ := splitBrokerJ(address)
	decision, denials := j.node(appendRoute(make([]byte, 0, usualNode), domain, name)), j.denialsOnly()
	for i := 1; i < len(address) && decision.Allowed; i++ {
		if address[i] == '/' {
			decision = decision.and(denials.brokerJLocal(address[i+1:], message))
		}
	}
	return decision
}

func (j *judge) brokerJLocal(address []byte, message *Message) Decision {
	name, key, keyed := bytes.Cut(address, []byte("/"))
	if !keyed {
		return j.named(queueMark, name).and(j.brokerJAnyKey(name, message))
	}
	spelled := append(append(make([]byte, 0, usualNode), queueMark...), address...)
	exchange := spelled[:len(queueMark)+len(name)]
	for _, node := range [...][]byte{exchange, spelled} {
		if denial, denied := j.denial(node); denied {
			return denial
		}
	}
	if j.direction == Receive {
		// A grant of the bare name does not count, since as a source that means a queue first.
		return j.brokerJKey(name, key)
	}
	// Who may send to the bare name can choose any key by the message's subject.
	sender := *j
	if id := j.index.allow[Send].covering(exchange, j.viewer); id != noRule {
		sender.granted = j.allowedBy(id, exchange)
	}
	if len(key) == 0 {
		everyKey := appendRoute(make([]byte, 0, usualNode), name, []byte(wordsMark))
		return sender.allowance(everyKey).and(j.brokerJAnyKey(name, message))
	}
	return sender.brokerJKey(name, key)
}

// brokerJKey judges a key as it stands, and without the final dots that a topic exchange overlooks.
func (j *judge) brokerJKey(exchange, key []byte) Decision {
	if len(key) > maxAddress || !isText(key) {
		return unclear(key, "a key must be at most "+strconv.Itoa(maxAddress)+" bytes of UTF-8 with no control characters")
	}
	decision := j.brokerJRoute(exchange, key)
	if trimmed := bytes.TrimRight(key, "."); len(trimmed) < len(key) {
		return decision.and(j.brokerJRoute(exchange, trimmed))
	}
	return decision
}

func (j *judge) brokerJRoute(exchange, key []byte) Decision {
	if j.direction == Receive {
		// The exchange's type is unknown here, so any may be a topic exchange.
		if whole, _ := wildcardsIn(string(key), "#"); whole {
			return j.subscription(string(appendRoute(nil, exchange, nil)), string(key), "#")
		}
	}
	return j.node(appendRoute(make([]byte, 0, usualNode), exchange, key))
}

// brokerJAnyKey holds an address with no key to the denies that name keys of that exchange.
func (j *judge) brokerJAnyKey(exchange []byte, message *Message) Decision {
	rule, denied := j.deniesPartOf(exchange)
	switch {
	case denied && j.direction == Receive:
		return Decision{Rule: rule, Reason: "the policy denies receiving some keys of " + quote(string(exchange)) + ", so the source must have the form EXCHANGE/KEY"}
	case !denied || message == nil:
		return Decision{Allowed: true}
	}
	// The broker takes the first of these that it finds fit. Judging them all leaves nothing to its choice.
	decision, denials := Decision{Allowed: true}, j.denialsOnly()
	for _, key := range message.CC {
		decision = decision.and(denials.brokerJKey(exchange, key))
	}
	if len(message.Subject) > 0 {
		decision = decision.and(denials.brokerJKey(exchange, message.Subject))
	}
	to := message.To
	if name, key, keyed := bytes.Cut(to, []byte("/")); keyed && bytes.Equal(name, exchange) {
		to = key
	}
	if to != nil || len(message.Subject) == 0 {
		decision = decision.and(denials.brokerJKey(exchange, to))
	}
	return decision
}

// brokerJTargetCheck has messages judged only where their key could be a denied one.
func (j *judge) brokerJTargetCheck(address []byte, attach Decision) *MessageCheck {
	if !attach.Allowed {
		return nil
	}
	name, key, _ := splitBrokerJ(address)
	if _, denied := j.deniesPartOf(name); address[0] == '/' || denied && len(key) == 0 {
		return &MessageCheck{target: address}
	}
	return nil
}

func (j *judge) brokerJLink(link Link) Decision {
	decision := Decision{Allowed: true}
	if link.Direction == Send || link.Dynamic || link.NoAddress {
		return decision
	}
	// A filter binds a second key. Any other form of source has been judged for all keys.
	if exchange, _, keyed := strings.Cut(link.Address, "/"); keyed && exchange != "" {
		for _, key := range link.Bindings {
			decision = decision.and(j.brokerJKey([]byte(exchange), []byte(key)))
		}
	}
	if link.NeverExpires || slices.Contains(link.Capabilities, "shared") {
		return decision.and(j.brokerJSubscription(link))
	}
	return decision
}

// brokerJSubscription allows a subscription that is kept under a container id which a rule names, or whose name is granted.
func (j *judge) brokerJSubscription(link Link) Decision {
	if j.needs != nil { // The subscription's name is the narrower grant.
		return j.subscriptionName(link)
	}
	if own := j.ownContainer(link); own.Allowed && !slices.Contains(link.Capabilities, "global") {
		return own
	}
	return j.subscriptionName(link)
}

// brokerJNullSource needs a container id of the client's own, unless the broker looks for the link under any.
func (j *judge) brokerJNullSource(link Link) Decision {
	if !isGlobal(link) || !slices.Contains(link.LinkCapabilities, "shared") || !strings.HasSuffix(link.Name, "|global") {
		return j.ownContainer(link)
	}
	link.Capabilities = []string{"shared", "global"}
	return j.subscriptionName(link)
}

func brokerJPatterns(marked string) []string {
	patterns := []string{queueMark + marked}
	exchange, key, keyed := splitBrokerJ([]byte(marked))
	if !keyed {
		if strings.HasSuffix(marked, starMark) { // The star stands for a slash and a key too.
			patterns = append(patterns, string(appendRoute(nil, exchange, []byte(starMark))))
		}
		return patterns
	}
	routes := nodePatterns(string(appendRoute(nil, exchange, nil)), string(key), "#")
	if routes == nil {
		return nil
	}
	return append(append(patterns, routes...), string(appendWhole(nil, exchange)))
}
