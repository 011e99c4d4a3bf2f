package beep

import (
	"fmt"
	"runtime/debug"
	"slices"
)

// A Request is a message from the peer, as its [Handler] sees it. Its Message field is cleared when
// the handler returns.
type Request struct {
	Message
	Session *Session
	Channel *Channel
	// Piggybacked is set if the message came in the channel's start element. The body of the
	// reply, or its error element, then goes into the reply to that start, before which
	// nothing can be sent on the channel.
	Piggybacked bool

	assembly
	msgno             uint32
	received, replied bool   // in full
	refused           *Error // before any handler saw it
	onSent            func() // runs when the reply has its place in a write
}

// serve answers the request at the head of its channel's inbox.
func (req *Request) serve() {
	s, ch := req.Session, req.Channel
	reply, err := req.handle()

	s.mu.Lock()
	defer s.mu.Unlock()
	req.Message = Message{} // the request lives on for as long as the peer leaves the reply unread
	s.discard(&req.assembly)
	if ch.closed || s.err != nil {
		return
	}
	out, err := req.encodeReply(reply, err)
	if err != nil {
		s.end(err)
		return
	}
	out.msgno, out.charged = req.msgno, len(out.payload)
	s.unread += out.charged
	// The next message waits for this, so a peer that does not read makes a channel hold one reply.
	out.onSent = func() {
		if req.replied = true; req.received {
			req.forget()
		}
		ch.inbox = slices.Delete(ch.inbox, 0, 1)
		if req.onSent != nil {
			req.onSent()
		}
		if len(ch.inbox) > 0 && !s.released {
			s.spawn(ch.inbox[0].serve)
		}
		ch.offerWindow()
	}
	if s.claimWriter() { // this goroutine has nothing else to do
		defer s.write()
	}
	ch.enqueue(out)
}

func (req *Request) handle() (Message, error) {
	s := req.Session
	defer func() {
		if cause := recover(); cause != nil { // one peer's message must not take down the others' sessions
			s.abort(fmt.Errorf("beep: a handler panicked: %v\n%s", cause, debug.Stack()))
		}
	}()
	s.mu.Lock()
	entity, refused, gone := req.entity, req.refused, req.Channel.closed || s.err != nil
	s.mu.Unlock()
	if gone {
		return Message{}, ErrClosed
	}
	if refused != nil {
		return Message{}, refused
	}
	var err error
	if req.Message, err = parseMessage(entity, s.wire.defaultType); err != nil {
		return Message{}, refusal(CodeSyntax, err.Error())
	}
	switch ch := req.Channel; {
	case ch.number == 0:
		return s.manage(req)
	case ch.handler == nil:
		return Message{}, refusal(CodeNotTaken, fmt.Sprintf("this peer expects no messages on channel %d", ch.number))
	default:
		return ch.handler(s.ctx, req)
	}
}

func (req *Request) encodeReply(reply Message, err error) (*outgoing, error) {
	s := req.Session
	if err == nil && req.Channel.number != 0 { // Channel 0's replies report what has been done to the session.
		err = s.checkUnread(len(reply.Body))
	}
	if err == nil {
		var out *outgoing
		if out, err = s.encode(kindRPY, reply); err == nil {
			return out, nil
		}
	}
	return s.encode(kindERR, XML(errorElement(err)))
}

// checkUnread refuses to add a large reply to those that the peer has left unread.
func (s *Session) checkUnread(size int) error {
	if size > initialWindow && s.unread > 0 && s.unread+size > s.cfg.Limits.MaxBuffered {
		return refusal(CodeAborted, fmt.Sprintf("more than %d octets of replies are unread in this session", s.cfg.Limits.MaxBuffered))
	}
	return nil
}

// forget frees the request's message number.
func (req *Request) forget() {
	s := req.Session
	s.discard(&req.assembly)
	delete(s.requests, s.wire.exchangeID(req.Channel.number, req.msgno))
	req.Channel.requests--
}
