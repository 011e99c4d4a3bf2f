package endpoint

import (
	"encoding/binary"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// outgoing is a message on its way to the client.
type outgoing struct {
	link    *link
	id      uint32
	message queued
	sent    int // bytes
}

// pump sends at most one transfer, and reports whether it did.
func (s *session) pump() bool {
	for _, l := range s.links {
		if l.queue != nil && !l.detached && (s.sending == nil || s.sending.link != l) {
			l.offer()
		}
	}
	if s.sending == nil || s.remoteWindow == 0 {
		return false
	}
	s.sendTransfer()
	return true
}

// offer starts the link's next delivery if the session is free for one. If there is none to
// start and the client has asked to drain, it gives up the credit that is left (part 2.6.7).
func (l *link) offer() {
	s := l.session
	if l.credit > 0 && s.sending == nil && s.remoteWindow > 0 && len(s.unsettled) < maxUnsettledSent {
		if message, ok := l.queue.take(); ok {
			l.startSending(message)
			return
		}
	}
	if l.owesDrained && (l.credit == 0 || l.queue.exhausted()) {
		l.deliveryCount += l.credit
		l.credit, l.owesDrained = 0, false
		l.sendFlow()
	}
}

func (l *link) startSending(message queued) {
	s := l.session
	if size := uint64(len(message.payload)); l.maxMessageSize > 0 && size > l.maxMessageSize {
		l.detach(true, amqp.NewError(amqp.MessageSizeExceeded, fmt.Sprintf("the next message has %d bytes, which is more than the link's max-message-size", size)))
		l.queue.putBack(message)
		return
	}
	s.sending = &outgoing{link: l, id: s.nextDeliveryID, message: message}
	s.unsettled[s.sending.id] = s.sending
	s.nextDeliveryID++
	l.deliveryCount++
	l.credit--
}

func (s *session) sendTransfer() {
	o := s.sending
	transfer := amqp.Transfer{
		Handle:        o.link.handle,
		DeliveryID:    amqp.Some(o.id),
		DeliveryTag:   binary.BigEndian.AppendUint32(nil, o.id),
		MessageFormat: amqp.Some[uint32](0),
		Settled:       o.link.presettled,
		More:          true,
	}
	room := int(s.conn.frameSize) - amqp.FrameHeaderSize - len(transfer.Encode())
	rest := o.message.payload[o.sent:]
	part := rest[:min(room, len(rest))]
	transfer.More = len(part) < len(rest)
	s.conn.send(s.channel, transfer.Encode(), part)
	s.nextOutgoingID++
	s.remoteWindow--
	o.sent += len(part)
	if !transfer.More {
		s.sending = nil
		if transfer.Settled {
			s.settle(o.id, false)
		}
	}
}

func (s *session) onDisposition(d amqp.Disposition) {
	state, _, _ := d.State.Described()
	terminal := state >= amqp.CodeAccepted && state <= amqp.CodeModified
	if d.Role == amqp.Sender || (!d.Settled && !terminal) {
		return
	}
	again := state == amqp.CodeReleased || state == amqp.CodeModified
	span := d.Last.Or(d.First) - d.First
	// The client chooses the span, so walk whichever is shorter.
	if uint64(span) < uint64(len(s.unsettled)) {
		for offset := range span + 1 {
			s.settle(d.First+offset, again)
		}
	} else {
		for id := range s.unsettled {
			if id-d.First <= span {
				s.settle(id, again)
			}
		}
	}
	if !d.Settled { // the client settles second
		s.send(amqp.Disposition{Role: amqp.Sender, First: d.First, Last: d.Last, Settled: true, State: d.State}.Encode())
	}
	signal(s.conn.wake)
}

func (s *session) settle(id uint32, again bool) {
	o := s.unsettled[id]
	delete(s.unsettled, id)
	switch {
	case o == nil:
	case again:
		o.link.queue.putBack(o.message)
	default:
		o.link.queue.forget(o.message)
	}
}

// recall puts a link's unsettled messages back in its queue.
func (s *session) recall(l *link) {
	if s.sending != nil && s.sending.link == l {
		s.sending = nil
	}
	for id, o := range s.unsettled {
		if o.link == l {
			s.settle(id, true)
		}
	}
}
