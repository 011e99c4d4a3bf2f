package watch

import (
	"math"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// An answer is something that the gateway says to the client in the broker's name.
// It waits for a frame boundary, and for the broker's frames that must come before it.
type answer struct {
	kind        answerKind
	session     *session
	link        *link
	first, last uint32 // the deliveries to reject
}

type answerKind uint8

const (
	refuseLink       answerKind = iota // attach with no terminus, then detach
	rejectDeliveries                   // settle deliveries that the broker will never complete
	cutLink                            // detach a link that the broker has attached
)

func (a answer) cost() int { return recordCost + len(a.link.name) }

func (a answer) ready() bool {
	return a.session.broker != awaited && (a.kind != cutLink || a.link.broker != awaited)
}

func (w *Watcher) owe(a answer) error {
	w.owes.Store(true)
	if n := len(w.answers); n > 0 && a.kind == rejectDeliveries {
		if prior := &w.answers[n-1]; prior.kind == a.kind && prior.link == a.link && prior.last+1 == a.first {
			prior.last = a.last
			return nil
		}
	}
	w.answers = append(w.answers, a)
	return w.charge(a.session, a.cost())
}

// sendAnswers adds the answers that are ready to the output, which is at a frame boundary.
func (w *Watcher) sendAnswers() error {
	w.owes.Store(false)
	answers := w.answers
	w.answers = nil
	for _, a := range answers {
		if !a.ready() {
			w.answers = append(w.answers, a)
			continue
		}
		_ = w.charge(a.session, -a.cost())
		if a.session.client == over || a.session.broker == over {
			continue
		}
		if err := w.sendAnswer(a); err != nil {
			return err
		}
	}
	return nil
}

func (w *Watcher) sendAnswer(a answer) error {
	s, l := a.session, a.link
	handle := l.brokerHandle
	switch a.kind {
	case rejectDeliveries:
		return w.tellClient(s, amqp.Disposition{
			Role: amqp.Receiver, First: a.first, Last: amqp.Some(a.last), Settled: true,
			State: amqp.Composite(amqp.CodeRejected, l.refusal.Encode()),
		}.Encode())
	case cutLink:
		if l.broker == over {
			return nil
		}
		l.cut = true
		s.cutLinks++
	case refuseLink:
		var ok bool
		if handle, ok = s.spareHandle(); !ok {
			return violation(l.refusal.Condition, "%s; handle-max leaves no handle with which to refuse the link alone",
				l.refusal.Description)
		}
		attach := amqp.Attach{Name: l.name, Handle: handle, Role: amqp.Receiver}
		if l.direction == policy.Receive {
			attach.Role, attach.InitialDeliveryCount = amqp.Sender, amqp.Some[uint32](0)
		}
		if err := w.tellClient(s, attach.Encode()); err != nil {
			return err
		}
	}
	return w.tellClient(s, amqp.Detach{Handle: handle, Closed: true, Error: l.refusal}.Encode())
}

// spareHandle returns a handle that the client accepts and the broker is not using. It is
// attached and detached in one breath, so the broker is free to use it later. Clients may
// be slow to forget a handle, so these are taken in turn from the top, far from the broker's.
func (s *session) spareHandle() (uint32, bool) {
	const turns = 1024
	top := min(s.handleMax, math.MaxInt32) // some clients keep handles signed
	turn := s.refusals % min(top/2+1, turns)
	s.refusals++
	for i := range uint32(len(s.byBroker)) + 1 {
		if handle := top - (turn+i)%(top+1); s.byBroker[handle] == nil {
			return handle, true
		}
	}
	return 0, false
}

// tellClient adds a frame of the gateway's making to what the client is sent.
func (w *Watcher) tellClient(s *session, performative amqp.Value) error {
	if size := amqp.FrameHeaderSize + len(performative); uint64(size) > uint64(w.maxFrameSize) {
		return violation(amqp.FrameSizeTooSmall,
			"refusing a link takes a frame of %d bytes, and the client's max-frame-size is %d", size, w.maxFrameSize)
	}
	w.out.addFrame(s.brokerChannel, performative, nil)
	return nil
}
