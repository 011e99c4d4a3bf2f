package handshake

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/stream"
)

// waiter is an auth.Waiter. It notices a client that gives up sooner than the gateway would,
// so that no turn is spent on it.
//
// It does so by looking ahead in the stream from a second goroutine. From WhileConnected on,
// nothing else may read until finish has returned.
type waiter struct {
	stream *stream.Stream
	ticket *guard.Ticket

	connected context.Context // nil until the client has had to wait
	peeked    chan struct{}   // closed when the look ahead has ended
}

// WhileConnected implements auth.Waiter. Every call must bring the handshake's context.
func (w *waiter) WhileConnected(ctx context.Context) context.Context {
	if w.connected == nil {
		var hangUp context.CancelCauseFunc
		w.connected, hangUp = context.WithCancelCause(ctx)
		w.peeked = make(chan struct{})
		go func() {
			defer close(w.peeked)
			// A client that has sent more may have closed its half only, and still want the answers.
			if _, err := w.stream.Peek(1); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
				hangUp(auth.ErrHungUp)
			}
		}()
	}
	return w.connected
}

// TurnBegins implements auth.Waiter.
func (w *waiter) TurnBegins() { w.ticket.Spare() }

// finish gives the stream back. After the outcome ok it waits for the client's next byte,
// which is due anyway, since a WebSocket cannot resume a read that was interrupted.
func (w *waiter) finish(saidOK bool) {
	if w.peeked == nil {
		return
	}
	if !saidOK {
		_ = w.stream.SetReadDeadline(time.Now()) // It fails only on a closed socket, which ends the read too.
	}
	<-w.peeked
}
