package policy

import (
	"bytes"
	"strings"
)

// ActiveMQ is the dialect of ActiveMQ Classic.
const ActiveMQ Dialect = 3

var activeMQ = dialectSpec{
	name:         "activemq",
	patterns:     activeMQPatterns,
	address:      (*judge).activeMQ,
	product:      "activemq",
	patternForms: "one NAME, queue://NAME or topic://NAME with no options, and > only as the last word",
	management:   []string{"topic://ActiveMQ.Advisory.*", "topic://ActiveMQ.Agent", "ActiveMQ.Statistics.*", "ActiveMQ.Scheduler.Management"},
	traits:       Traits{JMSUserID: true},
}

// activeMQKinds maps an address's prefix to the start of its node.
var activeMQKinds = [...]struct{ prefix, kind string }{
	{"queue://", queueMark},
	{"topic://", topicMark},
	{"temp-queue://", temporaryMark + "queue://"},
	{"temp-topic://", temporaryMark + "topic://"},
}

func cutActiveMQKind(address []byte, fallback string) (kind string, name []byte) {
	for _, k := range activeMQKinds {
		if name, found := cutPrefix(address, k.prefix); found {
			return k.kind, name
		}
	}
	return fallback, address
}

// activeMQ follows the broker's order: prefix, options, then the comma list,
// whose members take the list's kind unless they have a prefix of their own.
func (j *judge) activeMQ(address []byte) Decision {
	listKind, list := cutActiveMQKind(address, "")
	list, _, _ = bytes.Cut(list, []byte("?"))
	var decision Decision
	for more, isList := true, bytes.IndexByte(list, ',') >= 0; more; {
		var name []byte
		name, list, more = bytes.Cut(list, []byte(","))
		kind := listKind
		if isList {
			kind, name = cutActiveMQKind(bytes.Trim(name, " "), listKind)
		}
		next := j.activeMQMember(kind, name)
		if !next.Allowed {
			return next
		}
		if !decision.Allowed {
			decision = next
		}
	}
	return decision
}

func (j *judge) activeMQMember(kind string, name []byte) Decision {
	switch {
	case !isActiveMQName(name):
		return unclear(name, "it has an empty or padded word, a second prefix, or words after >")
	case kind != "":
		return j.dotted(kind, name, ">")
	case j.wantsTopic: // the broker may or may not heed the capability
		return j.dotted(queueMark, name, ">").and(j.dotted(topicMark, name, ">"))
	}
	return j.dotted(queueMark, name, ">")
}

func isActiveMQName(name []byte) bool {
	for word := range bytes.SplitSeq(name, []byte(".")) {
		if len(word) == 0 || word[0] == ' ' || word[len(word)-1] == ' ' {
			return false
		}
	}
	return !bytes.Contains(name, []byte("://")) && !bytes.Contains(name, []byte(">."))
}

func activeMQPatterns(marked string) []string {
	kind, name := cutActiveMQKind([]byte(marked), "")
	if _, partial := wildcardsIn(string(name), ">"); partial || !isActiveMQName(name) || strings.ContainsAny(marked, ",?") {
		return nil
	}
	if kind == "" {
		return append(nodePatterns(queueMark, string(name), ">"), nodePatterns(topicMark, string(name), ">")...)
	}
	return nodePatterns(kind, string(name), ">")
}
