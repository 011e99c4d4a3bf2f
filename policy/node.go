package policy

import (
	"bytes"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Addresses and patterns are both brought into one form, a node: a mark for its
// kind and then its name, the same for every spelling. Marks are bytes that
// UTF-8 never uses, so no address or user name can forge one.
const (
	queueMark     = "\xf5" // also the only kind, where a dialect has just one
	topicMark     = "\xf6"
	temporaryMark = "\xf7"
	exchangeMark  = "\xf8" // exchange, keyMark, routing key
	keyMark       = "\xf9"
	pairMark      = "\xfa" // pairMark, address, pairMark, queue
	routeMark     = "\xff" // routeMark, exchange, keyMark, routing key, where one address spells both
	wholeMark     = "\xc0" // wholeMark twice, then a node of which a pattern names a key or a queue

	starMark = "\xfb" // in a pattern: *
	userMark = "\xfc" // in a pattern: ${user}

	wordMark  = "\xfd" // in a subscription: any one word
	wordsMark = "\xfe" // in a subscription: one word or more
)

const (
	maxAddress = 4096
	// usualNode is the room on the stack for a node; a longer one goes to the heap.
	usualNode = 256
	// Each wildcard that can stand for no word at all doubles the cases to judge.
	maxOptionalWildcards = 4

	userVariable = "${user}"
	// emptyVariable is RabbitMQ's empty routing key, since a pattern with no key means every key.
	emptyVariable = "${empty}"
)

var (
	markPattern = strings.NewReplacer("*", starMark, userVariable, userMark).Replace
	spellNode   = strings.NewReplacer(queueMark, "", topicMark, "topic://", temporaryMark, "temp-",
		exchangeMark, "/exchange/", keyMark, "/", pairMark, "::", routeMark, "", wordMark, "*", wordsMark, "*").Replace
)

func (p pattern) usesName() bool { return strings.Contains(p.text, userVariable) }

func spell(node []byte) string {
	return spellNode(strings.TrimPrefix(string(node), pairMark))
}

// appendWhole writes the mark twice, since a deny pattern with a leading star also counts without its first mark.
func appendWhole(node, name []byte) []byte {
	return append(append(node, wholeMark+wholeMark...), name...)
}

// deniesPartOf returns a rule that denies a key of the exchange, or a queue of the address, with this name.
func (j *judge) deniesPartOf(name []byte) (rule string, denied bool) {
	id := j.index.deny[j.direction].covering(appendWhole(make([]byte, 0, usualNode), name), j.viewer)
	if id == noRule {
		return "", false
	}
	return j.grant.policy.rules[id].name, true
}

// denialsOnly returns a judge that needs no pattern to allow a node.
func (j *judge) denialsOnly() judge {
	denials := *j
	denials.granted = Decision{Allowed: true}
	return denials
}

// subscriptionName judges the name of a durable or shared subscription. The client chooses it, and
// if a subscription to another node has that name, the broker reads from it or replaces it.
func (j *judge) subscriptionName(link Link) Decision {
	name := subscriptionOf(link)
	if strings.Contains(link.Name, "|") && !slices.Contains(link.Capabilities, "shared") || strings.Contains(link.Container, "|") ||
		strings.Contains(name, "::") || len(name) > maxAddress || !isText([]byte(name)) {
		return unclearSubscription(link)
	}
	owner := *j
	owner.granted = Decision{}
	return owner.named(queueMark, []byte(name)).because(", the queue of this subscription")
}

func subscriptionOf(link Link) string {
	name, _, _ := strings.Cut(link.Name, "|")
	if link.Container == "" || slices.Contains(link.Capabilities, "global") {
		return name
	}
	return link.Container + "." + name
}

func unclearSubscription(link Link) Decision {
	return refuse("the container-id and link name " + quote(link.Name) + " give the subscription's queue a name that the policy cannot check; avoid |, :: and very long names")
}

// because adds to the reason for a refusal.
func (d Decision) because(more string) Decision {
	if !d.Allowed {
		d.Reason += more
	}
	return d
}

// isText refuses control characters, which brokers drop, trim or stop at.
func isText(text []byte) bool {
	for i, c := range text {
		if c < ' ' || c > '~' {
			return utf8.Valid(text[i:]) && !bytes.ContainsFunc(text[i:], unicode.IsControl)
		}
	}
	return true
}

func cutPrefix(text []byte, prefix string) ([]byte, bool) {
	return bytes.CutPrefix(text, []byte(prefix))
}

// expandWildcards returns the cases of a dotted name in which the word "*" is
// one word and the word many is any number, none included. They are written with
// the marks oneMark and manyMark. It returns nil if there would be too many.
func expandWildcards(name, many, oneMark, manyMark string) []string {
	cases := []string{""} // each word is preceded by a dot
	for word := range strings.SplitSeq(name, ".") {
		count := len(cases)
		switch word {
		case "*":
			word = oneMark
		case many:
			if count == 1<<maxOptionalWildcards {
				return nil
			}
			word, cases = manyMark, append(cases, cases...)
		}
		for i := range count {
			cases[i] += "." + word
		}
	}
	for i := range cases {
		cases[i] = strings.TrimPrefix(cases[i], ".")
	}
	return cases
}

// wildcardsIn reports whether a dotted name has a wildcard as a whole word, and inside a word.
func wildcardsIn(name, many string) (whole, partial bool) {
	for word := range strings.SplitSeq(name, ".") {
		if word == "*" || word == many {
			whole = true
		} else if strings.ContainsAny(word, "*"+many) {
			partial = true
		}
	}
	return whole, partial
}

// nodePatterns returns the patterns for a dotted name after prefix, so that the
// broker's own wildcard means in a rule what it means to the broker.
func nodePatterns(prefix, name, many string) []string {
	cases := expandWildcards(name, many, starMark, starMark)
	for i := range cases {
		cases[i] = prefix + cases[i]
	}
	return cases
}
