package beep

import (
	"crypto/tls"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/stack"
)

const (
	maxFrame  = 4096     // payload octets that a channel sends in one turn
	maxFlight = 32 << 10 // octets gathered for one write
)

// An outgoing is a message or reply on its way into frames.
type outgoing struct {
	header         // kind and msgno; mime until the first frame has gone
	payload []byte // what is left to send
	begun   bool
	charged int    // to Session.unread
	onSent  func() // runs when the last frame has its place in a write
}

// A sender is the sending half of a channel (RFC 3081, 3.1).
type sender struct {
	queue                        []*outgoing
	sendSeq, sendAck, sendWindow uint32
	inTurn                       bool // listed in Session.turns
	held                         bool // the peer has yet to be told that the channel exists
}

func (s *Session) encode(k kind, m Message) (*outgoing, error) {
	mime, payload, err := s.wire.encodeMessage(m)
	return &outgoing{header: header{kind: k, mime: mime}, payload: payload}, err
}

func (ch *Channel) enqueue(out *outgoing) {
	ch.queue = append(ch.queue, out)
	ch.schedule()
}

// room returns how many octets the peer's window admits. A peer may shrink it below what is in flight.
func (ch *Channel) room() int {
	return int(ch.sendWindow - min(ch.sendSeq-ch.sendAck, ch.sendWindow))
}

func (ch *Channel) canSend() bool {
	return len(ch.queue) > 0 && !ch.held && (ch.room() > 0 || len(ch.queue[0].payload) == 0)
}

// schedule gives the channel a turn if it has something to send and the window for it.
func (ch *Channel) schedule() {
	if !ch.inTurn && ch.canSend() {
		ch.inTurn = true
		ch.s.turns = append(ch.s.turns, ch)
		ch.s.wakeWriter()
	}
}

func (s *Session) wakeWriter() {
	if s.claimWriter() {
		go func() {
			stack.ForRelay()
			s.mu.Lock()
			defer s.mu.Unlock()
			s.write()
		}()
	}
}

// claimWriter reports whether nobody was writing, in which case the caller must see to it that write runs.
func (s *Session) claimWriter() bool {
	if s.writing || s.err != nil {
		return false
	}
	s.writing = true
	return true
}

var flights = sync.Pool{New: func() any { return new([]byte) }}

// write gathers all that can be sent into one write, until nothing can. It gives up the lock for each.
func (s *Session) write() {
	flight := flights.Get().(*[]byte)
	defer flights.Put(flight)
	for s.err == nil {
		if *flight = s.gather((*flight)[:0]); len(*flight) == 0 {
			break
		}
		conn, last := s.conn, s.released
		s.mu.Unlock()
		_, err := conn.Write(*flight)
		clear(*flight) // it may hold a password
		if secure, ok := conn.(*tls.Conn); ok && last && err == nil {
			err = secure.CloseWrite()
		}
		s.mu.Lock()
		if err != nil || last {
			s.end(err)
		}
	}
	s.writing = false
	s.changed.Broadcast()
}

// gather appends SEQ frames first, then a frame from each channel in turn (RFC 3081, 3.1.4).
func (s *Session) gather(b []byte) []byte {
	if s.muted {
		return b
	}
	for _, ch := range s.acks {
		if ch.ackDue = false; !ch.closed && s.upgrade == nil {
			ch.recvAck, ch.recvWindow = ch.recvSeq, fullWindow
			b = appendSEQ(b, ch.number, ch.recvAck, ch.recvWindow)
		}
	}
	s.acks = s.acks[:0]
	for len(s.turns) > 0 && len(b) < maxFlight && !s.muted && !s.released {
		ch := s.turns[0]
		s.turns = s.turns[1:]
		if ch.inTurn = false; ch.canSend() {
			b = ch.appendFrame(b)
			ch.schedule()
		}
	}
	return b
}

func (ch *Channel) appendFrame(b []byte) []byte {
	s, out := ch.s, ch.queue[0]
	size := min(len(out.payload), ch.room(), maxFrame)
	h := out.header
	h.channel, h.seqno, h.size, h.more = ch.number, ch.sendSeq, uint32(size), size < len(out.payload)
	b = append(append(s.wire.appendHeader(b, h), out.payload[:size]...), trailer...)
	out.begun, out.mime, out.payload = true, nil, out.payload[size:]
	ch.sendSeq += h.size
	s.lastUsed = time.Now()

	if !h.more {
		ch.queue = slices.Delete(ch.queue, 0, 1)
		s.unread -= out.charged
		if out.onSent != nil {
			out.onSent()
		}
		s.changed.Broadcast()
	}
	return b
}

// takeSEQ moves a channel's sending window.
func (s *Session) takeSEQ(h header) error {
	ch := s.channels[h.channel]
	if ch == nil {
		if s.wire.closes && h.channel <= s.highest[h.channel%2] {
			return nil // it may have crossed the channel's close
		}
		return violation(fmt.Sprintf("SEQ for channel %d, which does not exist", h.channel))
	}
	if h.seqno-ch.sendAck > ch.sendSeq-ch.sendAck {
		return violation(fmt.Sprintf("SEQ acknowledges octet %d of channel %d, outside %d to %d", h.seqno, ch.number, ch.sendAck, ch.sendSeq))
	}
	ch.sendAck, ch.sendWindow = h.seqno, h.size
	ch.schedule()
	return nil
}
