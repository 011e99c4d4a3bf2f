package policy

import (
	"bytes"
	"slices"
	"strings"
)

// Artemis is the dialect of ActiveMQ Artemis.
const Artemis Dialect = 2

// artemisGlobal ends the name of a global subscription's queue.
const artemisGlobal = ":global"

var artemis = dialectSpec{
	name:         "artemis",
	patterns:     artemisPatterns,
	address:      (*judge).artemis,
	product:      "artemis",
	patternForms: "NAME or ADDRESS::QUEUE with no prefix or options, and # only as a whole word",
	management:   []string{"activemq.management", "activemq.notifications"},
	traits:       Traits{JMSUserID: true, GlobalSuffix: artemisGlobal, RecoversFromAbort: true, IgnoresHostname: true},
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
	if link.Direction == Send || link.Dynamic {
		return Decision{Allowed: true}
	}
	// Unless it asks for a topic, a link to an address reads one of the address's anycast queues.
	if rule, denied := j.deniesPartOf([]byte(link.Address)); denied && !has("topic") && !strings.Contains(link.Address, "::") {
		return Decision{Rule: rule, Reason: "the policy denies receiving from a queue of " + quote(link.Address) +
			`, so the source must have the form ADDRESS::QUEUE or the capability "topic"`}
	}
	if subscribes := (link.Durable || has("shared")) && (has("topic") || !has("queue")); !subscribes {
		return Decision{Allowed: true}
	}
	// A grant names the subscription. A deny may name its queue as the broker shows it, too.
	queue := subscriptionOf(link)
	if has("shared") && !link.Durable {
		queue += ":shared-volatile"
	}
	if has("shared") && has("global") {
		queue += artemisGlobal
	}
	decision := j.subscriptionName(link)
	switch denials := j.denialsOnly(); {
	case !decision.Allowed:
		return decision
	case strings.Contains(queue, "::") || strings.HasPrefix(queue, "$"):
		return unclearSubscription(link)
	default:
		return decision.and(denials.named(queueMark, []byte(queue)))
	}
}

func (j *judge) artemis(address []byte) Decision {
	name, queue, qualified := bytes.Cut(address, []byte("::"))
	switch {
	case bytes.Contains(address, []byte("://")):
		return unclear(address, "the meaning of a prefix such as queue:// depends on the broker's acceptor; leave the prefix out")
	case bytes.IndexByte(address, '?') >= 0:
		return unclear(address, "some versions of Artemis end the name at the question mark")
	case !qualified:
		return j.artemisName(name)
	case len(name) == 0 || len(queue) == 0 || queue[0] == ':' || bytes.Contains(queue, []byte("::")):
		return unclear(address, "it has :: but not the form ADDRESS::QUEUE")
	}
	pair := append(append(append(append(make([]byte, 0, usualNode), pairMark...), name...), pairMark...), queue...)
	if denial, denied := j.denial(pair); denied {
		return denial
	}
	// The queue may belong to another address, so each needs its own grant, unless a rule names the pair.
	parts := *j
	if !bytes.ContainsAny(address, "*#") {
		if id := j.granting(pair); id != noRule {
			parts.granted = j.allowedBy(id, pair)
		}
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
	if name == starMark || name == "#" { // It says nothing of the queue's address.
		return patterns
	}
	for _, address := range nodePatterns("", name, "#") {
		patterns = append(patterns, string(appendWhole(nil, []byte(address))))
	}
	return patterns
}
