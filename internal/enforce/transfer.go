package enforce

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// batchFormat is the message-format of Azure's batches: each data section holds a message.
const batchFormat = 0x80013700

// A delivery is the message that a client is sending on a link.
type delivery struct {
	open     bool // more frames will follow
	settled  bool
	scanned  bool // its sections are read
	id       uint32
	format   uint32
	size     uint64
	message  *message // kept from one delivery to the next
	headCost int      // the memory that message retains, as last counted
}

// A transfer is the client's transfer frame in progress.
type transfer struct {
	session  *session
	link     *link // nil once the rest of the frame is to be dropped
	handle   uint32
	withheld []byte // the frame so far, while its message awaits judgement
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
	l := s.byClient.get(t.Handle)
	if l == nil || l.direction != policy.Send {
		return violation(amqp.UnattachedHandle, fmt.Sprintf("a transfer names handle %d, which is not an attached sender", t.Handle))
	}
	if err := e.judgeState(t.State); err != nil {
		return err
	}
	e.transfer = transfer{session: s, link: l, handle: t.Handle}
	if err := e.track(l, &t); err != nil {
		return err
	}
	e.expireDropped(s, l.delivery.id)
	if l.refusal != nil {
		return e.discard()
	}
	if t.Aborted {
		return e.abort(&t)
	}
	l.delivery.size += uint64(len(payload)) + uint64(e.client.left)
	if denial := e.judgeTransfer(l, &t); denial != nil {
		return e.refuseMessage(denial)
	}
	return e.forward(f.plainHeader(), f.body(), payload)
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
func (e *Enforcer) track(l *link, t *amqp.Transfer) error {
	d := &l.delivery
	switch {
	case d.open && (t.DeliveryID.Or(d.id) != d.id || t.MessageFormat.Or(d.format) != d.format):
		return violation(amqp.InvalidField, fmt.Sprintf("a transfer changes the id or format of unfinished delivery %d", d.id))
	case d.open:
		d.settled = d.settled || t.Settled
	case !t.DeliveryID.Set:
		return violation(amqp.InvalidField, "the first transfer of a delivery has no delivery-id")
	case t.DeliveryID == l.abandoned:
		return violation(amqp.InvalidField, fmt.Sprintf("a new delivery has the id of unfinished delivery %d", t.DeliveryID.Value))
	default:
		d.id, d.format, d.settled, d.size = t.DeliveryID.Value, t.MessageFormat.Value, t.Settled, 0
		if d.scanned = len(l.checks) > 0 || e.checksUserID(); d.scanned {
			if d.message == nil {
				d.message = new(message)
			}
			d.message.reset(d.format == batchFormat, e.lastJudged())
		}
	}
	d.open = t.More && !t.Aborted
	return nil
}

// judgeTransfer decides what can be decided without the payload.
func (e *Enforcer) judgeTransfer(l *link, t *amqp.Transfer) *Denial {
	d := &l.delivery
	if denial := e.rules.JudgeSize(l.termini[0].Address, d.size); denial != nil {
		return denial
	}
	switch {
	case !d.scanned && len(l.checks) > 0:
		return l.deny(KindMessage, "the message began before the policy applied, and cannot be judged; send it anew")
	case !d.scanned && e.rules.maxMessageSize() == 0:
	case resumes(t):
		return l.deny(KindMessage, "a resumed delivery cannot be judged, as the broker may hold a part of it; send the message anew")
	case d.scanned && d.format != 0 && d.format != batchFormat:
		return l.deny(KindMessage, fmt.Sprintf("a message of format %#x cannot be judged", d.format))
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
// replace the whole of it. Earlier frames have passed, but with no body in them.
func (e *Enforcer) forward(header, piece, payload []byte) error {
	x := &e.transfer
	d := &x.link.delivery
	frameEnds := e.client.left == 0
	if d.scanned {
		if err := e.scan(payload, frameEnds && !d.open); err != nil {
			return e.refuseMessage(err)
		}
		if !d.message.judged && !frameEnds {
			x.withheld = append(append(x.withheld, header...), piece...)
			return nil
		}
	}
	e.out.add(x.withheld)
	e.out.add(header)
	e.out.add(piece)
	x.withheld, x.link.unfinished = nil, d.open
	return nil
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
	t.More = false
	e.out.addFrame(x.session.clientChannel, t.Encode(), nil)
	x.link.unfinished, x.link = false, nil
	return nil
}

// refuseMessage acts on a *Denial of the current transfer's message: it drops the message
// and closes its link. It returns any other error, which closes the connection.
func (e *Enforcer) refuseMessage(err error) error {
	denial, ok := errors.AsType[*Denial](err)
	if !ok {
		return err
	}
	x := &e.transfer
	s, l := x.session, x.link
	if inner, ok := errors.AsType[batchError](err); ok {
		return e.denyConnection(inner.Denial)
	}
	if err := e.report(denial); err != nil {
		return err
	}
	l.refusal = denial.reason()
	if err := e.discard(); err != nil {
		return err
	}
	return e.queueDetach(s, l)
}

// discard drops the current transfer frame, whose link is refused.
func (e *Enforcer) discard() error {
	x := e.transfer
	e.transfer = transfer{}
	s, l := x.session, x.link
	if l.hidden {
		s.uncredited++
	} else {
		l.discarded++
		e.sendPlaceholder(x)
	}
	if s.uncredited > maxUncredited || l.discarded > maxDiscarded {
		return violation(amqp.TransferLimitExceeded,
			"the client goes on sending on a link that was closed because "+l.refusal.Description)
	}
	return e.noteDropped(s, l.delivery.id)
}

// sendPlaceholder sends the broker a frame with no message in the place of a dropped one, so that both
// peers count the same frames and deliveries and nothing needs renumbering. It always says
// "more", so that even a broker which overlooks an abort never completes the delivery; the
// client's detach then discards it. For RabbitMQ, which does not count deliveries and wants a
// payload, all the frames continue one delivery.
func (e *Enforcer) sendPlaceholder(x transfer) {
	l, d := x.link, &x.link.delivery
	t := amqp.Transfer{Handle: x.handle, More: true, Aborted: !d.open && !e.overlooksAbort}
	if !l.unfinished {
		t.DeliveryID, t.MessageFormat, t.Settled = amqp.Some(d.id), amqp.Some[uint32](0), d.settled
		t.DeliveryTag = binary.BigEndian.AppendUint32([]byte("amqp-gw:"), d.id)
	}
	var payload []byte
	if e.overlooksAbort {
		payload = []byte{0}
	}
	l.unfinished = !t.Aborted
	e.out.addFrame(x.session.clientChannel, t.Encode(), payload)
}
