package endpoint

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// write sends frames until the close frame has gone. Messages are taken from their queues only
// here, a batch at a time, so a client that reads slowly leaves them there.
func (c *conn) write(ctx context.Context, heartbeat time.Duration) {
	var beat <-chan time.Time
	if heartbeat > 0 {
		ticker := time.NewTicker(heartbeat)
		defer ticker.Stop()
		beat = ticker.C
	}
	defer context.AfterFunc(ctx, func() { c.stop(context.Cause(ctx)) })()
	for last := false; !last; {
		var batch []byte
		select {
		case <-beat:
			batch = amqp.AppendFrame(nil, amqp.FrameAMQP, 0, nil, nil)
		case <-c.wake:
			batch, last = c.nextBatch()
		}
		if err := c.flush(batch); err != nil && !c.outlivesWriteError(err) {
			return
		}
	}
	if half, ok := c.socket.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // without it the wait for the client is longer, no more
	}
}

// outlivesWriteError closes the connection, unless the error says that the client had hung up
// in good order. All that it sent has then arrived, and the reader will come to its end.
func (c *conn) outlivesWriteError(err error) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, net.ErrClosed) {
		c.deaf = true
		return true
	}
	c.close(nil, fmt.Errorf("writing to the client: %w", err))
	return false
}

func (c *conn) nextBatch() (batch []byte, last bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pump(maxFrameSize)
	if c.leaving && c.handling == 0 {
		if len(c.out) == 0 || c.deaf {
			c.close(nil, c.reason)
		}
		signal(c.wake)
	}
	batch, c.out = c.out, nil
	return batch, c.closing
}

// pump makes transfers until out holds size bytes or nothing more can be sent.
func (c *conn) pump(size int) {
	for progress := true; progress && !c.closing && !c.deaf; {
		progress = false
		for _, s := range c.sessions {
			if len(c.out) >= size {
				signal(c.wake)
				return
			}
			progress = s.pump() || progress
		}
	}
}

func (c *conn) flush(batch []byte) error {
	if len(batch) == 0 {
		return nil
	}
	c.mu.Lock()
	c.renewWriteDeadline()
	c.mu.Unlock()
	_, err := c.socket.Write(batch)
	if buffered, ok := c.socket.(interface{ Flush() error }); ok && err == nil {
		return buffered.Flush()
	}
	return err
}

func (c *conn) stop(cause error) {
	told, ok := errors.AsType[*amqp.Error](cause)
	if !ok {
		told = amqp.NewError(amqp.ConnectionForced, "the server is closing the connection")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pump(maxUnreadBytes)
	c.close(told, cause)
}
