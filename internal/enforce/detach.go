package enforce

import (
	"fmt"
	"math"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// A pendingDetach is a detach that the gateway must send the client in the broker's place, with
// an attach before it if the broker never saw the link. It waits for a frame boundary, and for
// the broker's begin or attach that must precede it.
type pendingDetach struct {
	session *session
	link    *link
}

func (a pendingDetach) cost() int { return recordCost + len(a.link.name) }

func (a pendingDetach) ready() bool {
	return a.session.broker != notStarted && a.link.broker != notStarted
}

func (e *Enforcer) queueDetach(s *session, l *link) error {
	a := pendingDetach{s, l}
	e.detaches = append(e.detaches, a)
	e.detachReady.Store(true)
	return e.charge(s, a.cost())
}

// sendDetaches adds the detaches that are ready to the output, which is at a frame boundary.
func (e *Enforcer) sendDetaches() error {
	e.detachReady.Store(false)
	detaches := e.detaches
	e.detaches = nil
	for _, a := range detaches {
		if !a.ready() {
			e.detaches = append(e.detaches, a)
			continue
		}
		_ = e.charge(a.session, -a.cost())
		if a.session.client == ended || a.session.broker == ended {
			continue
		}
		if err := e.sendDetach(a.session, a.link); err != nil {
			return err
		}
	}
	return nil
}

func (e *Enforcer) sendDetach(s *session, l *link) error {
	handle := l.brokerHandle
	switch {
	case l.broker == active:
		l.detachSent = true
		s.detachesSent++
	case !l.hidden: // the broker's own detach came first
		return nil
	default:
		var ok bool
		if handle, ok = s.unusedHandle(); !ok {
			return violation(l.refusal.Condition, l.refusal.Description+"; handle-max leaves no handle with which to refuse the link alone")
		}
		attach := amqp.Attach{Name: l.name, Handle: handle, Role: amqp.Receiver}
		if l.direction == policy.Receive {
			attach.Role, attach.InitialDeliveryCount = amqp.Sender, amqp.Some[uint32](0)
		}
		if err := e.sendToClient(s, attach.Encode()); err != nil {
			return err
		}
	}
	return e.sendToClient(s, amqp.Detach{Handle: handle, Closed: true, Error: l.refusal}.Encode())
}

// unusedHandle returns a handle that the client accepts and the broker is not using. The detach
// follows the attach at once, so the broker is free to use the handle later. Clients may be slow
// to forget a handle, so the highest ones are used in rotation, far from those that brokers choose.
func (s *session) unusedHandle() (uint32, bool) {
	const turns = 1024
	top := min(s.handleMax, math.MaxInt32) // some clients keep handles signed
	turn := s.refusals % min(top/2+1, turns)
	s.refusals++
	for i := range uint32(s.byBroker.maxLen()) + 1 {
		if handle := top - (turn+i)%(top+1); s.byBroker.get(handle) == nil {
			return handle, true
		}
	}
	return 0, false
}

// sendToClient adds one of the gateway's own frames to the output for the client.
func (e *Enforcer) sendToClient(s *session, performative amqp.Value) error {
	if size := amqp.FrameHeaderSize + len(performative); uint64(size) > uint64(e.maxFrameSize) {
		return violation(amqp.FrameSizeTooSmall,
			fmt.Sprintf("refusing a link takes a frame of %d bytes, and the client's max-frame-size is %d", size, e.maxFrameSize))
	}
	e.out.addFrame(s.brokerChannel, performative, nil)
	return nil
}
