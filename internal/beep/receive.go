package beep

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

const (
	initialWindow = 4096 // RFC 3081, 3.1.1
	fullWindow    = 64 << 10
)

// A receiver is the receiving half of a channel.
type receiver struct {
	recvSeq, recvAck, recvWindow uint32
	ackDue                       bool // listed in Session.acks

	// Of the previous frame:
	lastKind  kind
	lastMsgno uint32
	lastMore  bool
}

// offerWindow queues a SEQ once half the window is used, unless our side is behind with what it has.
func (ch *Channel) offerWindow() {
	// Messages waiting for the handler hold the window shut only if no reply must get past them.
	behind := len(ch.inbox) > 1 && len(ch.calls) == 0
	if ch.ackDue || ch.closed || behind || ch.recvSeq-ch.recvAck < ch.recvWindow/2 {
		return
	}
	ch.ackDue = true
	ch.s.acks = append(ch.s.acks, ch)
	ch.s.wakeWriter()
}

// readFrame reads and acts on one frame, or on a TLS handshake where one is due.
func (s *Session) readFrame() error {
	first, err := s.r.Peek(1)
	if err != nil {
		return err
	}
	if s.handshakeComes(first[0]) {
		return s.negotiateTLS()
	}
	h, err := s.wire.readHeader(s.r)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if h.kind == kindSEQ {
		return cmp.Or(s.err, s.takeSEQ(h))
	}
	if _, err := s.admit(h); err != nil {
		return err
	}
	s.mu.Unlock()
	payload, err := readPayload(s.r, h.size)
	s.mu.Lock()
	if err != nil {
		return err
	}
	ch, err := s.admit(h) // again, for what changed while the payload came
	if err != nil {
		return err
	}
	ch.recvSeq += h.size
	ch.lastKind, ch.lastMsgno, ch.lastMore = h.kind, h.msgno, h.more
	if h.size > 0 || !h.more {
		s.lastUsed = time.Now()
	}
	if h.kind == kindMSG {
		ch.takeMessage(h, payload)
	} else if err := ch.takeReply(h, payload); err != nil {
		return err
	}
	ch.offerWindow()
	if !h.more {
		s.changed.Broadcast()
	}
	if s.upgrade == nil || !s.upgrade.client {
		return nil
	}
	s.mu.Unlock()
	defer s.mu.Lock()
	return s.negotiateTLS()
}

// admit finds a data frame's channel and applies the rules for poorly-formed frames that need the
// session's state (RFC 3080, 2.2.1.1).
func (s *Session) admit(h header) (*Channel, error) {
	id := s.wire.exchangeID(h.channel, h.msgno)
	ch := s.channels[h.channel]
	if call := s.calls[id]; h.kind != kindMSG && call != nil {
		ch = call.ch
	}
	switch {
	case s.err != nil:
		return nil, s.err
	case s.upgrade != nil:
		return nil, violation("a frame in the clear after the ready element")
	case ch == nil || ch.held:
		return nil, violation(fmt.Sprintf("a frame for channel %d, which does not exist", h.channel))
	case ch.lastMore && !s.wire.serials && (h.msgno != ch.lastMsgno || h.kind != ch.lastKind):
		return nil, violation(fmt.Sprintf("%s %d interrupts %s %d on channel %d", h.kind, h.msgno, ch.lastKind, ch.lastMsgno, ch.number))
	}
	var err error
	if h.kind == kindMSG {
		err = s.admitMessage(ch, h, s.requests[id])
	} else {
		err = s.admitReply(ch, h, s.calls[id])
	}
	switch room := ch.recvWindow - (ch.recvSeq - ch.recvAck); {
	case err != nil:
		return nil, err
	case h.seqno != ch.recvSeq:
		return nil, violation(fmt.Sprintf("sequence number %d on channel %d, where %d was due", h.seqno, ch.number, ch.recvSeq))
	case h.size > room:
		return nil, violation(fmt.Sprintf("a frame of %d octets on channel %d, whose window has room for %d", h.size, ch.number, room))
	}
	return ch, nil
}

func (s *Session) admitMessage(ch *Channel, h header, req *Request) error {
	switch {
	case !s.greeted():
		return violation("a message before the greeting")
	case req == nil && len(s.requests) >= s.limits().MaxPending:
		return fmt.Errorf("%w: the peer has more than %d messages awaiting a reply", ErrLimit, s.limits().MaxPending)
	case req != nil && req.received:
		return violation(fmt.Sprintf("message number %d is used again before its reply", h.msgno))
	case req != nil && req.Channel != ch:
		return violation(fmt.Sprintf("message %d moves from channel %d to %d", h.msgno, req.Channel.number, ch.number))
	}
	return nil
}

func (s *Session) admitReply(ch *Channel, h header, c *Call) error {
	switch {
	case c == nil || !c.sent && !c.out.begun:
		return violation(fmt.Sprintf("%s for message %d, which awaits no reply", h.kind, h.msgno))
	case c != ch.calls[0]:
		return violation(fmt.Sprintf("the reply to message %d overtakes that to %d", h.msgno, ch.calls[0].msgno))
	case !c.sent && h.kind != kindERR:
		return violation(fmt.Sprintf("%s for message %d, which is not yet sent in full", h.kind, h.msgno))
	case c.kind != "" && c.kind != h.kind && (c.kind != kindANS || h.kind != kindNUL):
		return violation(fmt.Sprintf("the reply to message %d changes from %s to %s", h.msgno, c.kind, h.kind))
	case h.kind == kindNUL && len(c.unfinished) > 0:
		return violation(fmt.Sprintf("NUL for message %d before its answers are complete", h.msgno))
	case ch.control && h.kind != kindRPY && h.kind != kindERR:
		return violation(fmt.Sprintf("%s on channel %d, which has no one-to-many exchanges", h.kind, ch.number))
	case !c.unfinished[h.ansno] && len(c.unfinished) >= maxAnswers:
		return fmt.Errorf("%w: the peer interleaves more than %d answers", ErrLimit, maxAnswers)
	}
	return nil
}

// An assembly gathers the frames of one message or reply into a MIME entity.
type assembly struct {
	entity     []byte
	diagnostic string
	charged    int // to Session.buffered; 0 before the first frame
}

func (ch *Channel) maxMessage() int {
	if ch.control {
		return maxControlMessage
	}
	return ch.s.cfg.Limits.MaxMessage
}

// grow adds a frame to a, or refuses it if that would pass a limit.
func (s *Session) grow(a *assembly, h header, payload []byte, limit int) *Error {
	cost := len(payload)
	if a.charged == 0 {
		if h.mime != nil {
			payload = slices.Concat(h.mime, payload)
		}
		a.diagnostic = h.diagnostic
		cost = len(payload) + len(h.diagnostic) + messageOverhead
	}
	if len(a.entity)+len(payload) > limit {
		return refusal(CodeFailed, fmt.Sprintf("the message is larger than the limit of %d octets", limit))
	}
	if s.buffered+cost > s.cfg.Limits.MaxBuffered {
		return refusal(CodeBusy, fmt.Sprintf("more than %d octets await processing in this session", s.cfg.Limits.MaxBuffered))
	}
	if a.entity == nil {
		a.entity = payload
	} else {
		a.entity = append(a.entity, payload...)
	}
	a.charged += cost
	s.buffered += cost
	return nil
}

func (s *Session) discard(a *assembly) {
	s.buffered -= a.charged
	*a = assembly{}
}

func (ch *Channel) takeMessage(h header, payload []byte) {
	s := ch.s
	id := s.wire.exchangeID(ch.number, h.msgno)
	req := s.requests[id]
	if req == nil {
		req = &Request{Session: s, Channel: ch, msgno: h.msgno}
		s.requests[id] = req
		ch.requests++
	}
	req.received = !h.more
	if req.refused != nil { // the rest of a message refused early is ignored (RFC 3080, 2.6.3)
		if req.received && req.replied {
			req.forget()
		}
		return
	}
	if req.refused = s.grow(&req.assembly, h, payload, ch.maxMessage()); req.refused != nil {
		s.discard(&req.assembly)
	}
	if req.received || req.refused != nil {
		if ch.inbox = append(ch.inbox, req); len(ch.inbox) == 1 {
			s.spawn(req.serve)
		}
	}
}

func (ch *Channel) takeReply(h header, payload []byte) error {
	s, c := ch.s, ch.calls[0]
	if c.kind != kindANS {
		c.kind = h.kind
	}
	if !c.sent { // refused early: an empty frame ends the message (RFC 3080, 2.6.3)
		c.out.payload = nil
		ch.schedule()
	}
	if h.kind == kindANS || h.kind == kindNUL {
		c.skipAnswer(h)
	} else if err := c.assemble(h, payload); err != nil {
		if ch.number == 0 {
			return err
		}
		c.abandon(err)
	}
	if h.more || h.kind == kindANS {
		return nil
	}
	c.finished = true
	ch.calls = slices.Delete(ch.calls, 0, 1)
	delete(s.calls, s.wire.exchangeID(ch.number, c.msgno))
	if c.onReply != nil {
		return c.onReply(c)
	}
	return nil
}

// skipAnswer fails the call, since none of our profiles has one-to-many replies. The frames are
// still held to the rules, and the session goes on.
func (c *Call) skipAnswer(h header) {
	if c.unfinished == nil {
		c.unfinished = map[uint32]bool{}
		c.abandon(fmt.Errorf("%w: a one-to-many reply where one reply was expected", ErrProtocol))
	}
	if c.unfinished[h.ansno] = true; !h.more {
		delete(c.unfinished, h.ansno)
	}
}

// assemble takes a frame of the call's reply. It fails if the reply is too large or poorly formed.
func (c *Call) assemble(h header, payload []byte) error {
	s, part := c.ch.s, &c.part
	if !h.more {
		defer s.discard(part)
	}
	if c.err != nil {
		return nil
	}
	limit := c.ch.maxMessage()
	if c.startsProfile {
		limit = max(limit, s.cfg.Limits.MaxMessage)
	}
	if refused := s.grow(part, h, payload, limit); refused != nil {
		return fmt.Errorf("%w: reply dropped: %s", ErrLimit, refused.Text)
	}
	if h.more {
		return nil
	}
	m, err := parseMessage(part.entity, s.wire.defaultType)
	if err != nil {
		c.ch.closeLater(CodeSyntax) // RFC 3080, 2.2.2.1
		return violation(fmt.Sprintf("reply on channel %d: %v", c.ch.number, err))
	}
	if h.kind == kindRPY {
		c.reply = m
		return nil
	}
	refused := parseError(m.Body)
	if refused == nil && c.ch.number == 0 && s.wire.closes {
		return violation("a negative reply on channel 0 without an error element")
	}
	refused = cmp.Or(refused, &Error{Text: string(m.Body)})
	refused.Text = cmp.Or(refused.Text, part.diagnostic)
	c.err = refused
	return nil
}
