package gateway

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/stream"
	"github.com/amqp-gw/amqp-gw/internal/tunnel"
	"github.com/amqp-gw/amqp-gw/policy"
)

// openSacredNode makes the gateway itself the client's peer.
func (h *handshake) openSacredNode(open amqp.Open, frame []byte) (backend, error) {
	if err := h.admitTo(policy.Plain, open.Hostname); err != nil {
		return nil, err
	}
	if err := h.client.SetDeadline(time.Time{}); err != nil {
		return nil, err
	}
	// Not h itself, which would then live as long as the connection.
	gateway, who := h.gateway, h.visitor
	n := &sacredNode{
		session: h.sacredSession, server: h.route.sacred.servers[h.route.Sacred.Servers[0].Address],
		client: countedStream{Stream: h.client}, open: frame, grant: h.grant,
		denied: func(d tunnel.Denial) { gateway.noteDenial(&who, d) },
	}
	n.options = beepbridge.ServeOptions{
		KeepAlive: h.route.Sacred.KeepAlive, Attach: n.attach, Detach: n.detach, CheckSize: n.checkSize,
		Changed: func() { gateway.noteSacredChange(who.identity.Name) },
	}
	n.ctx, n.end = context.WithCancelCause(context.Background())
	return n, nil
}

// sacredNode is the backend of a client that is bound to its own BEEP session.
type sacredNode struct {
	session *beepbridge.Session
	server  *sacredServer
	client  countedStream
	open    []byte
	options beepbridge.ServeOptions
	denied  func(tunnel.Denial)
	ctx     context.Context
	end     context.CancelCauseFunc

	mu    sync.Mutex
	grant *policy.Grant // nil without a policy
	links []policy.Link
}

func (n *sacredNode) Start(done func(tunnel.Result)) {
	n.server.connections.Add(1)
	go func() {
		result := n.serve()
		n.end(nil)
		n.server.connections.Add(-1)
		done(result)
	}()
}

func (n *sacredNode) serve() (result tunnel.Result) {
	defer func() {
		if cause := recover(); cause != nil {
			result = tunnel.Result{By: tunnel.Gateway, Reason: "a bug in the gateway", Panic: fmt.Errorf("%v\n%s", cause, debug.Stack())}
		}
	}()
	switch err := n.session.Serve(n.ctx, &n.client, n.open, n.options); {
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

func (n *sacredNode) Bytes() (fromClient, toClient int64) {
	return n.client.read.Load(), n.client.written.Load()
}

func (n *sacredNode) Close(reason amqp.Error) { n.end(&reason) }

func (n *sacredNode) Regrant(grant *policy.Grant) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.grant = grant
	for _, link := range n.links {
		if denial := n.judge(link); denial != nil {
			return denial
		}
	}
	return nil
}

func (n *sacredNode) judge(link policy.Link) *tunnel.Denial {
	if n.grant == nil {
		return nil
	}
	// Only an anonymous relay's messages would need checks of their own, and there is none here.
	decision, _ := n.grant.Link(policy.Plain, link)
	if decision.Allowed {
		return nil
	}
	kind := enforce.KindSend
	if link.Direction == policy.Receive {
		kind = enforce.KindReceive
	}
	return &tunnel.Denial{Kind: kind, Address: clip(link.Address), Rule: decision.Rule, Reason: decision.Reason}
}

func (n *sacredNode) attach(link policy.Link) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if denial := n.judge(link); denial != nil {
		n.denied(*denial)
		return denial
	}
	n.links = append(n.links, link)
	return nil
}

func (n *sacredNode) detach(link policy.Link) {
	n.mu.Lock()
	defer n.mu.Unlock()
	i := slices.IndexFunc(n.links, func(l policy.Link) bool { return l.Direction == link.Direction && l.Address == link.Address })
	n.links = slices.Delete(n.links, i, i+1)
}

func (n *sacredNode) checkSize(size int) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.grant == nil || n.grant.MaxMessageSize() == 0 || uint64(size) <= n.grant.MaxMessageSize() {
		return nil
	}
	denial := tunnel.Denial{Kind: enforce.KindMessageSize, Address: beepbridge.Address,
		Reason: fmt.Sprintf("the message is larger than the policy's limit of %d bytes", n.grant.MaxMessageSize())}
	n.denied(denial)
	return &denial
}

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
