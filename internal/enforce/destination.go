package enforce

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"

	"github.com/amqp-gw/amqp-gw/policy"
)

// A destination is where messages have gone that chose it themselves. It is kept for a preview to judge, and for its traffic.
type destination struct {
	message policy.Message
	meter
}

func (d *destination) node(l *link) string {
	node := l.tally.node
	if d.message.To != nil {
		node = string(d.message.To)
	}
	if d.message.Subject != nil {
		node += " subject " + string(d.message.Subject)
	}
	for _, key := range d.message.CC {
		node += " cc " + string(key)
	}
	return clip(node)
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
	d := &destination{message: policy.Message{To: bytes.Clone(message.To), Subject: bytes.Clone(message.Subject)}}
	for _, cc := range message.CC {
		d.message.CC = append(d.message.CC, bytes.Clone(cc))
	}
	// These have an allowance of their own, so that remembering them never closes a connection.
	if cost := destinationCost + 2*len(key); e.destinations+cost <= maxDestinations {
		if l.destinations == nil {
			l.destinations = map[string]*destination{}
		}
		l.destinations[string(key)], l.delivery.destination = d, d
		e.destinations += cost
	}
	if e.rules.logsUse() && e.rules.isNew(maphash.String(seed, l.termini[0].Address)^maphash.Bytes(seed, key)) {
		use := l.tally.use(Destination)
		use.Node, use.Rule, use.Needs = d.node(l), rule, e.rules.Dialect.MessageNeeds(l.termini[0], message)
		e.rules.Report.Used(use)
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
			traffic = append(traffic, Traffic{KindSend, d.node(l), recent})
			l.tally.elsewhere.Add(recent)
		}
	}
	return traffic
}

func (e *Enforcer) forgetDestinations(l *link) {
	for _, traffic := range l.appendDestinations(nil) {
		e.rules.addGone(traffic)
	}
	for key := range l.destinations {
		e.destinations -= destinationCost + 2*len(key)
	}
	l.destinations, l.delivery.destination = nil, nil
}
