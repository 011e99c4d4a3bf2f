package enforce

import (
	"fmt"
	"math"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// A pendingReply is a link about which the gateway must send the client something in the broker's
// place. It waits for a frame boundary, and for the broker's begin or attach that must precede it.
type pendingReply struct {
	session *session
	link    *link
}

func (a pendingReply) cost() int { return recordCost + len(a.link.name) }

func (a pendingReply) ready() bool {
	return a.session.broker != notStarted && a.link.broker != notStarted
}

func (e *Enforcer) queueReply(s *session, l *link) error {
	e.replyReady.Store(true)
	if l.queued {
		return nil
	}
	a := pendingReply{s, l}
	e.replies, l.queued = append(e.replies, a), true
	return e.charge(s, a.cost())
}

// sendReplies adds the replies that are ready to the output, which is at a frame boundary.
func (e *Enforcer) sendReplies() error {
	e.replyReady.Store(false)
	replies := e.replies
	e.replies = nil
	for _, a := range replies {
		if !a.ready() {
			e.replies = append(e.replies, a)
			continue
		}
		a.link.queued = false
		_ = e.charge(a.session, -a.cost())
		if a.session.client == ended || a.session.broker == ended {
			continue
		}
		if err := e.sendReply(a.session, a.link); err != nil {
			return err
		}
	}
	return nil
}

func (e *Enforcer) sendReply(s *session, l *link) error {
	if l.hidden && !l.detachSent {
		if err := e.refuseLink(s, l); err != nil {
			return err
		}
	}
	if err := e.sendRejections(s, l); err != nil {
		return err
	}
	if err := e.returnCredit(s, l); err != nil {
		return err
	}
	// The detach comes last, because clients forget the deliveries of a link that is gone.
	if l.refusal == nil || l.detachSent || l.broker != active || l.awaited > 0 {
		return nil
	}
	if l.client == active {
		if err := e.sendToClient(s, s.lastFlow(l).Encode()); err != nil {
			return err
		}
	}
	return e.sendDetach(s, l, l.brokerHandle)
}

// refuseLink answers an attach that the broker never saw.
func (e *Enforcer) refuseLink(s *session, l *link) error {
	handle, ok := s.unusedHandle()
	if !ok {
		return violation(l.refusal.Condition, l.refusal.Description+"; the whole connection is closed, because the client's handle-max leaves no free handle for refusing only the link")
	}
	attach := amqp.Attach{Name: l.name, Handle: handle, Role: amqp.Receiver}
	if l.direction == policy.Receive {
		attach.Role, attach.InitialDeliveryCount = amqp.Sender, amqp.Some[uint32](0)
	}
	if err := e.sendToClient(s, attach.Encode()); err != nil {
		return err
	}
	return e.sendDetach(s, l, handle)
}

func (e *Enforcer) sendDetach(s *session, l *link, handle uint32) error {
	l.detachSent = true
	return e.sendToClient(s, amqp.Detach{Handle: handle, Closed: true, Error: l.refusal}.Encode())
}

// sendRejections settles a link's refused messages.
//
// Some may have crossed the gateway's detach. rhea's session stalls unless those are settled too, while
// go-amqp ends its session if they are. So they wait for the client's detach, and are left out if the client
// has answered the echo in lastFlow, which go-amqp does and rhea does not. A detach from the broker
// leaves messages unsettled, as it would without the gateway.
func (e *Enforcer) sendRejections(s *session, l *link) error {
	if l.detachSent && l.client == active {
		return nil
	}
	wanted := l.detachSent && !l.echoed || !l.detachSent && l.broker == active
	for _, r := range l.rejections {
		_ = e.charge(s, -r.cost())
		if !wanted {
			continue
		}
		disposition := amqp.Disposition{Role: amqp.Receiver, First: r.first, Last: amqp.Some(r.last), Settled: true, State: r.state}
		if err := e.sendToClient(s, disposition.Encode()); err != nil {
			return err
		}
	}
	l.rejections = nil
	return nil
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

func fits(performative amqp.Value, payload []byte, maxFrameSize uint32) bool {
	return uint64(amqp.FrameHeaderSize+len(performative)+len(payload)) <= uint64(maxFrameSize)
}

// sendToClient adds one of the gateway's own frames to the output for the client.
func (e *Enforcer) sendToClient(s *session, performative amqp.Value) error {
	if !fits(performative, nil, e.maxFrameSize) {
		return violation(amqp.FrameSizeTooSmall, fmt.Sprintf("the gateway cannot send its refusal, which needs a frame of %d bytes, because the client's max-frame-size is %d",
			amqp.FrameHeaderSize+len(performative), e.maxFrameSize))
	}
	e.out.addFrame(s.brokerChannel, performative, nil)
	return nil
}

// sendToBroker is sendToClient for the other direction.
func (e *Enforcer) sendToBroker(s *session, performative amqp.Value, payload []byte) error {
	if !fits(performative, payload, e.brokerFrameSize) {
		return violation(amqp.FrameSizeTooSmall, "a frame that the gateway has changed does not fit the broker's max-frame-size")
	}
	e.out.addFrame(s.clientChannel, performative, payload)
	return nil
}
