package beep

import "context"

// A Channel carries the exchanges of one profile, in both directions.
type Channel struct {
	s         *Session
	number    uint32
	uri       string
	handler   Handler
	control   bool   // channel 0 or a tuning channel, whose messages are small
	piggyback []byte // in the reply to our start

	closing int // reasons to send no more messages on it
	closed  bool

	nextMsgno uint32
	calls     []*Call    // our messages that await a reply, oldest first
	inbox     []*Request // the peer's; the first is being answered
	requests  int        // the inbox, and the messages still arriving

	sender
	receiver
}

func (s *Session) addChannel(number uint32, uri string, handler Handler) *Channel {
	ch := &Channel{s: s, number: number, uri: uri, handler: handler}
	ch.sendWindow, ch.recvWindow = initialWindow, initialWindow
	s.channels[number] = ch
	s.highest[number%2] = max(s.highest[number%2], number)
	return ch
}

// remove closes the channel on our side and drops whatever it holds.
func (ch *Channel) remove() {
	if ch.closed {
		return
	}
	s := ch.s
	ch.closed = true
	delete(s.channels, ch.number)
	for _, c := range ch.calls {
		delete(s.calls, s.wire.exchangeID(ch.number, c.msgno))
		c.abandon(ErrClosed)
		c.finished = true
	}
	if ch.requests > 0 {
		for _, req := range s.requests {
			if req.Channel == ch {
				req.forget()
			}
		}
	}
	for _, out := range ch.queue {
		s.unread -= out.charged
	}
	ch.calls, ch.inbox, ch.queue = nil, nil, nil
	if s.login != nil && s.login.ch == ch {
		s.login.cancel()
		s.login = nil
	}
	s.changed.Broadcast()
}

// quiet reports whether every exchange on the channel is over.
func (ch *Channel) quiet() bool { return len(ch.calls) == 0 && ch.requests == 0 && len(ch.queue) == 0 }

// Piggyback returns the peer's reply to the piggyback that we started the channel with, or an
// [*Error] if that reply is an error element. It is empty if the peer sent none.
func (ch *Channel) Piggyback() ([]byte, error) {
	if refused := parseError(ch.piggyback); refused != nil {
		return nil, refused
	}
	return ch.piggyback, nil
}

// Request sends a message and waits for its reply. A negative reply is an [*Error].
func (ch *Channel) Request(ctx context.Context, m Message) (Message, error) {
	call, err := ch.Send(ctx, m)
	if err != nil {
		return Message{}, err
	}
	return call.Reply(ctx)
}

// Send queues a message without waiting for replies to earlier ones, unless too many are outstanding.
func (ch *Channel) Send(ctx context.Context, m Message) (*Call, error) {
	s := ch.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := ch.awaitTurn(ctx); err != nil {
		return nil, err
	}
	return ch.send(m, nil)
}

// awaitTurn waits until we may send a message on the channel.
func (ch *Channel) awaitTurn(ctx context.Context) error {
	s := ch.s
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	pending := min(s.cfg.Limits.MaxPending, int(s.wire.maxMsgno))
	err := s.await(ctx, func() bool {
		return ch.closed || !s.exclusive && len(ch.calls) < maxPipeline && len(s.calls) < pending
	})
	switch {
	case err != nil:
		return err
	case s.err != nil:
		return s.err
	case ch.closed || ch.closing > 0:
		return ErrClosed
	}
	return nil
}

// send queues a message. If onReply is set, it runs in the reading goroutine before the next frame
// is read, and an error from it ends the session.
func (ch *Channel) send(m Message, onReply func(*Call) error) (*Call, error) {
	s := ch.s
	out, err := s.encode(kindMSG, m)
	if err != nil {
		return nil, err
	}
	next, first := &ch.nextMsgno, uint32(0)
	if s.wire.serials {
		next, first = &s.nextSerial, 1
	}
	for {
		out.msgno = *next
		if *next++; *next > s.wire.maxMsgno {
			*next = first
		}
		if s.calls[s.wire.exchangeID(ch.number, out.msgno)] == nil {
			break
		}
	}
	c := &Call{ch: ch, msgno: out.msgno, out: out, onReply: onReply}
	out.onSent = func() { c.sent, c.out = true, nil }
	ch.track(c)
	ch.enqueue(out)
	ch.offerWindow()
	return c, nil
}

func (ch *Channel) track(c *Call) {
	ch.calls = append(ch.calls, c)
	ch.s.calls[ch.s.wire.exchangeID(ch.number, c.msgno)] = c
}
