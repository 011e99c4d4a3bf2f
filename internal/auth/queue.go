package auth

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/amqp-gw/amqp-gw/internal/guard"
)

// A Queue stands before a source's password checks. Client addresses take turns in it.
type Queue = guard.Queue[netip.Addr]

// NewQueue returns a queue for a source that checks width passwords at once.
func NewQueue(width int) *Queue { return guard.NewQueue[netip.Addr](width, width) }

// A Waiter is the connection of a client whose password may have to wait for its check.
type Waiter interface {
	// WhileConnected returns a context that also ends, with the cause ErrHungUp, when the client hangs up.
	WhileConnected(ctx context.Context) context.Context
	// TurnBegins says that work is now being spent on the client.
	TurnBegins()
}

// ErrHungUp ends the login of a client that did not wait for it.
var ErrHungUp = errors.New("the client hung up while its password waited to be checked")

// whileConnected is for waiting only. A check that has begun runs on, as others may share it.
func (p Peer) whileConnected(ctx context.Context) context.Context {
	if p.Waiter == nil {
		return ctx
	}
	return p.Waiter.WhileConnected(ctx)
}

// inTurn waits in a source's queue, and then has it check a password. Overload says what is short, and the fix.
func inTurn(ctx context.Context, source PasswordSource, overload string, peer Peer, user, password string) (_ Login, err error) {
	leave, free := source.Queue().TryEnter(peer.Address)
	if !free {
		leave, err = source.Queue().Enter(peer.whileConnected(ctx), peer.Address)
	}
	if errors.As(err, new(*guard.OverloadError)) {
		return Login{}, fmt.Errorf("%w: the client's password could not be checked within HANDSHAKE_TIMEOUT: %w; %s", ErrBusy, err, overload)
	}
	if err != nil {
		return Login{}, err
	}
	defer leave()
	if peer.Waiter != nil {
		peer.Waiter.TurnBegins()
	}
	return source.CheckPassword(ctx, user, password)
}

const (
	hashingOverload   = "password hashing is overloaded, so add CPUs or gateways, or let clients use SCRAM"
	directoryOverload = "the directory is slow or overloaded, so look at its servers, or raise AUTH_CACHE"
)

// gaveUp reports whether an error is about one client's wait, and says nothing about its password.
func gaveUp(err error) bool { return errors.Is(err, ErrBusy) || errors.Is(err, ErrHungUp) }
