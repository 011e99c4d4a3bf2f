package enforce

import (
	"bytes"
	"encoding/binary"
	"unicode/utf8"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// Nearly all frames are a whole message that is allowed, or the acceptance of one. The quick path takes a run of
// those and passes it on as one slice. It never refuses or changes anything: at the first frame that is unusual in
// any way it stops, and that frame takes the general path. FuzzQuickPath holds the two to the same results.

// takeRun gives take each whole frame at the start of p until it declines one, and passes on those that it took.
func (e *Enforcer) takeRun(r *reader, p []byte, take func(e *Enforcer, channel uint16, body []byte) bool) (rest []byte) {
	if r.left > 0 || len(r.held) > 0 || e.generalOnly {
		return p
	}
	for rest = p; ; {
		size := amqp.QuickFrame(rest)
		if size == 0 || size > maxHead || !take(e, binary.BigEndian.Uint16(rest[6:]), rest[amqp.FrameHeaderSize:size]) {
			break
		}
		rest = rest[size:]
	}
	e.out.add(p[:len(p)-len(rest)])
	return rest
}

func (e *Enforcer) takeFromClient(channel uint16, body []byte) bool {
	s := e.byClient.get(channel)
	if s == nil || s.endReason != nil {
		return false
	}
	switch amqp.QuickCode(body, 0) {
	case amqp.CodeTransfer:
		t, end := amqp.QuickTransfer(body)
		return end >= 0 && !s.renumbered && e.takeMessage(s, t, body[end:])
	case amqp.CodeDisposition:
		_, _, ok := amqp.QuickAccepted(body)
		return ok
	}
	return false
}

func (e *Enforcer) takeFromBroker(channel uint16, body []byte) bool {
	s := e.byBroker.get(channel)
	if s == nil || len(e.replies) > 0 { // Those may have to go between two frames.
		return false
	}
	switch amqp.QuickCode(body, 0) {
	case amqp.CodeTransfer:
		t, end := amqp.QuickTransfer(body)
		l := s.byBroker.get(t.Handle)
		if end < 0 || l == nil || l.management != nil {
			return false
		}
		s.brokerWindow.nextOutgoingID++
		l.tally.total.Add(Count{1, int64(len(body) - end)})
		return true
	case amqp.CodeDisposition:
		first, last, ok := amqp.QuickAccepted(body)
		return ok && !s.renumbered && e.takeOutcome(s, first, last)
	}
	return false
}

// takeOutcome settles deliveries if they are the session's oldest, and their links go on as usual.
func (e *Enforcer) takeOutcome(s *session, first, last uint32) bool {
	u, run := &s.unsettled, &s.unsettled.run
	count := uint64(last-first) + 1
	entries := u.entries[u.first:]
	if count < uint64(len(entries)) {
		if entries[count].ids[brokerSide]-first <= last-first { // The client has used an id twice.
			return false
		}
		entries = entries[:count]
	}
	for i := range entries {
		if d := &entries[i]; d.ids[brokerSide] != first+uint32(i) || d.link == nil || d.link.refusal != nil {
			return false
		}
	}
	switch ofRun := count - uint64(len(entries)); {
	case ofRun > uint64(run.count):
		return false
	case ofRun == 0 && run.count > 0 && ahead(run.ids[brokerSide], last) <= 0:
		return false
	case ofRun == 0:
	case run.ids[brokerSide] != first+uint32(len(entries)) || run.link.refusal != nil:
		return false
	default:
		run.link.awaited -= int(ofRun)
		run.ids, run.count = [2]uint32{run.ids[0] + uint32(ofRun), run.ids[1] + uint32(ofRun)}, run.count-uint32(ofRun)
	}
	if len(entries) > 0 {
		for i := range entries {
			entries[i].link.awaited--
			entries[i].gone, entries[i].link = true, nil
		}
		u.gone += len(entries)
		u.compact()
	}
	_ = e.charge(s, -deliveryCost*int(count))
	return true
}

// takeMessage does for a message in one frame what clientTransfer would.
func (e *Enforcer) takeMessage(s *session, t amqp.WholeTransfer, payload []byte) bool {
	l, size := s.byClient.get(t.Handle), uint64(len(payload))
	if l == nil || !l.ordinary || l.refusal != nil || l.delivery.open || e.memory+deliveryCost > maxMemory ||
		size > e.rules.largestMessage() {
		return false
	}
	if e.rules.Pace(1, size) > 0 { // The general path asks again, and has the client wait.
		return false
	}
	d := &l.delivery
	if d.destination = nil; (len(l.checks) > 0 || e.checksUserID()) && !e.allowsMessage(l, payload) {
		e.paced = true
		return false
	}
	d.id, d.brokerID, l.unfinished, l.discarded = t.DeliveryID, t.DeliveryID, false, 0
	s.clientWindow.nextOutgoingID++
	l.credit.sent++
	s.useID(t.DeliveryID)
	l.count(size)
	if !t.Settled {
		_ = e.addUnsettled(s, l) // There is room for it.
	}
	return true
}

// A verdict is the last message on a link that the rules allowed, cut down to the exact bytes that they looked
// at. A message with the same bytes in those places is allowed too. It is dropped whenever the link is judged again.
type verdict struct {
	start       []byte    // all that comes before the properties
	last        amqp.Code // the last section in start
	annotations span
	routing     []byte // user-id, to and subject, as they are encoded
	destination *destination
}

// maxVerdict bounds the bytes of a verdict, which are part of what a link counts as.
const maxVerdict = 512

// allowsMessage checks every section of a whole message as message.read does, and has it judged unless the link's verdict holds.
func (e *Enforcer) allowsMessage(l *link, payload []byte) bool {
	var annotations, properties, application span
	var routing []byte
	at, last, known := 0, amqp.Code(0), l.verdict
	if known != nil && bytes.HasPrefix(payload, known.start) {
		at, last, annotations = len(known.start), known.last, known.annotations
	} else {
		known = nil
	}
	start, lastInStart, plainKeys := at, last, true
	for at < len(payload) {
		code, from := amqp.QuickCode(payload, at), at
		if at += 3; code < amqp.CodeHeader || code > amqp.CodeFooter || code <= last && code < amqp.CodeData ||
			payload[at] == describedFormat && code != amqp.CodeValue {
			return false
		}
		switch last = code; {
		case code == amqp.CodeProperties:
			routing, at = skipProperties(payload, at)
			properties = span{uint64(from), uint64(at)}
		case code == amqp.CodeApplicationProperties && e.lastJudged(l) == code:
			plainKeys, at = skipApplicationProperties(payload, at)
			application = span{uint64(from), uint64(at)}
		default:
			at = amqp.Skip(payload, at, 1)
		}
		if at < 0 {
			return false
		}
		if code < amqp.CodeProperties {
			if start, lastInStart, known = at, code, nil; code == amqp.CodeMessageAnnotations {
				annotations = span{uint64(from), uint64(at)}
			}
		}
	}
	if known != nil && plainKeys && bytes.Equal(routing, known.routing) {
		l.delivery.destination = known.destination
		return true
	}

	// Only an audit lets a message pass that must be reported again next time.
	audits := e.rules.audits
	if e.judgeMessage(l, sections{annotations.in(payload), properties.in(payload), application.in(payload)}) != nil {
		return false
	}
	if plainKeys && audits == e.rules.audits && start+len(routing) <= maxVerdict {
		if l.verdict == nil {
			l.verdict = new(verdict)
		}
		kept := append(append(l.verdict.start[:0], payload[:start]...), routing...)
		*l.verdict = verdict{kept[:start], lastInStart, annotations, kept[start:], l.delivery.destination}
	}
	return true
}

// skipProperties returns the fields of a message's properties that are judged, and where the section ends, or -1.
func skipProperties(payload []byte, at int) (routing []byte, end int) {
	first, count, end := amqp.Compound(payload, at)
	if end < 0 || !amqp.Value(payload[at:]).IsList() {
		return nil, -1
	}
	list := payload[:end]
	from := amqp.Skip(list, first, min(count, 1)) // the message-id
	to := amqp.Skip(list, from, min(max(count-1, 0), 3))
	if from < 0 || to < 0 || amqp.Skip(list, to, max(count-4, 0)) != end {
		return nil, -1
	}
	return list[from:to], end
}

// skipApplicationProperties also reports whether all keys are ASCII strings that mean nothing to a broker.
func skipApplicationProperties(payload []byte, at int) (plainKeys bool, end int) {
	const shortString = 0xa1
	next, count, end := amqp.Compound(payload, at)
	if end < 0 || amqp.Value(payload[at:]).IsList() {
		return false, -1
	}
	plainKeys = true
	for entries := payload[:end]; count > 0; count -= 2 {
		key := next
		if next = amqp.Skip(entries, key, 2); next < 0 {
			return false, -1
		}
		plainKeys = plainKeys && entries[key] == shortString && isPlainKey(entries[key+2:key+2+int(entries[key+1])])
	}
	if next != end {
		return false, -1
	}
	return plainKeys, end
}

func isPlainKey(key []byte) bool {
	var bits byte
	for _, b := range key {
		bits |= b
	}
	return bits < utf8.RuneSelf && string(key) != jmsUserID && string(key) != keyProperty && string(key) != otherKeyProperty
}
