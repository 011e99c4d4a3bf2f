package policy

import (
	"bytes"
	"slices"
	"strings"
)

// Artemis is the dialect of ActiveMQ Artemis.
const Artemis Dialect = 2

var artemis = dialectSpec{
	name:         "artemis",
	patterns:     artemisPatterns,
	address:      (*judge).artemis,
	product:      "artemis",
	patternForms: "NAME or ADDRESS::QUEUE with no prefix or options, and # only as a whole word",
	management:   []string{"activemq.management", "activemq.notifications"},
	traits:       Traits{JMSUserID: true},
	link:         (*judge).artemisLink,
	nullSource:   (*judge).artemisNullSource,
}

// joinsArtemisBrokers reports whether a capability makes a link one between
// brokers, whose messages go wherever their own content says.
func joinsArtemisBrokers(capability string) bool {
	return capability == "amq.mirror" || strings.HasPrefix(capability, "AMQ_")
}

func (j *judge) artemisLink(link Link) Decision {
	if slices.ContainsFunc(slices.Concat(link.Capabilities, link.LinkCapabilities), joinsArtemisBrokers) && !j.grant.Allows(Management) {
		return j.feature(Management)
	}
	has := func(capability string) bool { return slices.Contains(link.Capabilities, capability) }
	subscribes := link.Direction == Receive && !link.Dynamic && (link.Durable || has("shared")) && (has("topic") || !has("queue"))
	if !subscribes {
		return Decision{Allowed: true}
	}
	// The client chooses the name of a subscription's queue. If such a queue
	// exists on another address, the broker reads from it or replaces it.
	queue, _, numbered := strings.Cut(link.Name, "|")
	if link.Container != "" && !has("global") {
		queue = link.Container + "." + queue
	}
	if numbered && !has("shared") || strings.Contains(link.Container, "|") || strings.Contains(queue, "::") ||
		len(queue) > maxAddress || !isText([]byte(queue)) {
		return refuse("the container-id and link name " + quote(link.Name) + " make no clear name for a subscription's queue")
	}
	owner := *j
	owner.granted = Decision{}
	decision := owner.named(queueMark, []byte(queue))
	if !decision.Allowed {
		decision.Reason += ", the queue of this subscription"
	}
	return decision
}

func (j *judge) artemis(address []byte) Decision {
	name, queue, qualified := bytes.Cut(address, []byte("::"))
	switch {
	case bytes.Contains(address, []byte("://")):
		return unclear(address, "what a prefix means depends on the broker's acceptor")
	case bytes.IndexByte(address, '?') >= 0:
		return unclear(address, "some versions of Artemis end the name at the question mark")
	case !qualified:
		return j.artemisName(name)
	case len(name) == 0 || len(queue) == 0 || queue[0] == ':' || bytes.Contains(queue, []byte("::")):
		return unclear(address, "it is not one address and one queue")
	}
	pair := append(append(append(append(make([]byte, 0, usualNode), pairMark...), name...), pairMark...), queue...)
	if denial, denied := j.denial(pair); denied {
		return denial
	}
	// The queue may belong to another address, so each needs its own grant, unless a rule names the pair.
	parts := *j
	if id := j.index.allow[j.direction].covering(pair, j.viewer); id != noRule && !bytes.ContainsAny(address, "*#") {
		parts.granted = j.allowedBy(id, pair)
	}
	return parts.artemisName(name).and(parts.artemisName(queue))
}

func (j *judge) artemisName(name []byte) Decision {
	decision := j.dotted(queueMark, name, "#")
	if name[0] == '$' { // the broker's own: mirrors, federation, cluster queues
		return decision.and(j.feature(Management))
	}
	return decision
}

func artemisPatterns(marked string) []string {
	name, queue, qualified := strings.Cut(marked, "::")
	if _, partial := wildcardsIn(name, "#"); partial || name == "" || strings.Contains(marked, "://") || strings.Contains(marked, "?") {
		return nil
	}
	if !qualified {
		return nodePatterns(queueMark, name, "#")
	}
	if queue == "" || strings.Contains(queue, "::") || strings.Contains(queue, "#") {
		return nil
	}
	patterns := nodePatterns(pairMark, name, "#")
	for i := range patterns {
		patterns[i] += pairMark + queue
	}
	return patterns
}
