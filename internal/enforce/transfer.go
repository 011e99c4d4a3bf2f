package enforce

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// batchFormat is the message-format of Azure's batches: each data section holds a message.
const batchFormat = 0x80013700

// A delivery is the message that a client is sending on a link.
type delivery struct {
	open         bool // more frames will follow
	aborted      bool // by the client
	settled      bool
	scanned      bool // its sections are read
	control      bool // it is for a transaction coordinator
	passed       bool // the broker has been sent a frame of it
	transacted   bool
	counted      bool // in the link's tally
	audited      bool // an audit has let its size or its form pass
	id, brokerID uint32
	format       uint32
	size         uint64
	message      *message // kept from one delivery to the next
	headCost     int      // the memory that message retains, as last counted

	destination *destination // if it chose one

	transaction []byte // its txn-id, if it is transacted
	body        []byte // the message so far, if it is for a coordinator
	refusal     *amqp.Error
}

// A transfer is the client's transfer frame in progress.
type transfer struct {
	session      *session
	link         *link      // nil once the rest of the frame is to be dropped
	performative amqp.Value // as the broker is to get it; kept only for a coordinator
	withheld     []byte     // the frame so far, while its message awaits judgement
}

// clientTransfer acts on the start of a transfer frame.
func (e *Enforcer) clientTransfer(f frame) error {
	performative, payload, err := f.split()
	if err != nil {
		return err
	}
	t, err := amqp.DecodeTransfer(performative)
	if err == nil && t.State != nil { // the only field that can hold an array
		err = checkEncoding(t.State)
	}
	if err != nil {
		return err
	}
	s, err := e.clientSession(f.Channel)
	if err != nil {
		return err
	}
	l := s.sender(t.Handle)
	if l == nil {
		return violation(amqp.UnattachedHandle, fmt.Sprintf("a transfer names handle %d, which is not an attached sender", t.Handle))
	}
	if err := e.judgeState(t.State); err != nil {
		return err
	}
	size := uint64(len(payload)) + uint64(e.client.left)
	if err := e.pace(l, size); err != nil {
		return err
	}
	e.transfer = transfer{session: s, link: l}
	if err := e.track(s, l, &t); err != nil {
		return err
	}
	d := &l.delivery
	if d.refusal != nil || l.refusal != nil && !d.passed {
		return e.discard()
	}
	if t.Aborted {
		return e.abort(&t)
	}
	d.size += size
	if denial := e.judgeTransfer(l, &t); denial != nil {
		return e.refuseMessage(denial)
	}
	header, piece := f.plainHeader(), f.body()
	if t.DeliveryID.Set && d.brokerID != d.id {
		if header, performative, err = e.renumber(f, performative, d.brokerID); err != nil {
			return err
		}
		piece = payload
	}
	if d.control {
		e.transfer.performative = bytes.Clone(performative)
	}
	return e.forward(header, piece, payload)
}

// pace returns errPaused if a frame with so much payload must wait. It waits as a whole,
// because the broker can be sent heartbeats only between frames.
func (e *Enforcer) pace(l *link, size uint64) error {
	if e.paced || l.management != nil || l.termini[0].Coordinator {
		e.paced = false
		return nil
	}
	messages := 1
	if l.delivery.open {
		messages = 0
	}
	if e.out.Wait = e.rules.Pace(messages, size); e.out.Wait > 0 {
		return errPaused
	}
	return nil
}

// renumber returns a transfer frame up to its payload, and its performative, with another delivery id.
func (e *Enforcer) renumber(f frame, old amqp.Value, id uint32) (start []byte, performative amqp.Value, err error) {
	const deliveryIDField = 1
	if performative, err = old.WithField(deliveryIDField, amqp.Uint(id)); err != nil {
		return nil, nil, err
	}
	// A lower id takes no more room, except just after the client's ids have wrapped around.
	size := uint64(amqp.FrameHeaderSize+len(performative)) + uint64(f.Size-f.BodyOffset) - uint64(len(old))
	if size > uint64(max(f.Size, e.brokerFrameSize)) {
		return nil, nil, violation(amqp.FrameSizeTooSmall, "a transfer does not fit the broker's max-frame-size after the gateway has changed its delivery-id; send smaller frames")
	}
	start = amqp.AppendFrame(nil, amqp.FrameAMQP, f.Channel, performative, nil)
	binary.BigEndian.PutUint32(start, uint32(size))
	return start, performative, nil
}

// clientPayload acts on more of a transfer frame's payload.
func (e *Enforcer) clientPayload(p []byte) error {
	if e.transfer.link == nil {
		return nil
	}
	return e.forward(nil, p, p)
}

// track follows where deliveries begin and end. Some brokers tell that from the delivery-id
// and not from the more flag, so it refuses a transfer in which the two disagree.
func (e *Enforcer) track(s *session, l *link, t *amqp.Transfer) error {
	d := &l.delivery
	switch {
	case d.open && (t.DeliveryID.Or(d.id) != d.id || t.MessageFormat.Or(d.format) != d.format):
		return violation(amqp.InvalidField, fmt.Sprintf("a transfer changes the delivery-id or message-format of unfinished delivery %d; all frames of a message must agree on both", d.id))
	case d.open:
		d.settled = d.settled || t.Settled
	case !t.DeliveryID.Set:
		return violation(amqp.InvalidField, "the first transfer of a delivery has no delivery-id")
	case l.refusal == nil && amqp.Some(s.brokerID(t.DeliveryID.Value)) == l.abandoned:
		return violation(amqp.InvalidField, fmt.Sprintf("a new message reuses delivery-id %d, which belongs to a partly sent message on an earlier link of the same name; use a new delivery-id or link name", t.DeliveryID.Value))
	default:
		d.id, d.format, d.settled, d.size = t.DeliveryID.Value, t.MessageFormat.Value, t.Settled, 0
		d.control, d.passed, d.transacted, d.body, d.refusal = l.isCoordinator(), false, false, d.body[:0], nil
		d.audited, d.destination, d.counted = false, nil, false
		if l.refusal != nil {
			break
		}
		d.brokerID, l.discarded = s.brokerID(d.id), 0
		if d.scanned = len(l.checks) > 0 || e.checksUserID() && l.management == nil; d.scanned {
			if d.message == nil {
				d.message = new(message)
			}
			d.message.reset(d.format == batchFormat, e.lastJudged(l))
		}
	}
	d.open, d.aborted = t.More && !t.Aborted, t.Aborted
	s.clientWindow.nextOutgoingID++
	if !d.open {
		l.credit.sent++
	}
	return e.trackTransaction(d, t.State)
}

// judgeTransfer decides what can be decided without the payload.
func (e *Enforcer) judgeTransfer(l *link, t *amqp.Transfer) *Denial {
	if l.management != nil { // judgeRequest has seen it whole.
		return nil
	}
	d := &l.delivery
	size, form := e.rules.JudgeSize(l.termini[0].Address, d.size), e.judgeForm(l, t)
	denial := cmp.Or(size, form)
	switch {
	case denial == nil || e.rules.Mode == Enforcing:
		return denial
	case form != nil && d.scanned && e.checksUserID(): // It could hide a user-id.
		return form
	case !d.audited:
		e.rules.Refuses(denial)
	}
	if form != nil && d.scanned {
		e.noteUnjudged(l, form)
	}
	d.audited, d.scanned = true, d.scanned && form == nil
	return nil
}

// judgeForm refuses a delivery that the gateway must read or measure, and cannot.
func (e *Enforcer) judgeForm(l *link, t *amqp.Transfer) *Denial {
	switch d := &l.delivery; {
	case !d.scanned && len(l.checks) > 0:
		return l.deny(KindMessage, "the message cannot be checked, because it was partly sent before the policy took effect; send it again")
	case !d.scanned && (e.rules.Grant == nil || e.rules.Grant.MaxMessageSize() == 0):
	case resumes(t):
		return l.deny(KindMessage, "a resumed delivery cannot be checked, because the broker may already hold a part of it; send it again as a new message")
	case d.scanned && d.format != 0 && d.format != batchFormat:
		return l.deny(KindMessage, fmt.Sprintf("a message of format %#x cannot be checked, because the gateway does not know that message-format", d.format))
	}
	return nil
}

// resumes reports whether a transfer resumes a delivery, in which case its payload
// need not follow the bytes that the gateway has seen (part 3.4.6).
func resumes(t *amqp.Transfer) bool {
	if t.Resume || t.State == nil {
		return t.Resume
	}
	code, _, _ := t.State.Described()
	return code == amqp.CodeReceived
}

// forward reads payload, which is the end of piece, and then passes on that piece of a transfer frame.
// A frame is withheld until its message is judged or the frame ends, so a refusal can always
// drop the whole of it. Earlier frames have passed, but with no body in them.
func (e *Enforcer) forward(header, piece, payload []byte) error {
	x := &e.transfer
	d := &x.link.delivery
	frameEnds := e.client.left == 0
	if d.scanned {
		if err := e.scan(payload, frameEnds && !d.open); err != nil {
			return e.refuseMessage(err)
		}
	}
	if d.control {
		return e.forwardControl(payload)
	}
	if d.scanned && !d.message.judged && !frameEnds {
		x.withheld = append(append(x.withheld, header...), piece...)
		return nil
	}
	if err := e.notePassed(); err != nil {
		return err
	}
	e.out.add(x.withheld)
	e.out.add(header)
	e.out.add(piece)
	x.withheld = nil
	return nil
}

// notePassed records that the current transfer frame goes to the broker.
func (e *Enforcer) notePassed() error {
	s, l := e.transfer.session, e.transfer.link
	d := &l.delivery
	first := !d.passed
	d.passed, l.unfinished = true, d.open
	if first {
		s.useID(d.brokerID)
	}
	if !d.open && !d.aborted && !d.counted {
		d.counted = true
		l.count(d.size)
	}
	switch settled := d.settled || d.aborted; {
	case first && !settled:
		return e.addUnsettled(s, l)
	case !first && settled:
		return e.dropUnsettled(s, l)
	}
	return nil
}

// count counts a whole message from the client.
func (l *link) count(size uint64) {
	if l.tally.Count(size); l.delivery.destination != nil {
		l.delivery.destination.total.Add(Count{1, int64(size)})
	}
}

// scan reads more of the current transfer's message.
func (e *Enforcer) scan(payload []byte, last bool) error {
	x := &e.transfer
	d := &x.link.delivery
	err := d.message.read(payload, e.judgeCurrent)
	if err == nil && last {
		err = d.message.end(e.judgeCurrent)
	}
	if grown := d.message.retained() - d.headCost; err == nil && grown != 0 {
		d.headCost += grown
		err = e.chargeLink(x.session, x.link, grown)
	}
	return err
}

func (e *Enforcer) judgeCurrent(head sections) error {
	return e.judgeMessage(e.transfer.link, head)
}

// abort passes on the abort of a delivery. RabbitMQ 3 overlooks the flag: it would add the
// payload, go by "more", and publish what it has. So the frame loses both, and what the
// broker has is judged as if it were the whole message.
func (e *Enforcer) abort(t *amqp.Transfer) error {
	x := &e.transfer
	if d := &x.link.delivery; d.scanned {
		if err := d.message.judge(nil, e.judgeCurrent); err != nil {
			return e.refuseMessage(err)
		}
	}
	if t.More = false; t.DeliveryID.Set {
		t.DeliveryID.Value = x.link.delivery.brokerID
	}
	e.out.addFrame(x.session.clientChannel, t.Encode(), nil)
	err := e.notePassed()
	x.link = nil
	return err
}
