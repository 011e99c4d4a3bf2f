package policy

import (
	"bytes"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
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
	traits:       Traits{JMSUserID: true, IgnoresHostname: true},
	spell:        activeMQSpell,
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
		return unclear(name, "it has an empty word between dots, spaces around a word, a second prefix, or words after >")
	case kind != "":
		return j.activeMQNode(kind, name)
	case j.wantsTopic: // the broker may or may not heed the capability
		return j.activeMQNode(queueMark, name).and(j.activeMQNode(topicMark, name))
	}
	return j.activeMQNode(queueMark, name)
}

func (j *judge) activeMQNode(kind string, name []byte) Decision {
	decision := j.dotted(kind, name, ">")
	switch {
	case !decision.Allowed:
	case j.direction == Send && isActiveMQCommand(name):
		return decision.and(j.feature(Management))
	case j.direction == Receive && kind == queueMark:
		return decision.and(j.activeMQVirtualTopics(strings.Split(string(name), ".")))
	}
	return decision
}

// activeMQVirtualTopics judges the topics whose messages a queue's consumer gets. Unless it is configured
// otherwise, the broker copies those of VirtualTopic.NAME to each queue Consumer.*.VirtualTopic.NAME.
func (j *judge) activeMQVirtualTopics(queue []string) Decision {
	const why = ", a topic that feeds this queue"
	if len(queue) > 2 && queue[0] == "Consumer" && (queue[2] == "*" || queue[2] == ">") {
		// The broker hands over the retained messages of every topic that the rest matches, virtual or not.
		return j.dotted(topicMark, []byte(strings.Join(queue[2:], ".")), ">").because(why)
	}
	topic := "VirtualTopic.>"
	for i, want := range [...]string{"Consumer", "", "VirtualTopic"} {
		if i == len(queue) || want != "" && !slices.Contains([]string{want, "*", ">"}, queue[i]) {
			return Decision{Allowed: true}
		}
		if queue[i] == ">" {
			break
		}
		if i == 2 {
			topic = strings.Join(append([]string{want}, queue[3:]...), ".")
		}
	}
	denials := j.denialsOnly()
	return denials.dotted(topicMark, []byte(topic), ">").because(why)
}

// isActiveMQCommand reports whether the scheduler or the statistics plugin takes a message to this
// name for a command. They look at the start of a name of any kind, and ignore case as Java does.
func isActiveMQCommand(name []byte) bool {
	for _, prefix := range [...]string{"activemq.scheduler.management", "activemq.statistics"} {
		rest := name
		for prefix != "" {
			r, size := utf8.DecodeRune(rest)
			if unicode.ToLower(unicode.ToUpper(r)) != rune(prefix[0]) {
				break
			}
			prefix, rest = prefix[1:], rest[size:]
		}
		if prefix == "" {
			return true
		}
	}
	return false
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

// activeMQSpell gives a queue its prefix, without which a pattern covers the topic too.
func activeMQSpell(node string) string {
	if strings.HasPrefix(node, queueMark) {
		return "queue://" + spell([]byte(node))
	}
	return spell([]byte(node))
}
