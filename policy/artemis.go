package policy

import (
	"bytes"
	"strings"
)

// joinsArtemisBrokers reports whether a capability makes a link one between
// brokers, whose messages go wherever their own content says.
func joinsArtemisBrokers(capability string) bool {
	return capability == "amq.mirror" || strings.HasPrefix(capability, "AMQ_")
}

func (j *judge) artemis(address []byte) Decision {
	name, queue, qualified := bytes.Cut(address, []byte("::"))
	switch {
	case bytes.Contains(address, []byte("://")):
		return unclear(address, "what a prefix means depends on the broker's acceptor")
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
	if _, partial := wildcardsIn([]byte(name), "#"); partial || name == "" || strings.Contains(marked, "://") {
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
