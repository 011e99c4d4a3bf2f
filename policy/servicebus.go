package policy

import (
	"bytes"
	"strings"
)

// ServiceBus is the dialect of Azure Service Bus.
const ServiceBus Dialect = 4

var serviceBus = dialectSpec{
	name:         "servicebus",
	patterns:     serviceBusPatterns,
	address:      (*judge).serviceBus,
	patternForms: "an entity's path, such as orders or events/subscriptions/audit",
	management:   []string{"$management", "$cbs"},
	userNames:    serviceBusUserNames,
}

func serviceBusUserNames(user string) (inDeny, inAllow string) {
	user = string(appendLower(nil, []byte(user)))
	if strings.Contains(user, "/") {
		return user, "" // It would reach beneath another name's entity.
	}
	return user, user
}

// maxEntityPath leaves room for a topic of 260 characters, a subscription and their suffixes.
const maxEntityPath = len(queueMark) + 512

// appendEntity appends the node of a Service Bus address: its path in lower
// case, with no scheme, host or outer slashes.
func appendEntity(node, address []byte) (_ []byte, ok bool) {
	if scheme, rest, isURL := bytes.Cut(address, []byte("://")); isURL {
		var host []byte
		host, address, _ = bytes.Cut(rest, []byte("/"))
		if !isEntityWord(scheme, "") || !isEntityWord(host, ":") {
			return node, false
		}
	} else {
		address, _ = cutPrefix(address, "/")
	}
	address = bytes.TrimSuffix(address, []byte("/"))
	for word := range bytes.SplitSeq(address, []byte("/")) {
		// As a URL's path, a word could lose its final dots or mean its parent.
		if !isEntityWord(word, "$") || word[len(word)-1] == '.' {
			return node, false
		}
	}
	return appendLower(append(node, queueMark...), address), true
}

func appendLower(node, text []byte) []byte {
	for _, c := range text {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		node = append(node, c)
	}
	return node
}

func isEntityWord(word []byte, more string) bool {
	for _, c := range word {
		letter := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		if !letter && bytes.IndexByte([]byte("._-"+starMark+userMark), c) < 0 && (more == "" || c != more[0]) {
			return false
		}
	}
	return len(word) > 0
}

func (j *judge) serviceBus(address []byte) Decision {
	node, ok := appendEntity(make([]byte, 0, usualNode), address)
	if !ok || len(node) > maxEntityPath {
		return unclear(address, "an entity's path is at most 512 letters, digits and . _ - $ between single slashes")
	}
	entity, managed := bytes.CutSuffix(node, []byte("/$management"))
	if !managed {
		if denial, denied := j.entityDenial(node); denied {
			return denial
		}
		return j.node(node)
	}
	// An entity's management node both takes and hands out its messages, over a pair of links.
	sender, receiver := *j, *j
	sender.direction, receiver.direction = Send, Receive
	for _, side := range [...]*judge{&sender, &receiver} {
		if denial, denied := side.entityDenial(node); denied {
			return denial
		}
	}
	if j.needs != nil {
		addEntry(&j.needs.Partial, "", spell(entity))
		return j.feature(Management)
	}
	if sender.allowance(entity).Allowed {
		return j.feature(Management)
	}
	return j.feature(Management).and(receiver.allowance(entity))
}

// entityDenial lets a deny on an entity cover what lies beneath it:
// subscriptions, partitions, dead letters.
func (j *judge) entityDenial(node []byte) (Decision, bool) {
	for end := len(node); end > 0; end = bytes.LastIndexByte(node[:end], '/') {
		if denial, denied := j.denial(node[:end]); denied {
			return denial, true
		}
	}
	return Decision{}, false
}

func serviceBusPatterns(marked string) []string {
	if node, ok := appendEntity(nil, []byte(marked)); ok {
		return []string{string(node)}
	}
	return nil
}
