package beepbridge

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"runtime/debug"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/amqp/endpoint"
	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Address is the node that takes SACRED requests.
const Address = "$sacred"

// ErrSessionEnded is wrapped by the error of [Session.Serve] when the SACRED side ended the connection.
var ErrSessionEnded = errors.New("the SACRED session has ended")

const (
	requestTimeout = 30 * time.Second
	// replyGrace is how long a client has to take its last replies once the SACRED session has ended.
	replyGrace = 2 * time.Second
)

// Session is one account's BEEP session. It does not count toward Options.MaxLogins.
type Session struct {
	client *sacred.Client
	owner  owner
}

// Open logs in and keeps the session. The caller serves or closes it.
func (b *Bridge) Open(ctx context.Context, user, password string) (_ *Session, err error) {
	s := new(Session)
	account, err := b.logIn(ctx, user, password, func(_ context.Context, client *sacred.Client) (bool, error) {
		s.client = client
		return true, nil
	})
	if err != nil {
		return nil, err
	}
	s.owner = b.owner(account)
	return s, nil
}

// Account returns the account's name, as [Bridge.Account] does.
func (s *Session) Account() string { return s.owner.account }

// Close releases the session, within a second.
func (s *Session) Close() { s.client.Close() }

// ServeOptions adjust [Session.Serve]. All may be left out. The functions must not block.
type ServeOptions struct {
	// KeepAlive is how often an idle session shows the server that it is in use; 30 s by default.
	KeepAlive time.Duration
	// Attach may refuse a link, with a sentence for the client. Of the link, Direction, Address
	// and Dynamic are set. Detach is told when a link that it admitted is gone.
	Attach func(policy.Link) error
	Detach func(policy.Link)
	// CheckSize may refuse a request of so many bytes, with a sentence for the client.
	CheckSize func(size int) error
	// MaxSize returns the most bytes that CheckSize admits, or 0 for no limit. Each link announces it to the client.
	MaxSize func() uint64
	// Changed is called when a request may have changed the account's password or credentials,
	// before the client hears of it.
	Changed func()
	// Passing is told of each request before the server gets it, and of each reply, with its link and size.
	// It alone may block, until ctx ends, and so slow the client down.
	Passing func(ctx context.Context, link policy.Link, size int)
}

// Serve is the AMQP 1.0 peer of a client that has proved to own the account, and passes what
// it sends to [Address] on to the server (RFC 3767, appendix C). The protocol headers have been
// exchanged on conn, and open is the client's first frame, whole.
//
// A request's body is SACRED XML, as data, binary or a string. The reply goes to the request's
// reply-to, a node of this connection alone. It has the reply code in the application property
// status-code, and the request's correlation-id or else its message-id. A request is accepted
// once the server has answered it, whatever the code; one that is rejected was not passed on.
//
// Serve closes conn and the session. It returns nil if the client closed without an error,
// and otherwise why the connection ended: the cause of ctx, for one.
func (s *Session) Serve(ctx context.Context, conn net.Conn, open []byte, options ServeOptions) error {
	defer s.Close()
	opened, _, err := amqp.ReadOpen(bytes.NewReader(open), uint32(len(open)))
	if err != nil {
		conn.Close()
		return err
	}
	n := newNode(s.client, options)
	ctx, end := context.WithCancelCause(ctx)
	var worker sync.WaitGroup
	defer worker.Wait()
	defer end(nil)
	var panicked string
	worker.Go(func() {
		defer func() {
			if cause := recover(); cause != nil {
				panicked = fmt.Sprintf("%v\n%s", cause, debug.Stack())
				end(amqp.NewError(amqp.InternalError, "the gateway failed"))
			}
		}()
		reason := n.work(ctx)
		n.replies.awaitTaken(ctx, replyGrace)
		end(reason)
	})
	err = endpoint.Serve(ctx, conn, opened, endpoint.Config{
		Handler: n, Credit: credit, MaxMessageSize: maxRequestBytes, HandlerLimit: options.MaxSize,
	})
	end(nil)
	if worker.Wait(); panicked != "" {
		panic(panicked) // on the caller's goroutine, where it can be recovered
	}
	return err
}

// work passes requests on, one at a time as a server takes them, and returns why it cannot go on.
func (n *node) work(ctx context.Context) error {
	idle := time.NewTicker(cmp.Or(max(n.KeepAlive, 0), 30*time.Second))
	defer idle.Stop()
	for ctx.Err() == nil {
		var err error
		select {
		case delivery := <-n.requests:
			err = n.pass(ctx, delivery)
		case <-idle.C:
			err = n.ping(ctx)
		case <-n.client.Done():
			err = lost(n.client.Err())
		case <-ctx.Done():
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (n *node) ping(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if err := n.client.Ping(ctx); err != nil {
		return lost(err)
	}
	return nil
}

// ending is why the SACRED side ended a connection, for the client and for the operator.
type ending struct {
	told  *amqp.Error
	cause error // may be nil
}

func ended(condition amqp.Condition, why string, cause error) error {
	return ending{amqp.NewError(condition, ErrSessionEnded.Error()+": "+why), cause}
}

func (e ending) Error() string {
	if e.cause == nil {
		return e.told.Description
	}
	return e.told.Description + " (" + e.cause.Error() + ")"
}

func (e ending) Unwrap() []error { return []error{ErrSessionEnded, e.told} }

// lost tells the client what became of the session, and keeps addresses for the log.
func lost(cause error) error {
	why := "the connection to the server was lost"
	switch {
	case errors.Is(cause, beep.ErrReleased):
		why = "the server closed it"
	case errors.Is(cause, context.DeadlineExceeded), errors.Is(cause, beep.ErrTimeout):
		why = "the server did not answer in time"
	case sacred.Code(cause) != 0:
		why = cause.Error()
	}
	return ended(amqp.ConnectionForced, why, cause)
}
