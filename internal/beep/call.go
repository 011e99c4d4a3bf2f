package beep

import (
	"context"
)

// A Call is a message that we sent.
type Call struct {
	ch      *Channel
	msgno   uint32
	out     *outgoing // until sent
	sent    bool
	onReply func(*Call) error

	startsProfile bool // and not a tuning one: the reply on channel 0 may carry a whole reply of that profile

	kind       kind // of the reply, from its first frame on
	part       assembly
	unfinished map[uint32]bool // the numbers of the answers under way in a one-to-many reply
	reply      Message
	err        error // once set, the rest of the reply is discarded
	finished   bool
}

// Reply waits for the reply. A negative one is an [*Error], and a one-to-many reply an [ErrProtocol].
// If ctx ends first, the reply is discarded.
func (c *Call) Reply(ctx context.Context) (Message, error) {
	c.ch.s.mu.Lock()
	defer c.ch.s.mu.Unlock()
	return c.await(ctx)
}

func (c *Call) await(ctx context.Context) (Message, error) {
	if err := c.ch.s.await(ctx, func() bool { return c.finished || c.err != nil }); err != nil {
		c.abandon(err)
	}
	return c.reply, c.err
}

// abandon fails the call, and frees what has come of its reply.
func (c *Call) abandon(err error) {
	if c.err == nil {
		c.err = err
	}
	c.ch.s.discard(&c.part)
	c.ch.s.changed.Broadcast()
}
