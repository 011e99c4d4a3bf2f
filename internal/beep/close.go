package beep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
)

// Close waits for the replies to our messages on the channel, then asks the peer to close it. If
// the peer declines, with an [*Error], the channel stays usable. In BXXP, whose channels last as
// long as the session, it returns [ErrUnsupported].
func (ch *Channel) Close(ctx context.Context) error { return ch.close(ctx, CodeSuccess) }

func (ch *Channel) close(ctx context.Context, code int) error {
	s := ch.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.wire.closes {
		return fmt.Errorf("%w: BXXP cannot close a channel, only release the session", ErrUnsupported)
	}
	ch.closing++
	err := s.await(ctx, func() bool { return len(ch.calls) == 0 && len(ch.queue) == 0 })
	var zero *Channel
	if err == nil && !ch.closed {
		zero, err = s.awaitManagement(ctx)
	}
	if err != nil || ch.closed {
		ch.closing--
		return err
	}
	call, err := zero.send(closeMessage(ch.number, code), func(c *Call) error {
		if ch.closing--; c.kind == kindERR {
			return nil
		}
		if err := s.checkOK(c.reply); err != nil {
			return err
		}
		ch.remove()
		return nil
	})
	if err != nil {
		return err
	}
	// The channel may also close by the peer's own request, which crossed ours.
	if err := s.await(ctx, func() bool { return call.finished }); ch.closed {
		return nil
	} else if err != nil {
		return err
	}
	return cmp.Or(call.err, s.err)
}

// closeLater closes a channel that nobody will use again.
func (ch *Channel) closeLater(code int) {
	if s := ch.s; ch.number != 0 && ch.closing == 0 && s.wire.closes {
		ch.closing++
		s.spawn(func() { _ = ch.close(s.ctx, code) }) // if the peer declines, it stays unused
	}
}

// Release waits for the replies to our messages, asks the peer to end the session, and closes the
// connection. If the peer declines, with an [*Error], the session stays usable. If ctx ends first, so does the session.
func (s *Session) Release(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.release(ctx)
	if errors.Is(s.err, ErrReleased) {
		return nil
	}
	if _, declined := errors.AsType[*Error](err); !declined {
		s.end(err)
	}
	return err
}

func (s *Session) release(ctx context.Context) error {
	zero, err := s.awaitExclusive(ctx)
	if err != nil && zero != nil && zero.closing > 0 { // we have consented to the peer's own request
		return s.await(ctx, func() bool { return false })
	}
	if err != nil {
		return err
	}
	defer s.endExclusive()
	var request Message // empty in BXXP
	if s.wire.closes {
		request = closeMessage(0, CodeSuccess)
	}
	call, err := zero.send(request, func(c *Call) error {
		if c.kind == kindERR {
			return nil
		}
		if err := s.checkOK(c.reply); err != nil {
			s.end(err)
		}
		s.end(ErrReleased)
		return s.err
	})
	if err != nil {
		return err
	}
	if _, err := call.await(ctx); err != nil {
		return err
	}
	return s.err
}

// awaitExclusive waits for the replies to all our messages, and keeps others from being sent until
// endExclusive. It returns channel 0.
func (s *Session) awaitExclusive(ctx context.Context) (*Channel, error) {
	zero, err := s.awaitManagement(ctx)
	if err != nil {
		return zero, err
	}
	s.exclusive = true
	if err = s.await(ctx, func() bool { return len(s.calls) == 0 }); err == nil && zero.closed {
		err = ErrClosed
	}
	if err != nil {
		s.endExclusive()
	}
	return zero, err
}

func (s *Session) endExclusive() {
	s.exclusive = false
	s.changed.Broadcast()
}

func closeMessage(number uint32, code int) Message {
	return XML(rawElement("close"+attribute("number", strconv.Itoa(int(number)))+attribute("code", strconv.Itoa(code)), ""))
}

func (s *Session) checkOK(reply Message) error {
	if !s.wire.closes {
		return nil // the status says it all
	}
	if el, err := parseXML(reply.Body); err != nil || el.name != "ok" {
		return violation("the reply to a close is not an ok element")
	}
	return nil
}

func decodeClose(el *element) (uint32, error) {
	if _, ok := replyCode(el); !ok || el.nested {
		return 0, refusal(CodeParameterSyntax, "a close element has a three-digit code and holds only text")
	}
	digits, given := el.attrs["number"]
	number, ok := parseNumber(digits, beepDialect.maxChannel)
	if given && !ok {
		return 0, refusal(CodeParameterSyntax, "the number attribute of a close element is not a channel number")
	}
	return number, nil
}

// serveClose consents to a close or release once the exchanges that it would cut short are over (RFC 3080, 2.3.1.3).
func (s *Session) serveClose(req *Request, number uint32) (Message, error) {
	s.mu.Lock()
	ch := s.channels[number]
	s.mu.Unlock()
	if ch == nil {
		return Message{}, refusal(CodeNotTaken, fmt.Sprintf("channel %d is not open", number))
	}
	if s.cfg.AllowClose != nil {
		if err := s.cfg.AllowClose(ch); err != nil {
			return Message{}, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if number != 0 {
		if err := s.await(s.ctx, ch.quiet); err != nil {
			return Message{}, err
		}
		ch.remove()
		return XML(s.wire.ok), nil
	}
	err := s.await(s.ctx, func() bool {
		for _, other := range s.channels {
			if other != ch && !other.quiet() {
				return false
			}
		}
		return true
	})
	if err != nil {
		return Message{}, err
	}
	for _, other := range s.channels {
		other.closing++
	}
	req.onSent = func() { s.released = true }
	return XML(s.wire.ok), nil
}
