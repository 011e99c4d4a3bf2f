package enforce

import (
	"fmt"
	"math"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// An answer is a detach that the gateway owes the client in the broker's name, with an
// attach before it if the link is hidden. It waits for a frame boundary, and for the
// broker's begin or attach that must precede it.
type answer struct {
	session *session
	link    *link
}

func (a answer) cost() int { return recordCost + len(a.link.name) }

func (a answer) ready() bool { return a.session.broker != awaited && a.link.broker != awaited }

func (w *Watcher) owe(s *session, l *link) error {
	a := answer{s, l}
	w.answers = append(w.answers, a)
	w.owes.Store(true)
	return w.charge(s, a.cost())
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
		if err := w.sendAnswer(a.session, a.link); err != nil {
			return err
		}
	}
	return nil
}

func (w *Watcher) sendAnswer(s *session, l *link) error {
	handle := l.brokerHandle
	switch {
	case l.broker == active:
		l.cut = true
		s.cutLinks++
	case !l.hidden: // the broker's own detach came first
		return nil
	default:
		var ok bool
		if handle, ok = s.spareHandle(); !ok {
			return violation(l.refusal.Condition, l.refusal.Description+"; handle-max leaves no handle with which to refuse the link alone")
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
	for i := range uint32(s.byBroker.most()) + 1 {
		if handle := top - (turn+i)%(top+1); s.byBroker.get(handle) == nil {
			return handle, true
		}
	}
	return 0, false
}

// tellClient adds a frame of the gateway's making to what the client is sent.
func (w *Watcher) tellClient(s *session, performative amqp.Value) error {
	if size := amqp.FrameHeaderSize + len(performative); uint64(size) > uint64(w.maxFrameSize) {
		return violation(amqp.FrameSizeTooSmall,
			fmt.Sprintf("refusing a link takes a frame of %d bytes, and the client's max-frame-size is %d", size, w.maxFrameSize))
	}
	w.out.addFrame(s.brokerChannel, performative, nil)
	return nil
}
