package beep

import (
	"context"
	"fmt"
	"iter"
)

// A Call is a message that we sent. Its reply is taken with either Reply or Answers, once.
type Call struct {
	ch      *Channel
	msgno   uint32
	out     *outgoing // until sent
	sent    bool
	onReply func(*Call) error

	startsProfile bool // and not a tuning one: the reply on channel 0 may carry a whole reply of that profile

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
	clear(c.answers[:n])
	c.answers = c.answers[n:]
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
