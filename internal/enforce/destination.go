package enforce

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"slices"

	"github.com/amqp-gw/amqp-gw/policy"
)

// A destination is where messages have gone that chose it themselves. It is kept for a preview to judge, and for its traffic.
type destination struct {
	message policy.Message
	node    string // for the operator
	cost    int
	meter
}

func describe(l *link, message policy.Message) string {
	node := []byte(l.tally.node)
	if message.To != nil {
		node = bytes.Clone(message.To)
	}
	if message.Subject != nil {
		node = append(append(node, " subject "...), message.Subject...)
	}
	for _, key := range message.CC {
		node = append(append(node, " cc "...), key...)
	}
	return clip(string(node))
}

// noteDestination records where the link's current message goes, which is about to pass.
func (e *Enforcer) noteDestination(l *link, message policy.Message, rule string) {
	message, chooses := l.checks[0].Destination(message)
	if !chooses {
		return
	}
	key := appendField(appendField(e.key[:0], message.To), message.Subject)
	for _, cc := range message.CC {
		key = appendField(key, cc)
	}
	if len(key) <= usualKey {
		e.key = key
	}
	if l.delivery.destination = l.destinations[string(key)]; l.delivery.destination != nil {
		return
	}
	// These have an allowance of their own, so that remembering them never closes a connection.
	if cost := destinationCost + 3*len(key) + keyCost*len(message.CC); e.destinations+cost <= maxDestinations {
		d := &destination{message: policy.Message{To: bytes.Clone(message.To), Subject: bytes.Clone(message.Subject)}, node: describe(l, message), cost: cost}
		for _, cc := range message.CC {
			d.message.CC = append(d.message.CC, bytes.Clone(cc))
		}
		if l.destinations == nil {
			l.destinations = map[string]*destination{}
		}
		l.destinations[string(key)], l.delivery.destination = d, d
		e.destinations += cost
	}
	// On ActiveMQ, a capability decides whether a name is a topic's.
	target := l.termini[0]
	hash := maphash.Comparable(seed, [3]uint64{maphash.Bytes(seed, key), maphash.String(seed, target.Address),
		maphash.Comparable(seed, slices.Contains(target.Capabilities, "topic"))})
	if e.rules.logsUse() && e.rules.isNew(hash) {
		use := l.tally.use(Destination)
		use.Node, use.Rule, use.Needs = describe(l, message), rule, e.rules.Dialect.MessageNeeds(target, message)
		e.rules.logOnce(use)
	}
}

// usualKey is the longest key whose buffer is kept for the next message.
const usualKey = 1024

func appendField(key, field []byte) []byte {
	if field == nil {
		return append(key, 0)
	}
	return append(binary.AppendUvarint(key, uint64(len(field))+1), field...)
}

// appendDestinations appends the traffic of the link's destinations since the last sample.
func (l *link) appendDestinations(traffic []Traffic) []Traffic {
	for _, d := range l.destinations {
		if recent := d.sample(); recent != (Count{}) {
			traffic = append(traffic, Traffic{KindSend, d.node, recent})
			l.tally.elsewhere.Add(recent)
		}
	}
	return traffic
}

func (e *Enforcer) forgetDestinations(l *link) {
	for _, traffic := range l.appendDestinations(nil) {
		e.rules.addGone(traffic)
	}
	for _, d := range l.destinations {
		e.destinations -= d.cost
	}
	l.destinations, l.delivery.destination = nil, nil
}
