package beep

import (
	"context"
	"fmt"
	"iter"
	"slices"
)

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
	untaken   int        // answers that our caller has yet to take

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

// Number returns the channel's number.
func (ch *Channel) Number() uint32 { return ch.number }

// Profile returns the URI of the channel's profile.
func (ch *Channel) Profile() string { return ch.uri }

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

// A Call is a message that we sent. Its reply is taken with either Reply or Answers, once.
type Call struct {
	ch      *Channel
	msgno   uint32
	out     *outgoing // until sent
	sent    bool
	onReply func(*Call) error

	kind     kind                 // of the reply, from its first frame on
	parts    map[uint32]*assembly // unfinished answers by number; any other reply is number 0
	reply    Message
	answers  []answer
	err      error // once set, the rest of the reply is discarded
	finished bool
}

type answer struct {
	Message
	charged int
}

// Reply waits for a one-to-one reply. A negative one is an [*Error]. If ctx ends first, the reply is discarded.
func (c *Call) Reply(ctx context.Context) (Message, error) {
	c.ch.s.mu.Lock()
	defer c.ch.s.mu.Unlock()
	return c.await(ctx)
}

func (c *Call) await(ctx context.Context) (Message, error) {
	err := c.ch.s.await(ctx, func() bool { return c.finished || c.err != nil || c.kind == kindANS })
	if err == nil && (c.kind == kindANS || c.kind == kindNUL) {
		err = fmt.Errorf("%w: a one-to-many reply where one reply was expected", ErrProtocol)
	}
	if err != nil {
		c.abandon(err)
	}
	return c.reply, c.err
}

// Answers yields the answers of a one-to-many reply in the order in which they are completed, or
// the one message of any other reply. An error comes last. While answers lie untaken, the
// channel's window stays shut.
func (c *Call) Answers(ctx context.Context) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		s := c.ch.s
		defer func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			c.abandon(ErrClosed)
		}()
		for {
			m, last, err := c.nextAnswer(ctx)
			if m == nil && err == nil {
				return
			}
			if err != nil {
				yield(Message{}, err)
				return
			}
			if !yield(*m, nil) || last {
				return
			}
		}
	}
}

// nextAnswer returns nil after the last answer.
func (c *Call) nextAnswer(ctx context.Context) (m *Message, last bool, err error) {
	s := c.ch.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.await(ctx, func() bool { return c.finished || c.err != nil || len(c.answers) > 0 }); err != nil {
		return nil, true, err
	}
	if len(c.answers) > 0 {
		first := c.answers[0].Message
		c.dropAnswers(1)
		return &first, false, nil
	}
	if c.kind == kindRPY {
		return &c.reply, true, c.err
	}
	return nil, true, c.err
}

func (c *Call) dropAnswers(n int) {
	for _, a := range c.answers[:n] {
		c.ch.s.buffered -= a.charged
	}
	c.answers = slices.Delete(c.answers, 0, n)
	c.ch.untaken -= n
	c.ch.offerWindow()
}

// abandon fails the call, and frees what has come of its reply.
func (c *Call) abandon(err error) {
	if c.err == nil {
		c.err = err
	}
	for _, part := range c.parts {
		c.ch.s.discard(part)
	}
	c.dropAnswers(len(c.answers))
	c.ch.s.changed.Broadcast()
}
