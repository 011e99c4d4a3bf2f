package enforce

import (
	"bytes"
	"errors"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// A rejection is a run of refused deliveries with one reason.
type rejection struct {
	first, last uint32
	state       amqp.Value
}

func (r rejection) cost() int { return deliveryCost + len(r.state) }

// refuseMessage acts on a *Denial of the current transfer's message.
// It returns any other error, which closes the connection.
func (e *Enforcer) refuseMessage(err error) error {
	denial, ok := errors.AsType[*Denial](err)
	if !ok {
		return err
	}
	if inner, ok := errors.AsType[batchError](err); ok {
		return e.denyConnection(inner.Denial)
	}
	e.reportMessage(denial)
	s, l := e.transfer.session, e.transfer.link
	d := &l.delivery
	if d.refusal = denial.reason(); !d.passed {
		return e.discard()
	}

	// The broker holds the start of the message.
	if err := e.dropUnsettled(s, l); err != nil {
		return err
	}
	if e.overlooksAbort { // Only the client's detach will rid the broker of it.
		return e.discard()
	}
	// With "more", even a broker that overlooks the abort cannot take the message for complete.
	e.out.addFrame(s.clientChannel, amqp.Transfer{Handle: l.clientHandle, More: true, Aborted: true}.Encode(), nil)
	if l.unfinished = false; e.recoversFromAbort {
		e.out.addFrame(s.clientChannel, s.flowAfterAbort(l).Encode(), nil)
	}
	return e.noteRefused()
}

// discard drops the current transfer frame, whose message or link is refused.
func (e *Enforcer) discard() error {
	s, l := e.transfer.session, e.transfer.link
	s.dropped++
	if l.discarded++; l.hidden {
		s.uncredited++
	}
	if s.uncredited > maxUncredited || l.discarded > maxDiscarded {
		return violation(amqp.TransferLimitExceeded, "the connection is closed because the client kept sending after a refusal: "+l.reason().Description)
	}
	e.keepAlive()
	return e.noteRefused()
}

// reason returns why the link's current delivery is refused.
func (l *link) reason() *amqp.Error {
	switch {
	case l.delivery.refusal != nil:
		return l.delivery.refusal
	case l.hidden:
		return l.refusal
	}
	return amqp.NewError(amqp.DetachForced, "the link is closed because of an earlier message: "+l.refusal.Description)
}

// noteRefused does what follows from each frame of a refused delivery. After the last one,
// the client is told: by a rejection, by closing the link, or both.
func (e *Enforcer) noteRefused() error {
	s, l := e.transfer.session, e.transfer.link
	d := &l.delivery
	e.transfer = transfer{}
	s.startRenumbering(d.id)
	l.credit.owed = true
	err := e.queueReply(s, l)
	if err == nil && d.transacted {
		err = e.failTransaction(d.transaction, l.reason().Description)
	}
	if err != nil || d.open {
		return err
	}
	if !d.passed {
		l.credit.dropped++
	}
	if d.passed && !e.recoversFromAbort || d.settled && !d.aborted {
		err = e.closeLink(s, l, d.refusal)
	}
	if err != nil || d.settled || d.aborted {
		return err
	}
	return e.reject(s, l)
}

// closeLink refuses all further messages on a link. The detach follows the outcomes of earlier ones.
func (e *Enforcer) closeLink(s *session, l *link, reason *amqp.Error) error {
	if l.refusal == nil {
		l.refusal = reason
	}
	return e.queueReply(s, l)
}

// reject queues the outcome of the link's current delivery.
func (e *Enforcer) reject(s *session, l *link) error {
	d := &l.delivery
	r := rejection{d.id, d.id, e.rejected(l.reason())}
	if d.transacted { // part 4.4.1
		r.state = amqp.Composite(amqp.CodeTransactionalState, amqp.Binary(d.transaction), r.state)
	}
	// A run does not wrap around, because several clients would then find it empty.
	if n := len(l.rejections); n > 0 && d.id != 0 && l.rejections[n-1].last == d.id-1 && bytes.Equal(l.rejections[n-1].state, r.state) {
		l.rejections[n-1].last = d.id
		return nil
	}
	l.rejections = append(l.rejections, r)
	return e.charge(s, r.cost())
}

// rejected returns that outcome, with a description that leaves room for the rest of a disposition.
func (e *Enforcer) rejected(reason *amqp.Error) amqp.Value {
	const short = amqp.MinMaxFrameSize / 2
	if e.maxFrameSize < 2*amqp.MinMaxFrameSize && len(reason.Description) > short {
		reason = amqp.NewError(reason.Condition, reason.Description[:short]+"...")
	}
	return amqp.Composite(amqp.CodeRejected, reason.Encode())
}
