// Package sacrednode is the backend in which the gateway itself is the client's peer. It passes
// what the client sends to $sacred on to the client's own session at a SACRED server.
package sacrednode

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/stream"
	"github.com/amqp-gw/amqp-gw/internal/tunnel"
)

// Options say what a Node joins.
type Options struct {
	Client      *stream.Stream // just after its open
	OpenFrame   []byte
	Session     auth.Session // from a login at package auth/sacred
	Rules       enforce.Rules
	KeepAlive   time.Duration
	Connections *atomic.Int64 // counts the node while it runs
	Changed     func()        // as in beepbridge.ServeOptions
}

// A Node serves one client. Its methods are those of tunnel.Tunnel. A refused link is
// detached, and a refused request is rejected.
type Node struct {
	options Options
	client  countedStream
	ctx     context.Context
	end     context.CancelCauseFunc

	mu      sync.Mutex
	monitor enforce.Monitor
	links   []*link
}

// New prepares a node, and clears the stream's deadlines. Start must follow.
func New(o Options) *Node {
	_ = o.Client.SetDeadline(time.Time{}) // A dead socket shows at its first read.
	n := &Node{options: o, client: countedStream{Stream: o.Client}, monitor: enforce.Monitor{Rules: o.Rules}}
	n.ctx, n.end = context.WithCancelCause(context.Background())
	return n
}

// Start serves the client on a goroutine of its own, and calls done at the end.
func (n *Node) Start(done func(tunnel.Result)) {
	n.options.Connections.Add(1)
	go func() {
		result := n.serve()
		n.end(nil)
		n.endLinks()
		n.options.Connections.Add(-1)
		done(result)
	}()
}

func (n *Node) serve() (result tunnel.Result) {
	defer func() {
		if cause := recover(); cause != nil {
			result = tunnel.Result{By: tunnel.Gateway, Reason: "a bug in the gateway", Panic: fmt.Errorf("%v\n%s", cause, debug.Stack())}
		}
	}()
	hooks := beepbridge.ServeOptions{
		KeepAlive: n.options.KeepAlive, Attach: n.attach, Detach: n.detach, CheckSize: n.checkSize, MaxSize: n.maxSize,
		Changed: n.options.Changed, Passing: n.passing,
	}
	switch err := n.options.Session.(*beepbridge.Session).Serve(n.ctx, &n.client, n.options.OpenFrame, hooks); {
	case err == nil:
		return tunnel.Result{By: tunnel.Client, Reason: "the client closed the connection"}
	case errors.Is(err, beepbridge.ErrSessionEnded):
		return tunnel.Result{By: tunnel.Broker, Reason: err.Error()}
	case errors.As(err, new(*amqp.Error)):
		return tunnel.Result{By: tunnel.Gateway, Reason: err.Error()}
	default:
		return tunnel.Result{By: tunnel.Client, Reason: err.Error()}
	}
}

// Bytes returns how many bytes have come from the client and gone to it.
func (n *Node) Bytes() (fromClient, toClient int64) {
	return n.client.read.Load(), n.client.written.Load()
}

// Close ends the connection with a reason, without blocking.
func (n *Node) Close(reason amqp.Error) { n.end(&reason) }

type countedStream struct {
	*stream.Stream
	read, written atomic.Int64
}

func (c *countedStream) Read(p []byte) (int, error) {
	n, err := c.Stream.Read(p)
	c.read.Add(int64(n))
	return n, err
}

func (c *countedStream) Write(p []byte) (int, error) {
	n, err := c.Stream.Write(p)
	c.written.Add(int64(n))
	return n, err
}
