package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/events"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/handshake"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/stack"
	"github.com/amqp-gw/amqp-gw/internal/transport"
)

var errEvicted = &refusal.Error{Kind: refusal.Capacity,
	Cause: errors.New("the client was dropped to make room, because too many handshakes are under way and its source IP has the most; see MAX_HANDSHAKES")}

// begin starts a new connection's handshake. It runs in the accept loop, so that no more
// sockets are open than the guard knows of.
func (g *Gateway) begin(l config.Listener, socket net.Conn) {
	id, conn := g.lastID.Add(1), transport.New(socket, l)
	ctx, abort := context.WithCancelCause(g.life)
	ticket, err := g.admission.Enter(conn.Source.Addr(), func() { abort(errEvicted) })
	if err != nil {
		abort(err)
		socket.Close()
		g.events.Refused(events.Client{ID: id, Address: conn.Source}, &refusal.Error{Kind: refusal.Capacity, Cause: fmt.Errorf("%w; see MAX_CONNECTIONS", err)})
		return
	}
	g.connections.Add(1)
	go func() {
		defer abort(nil)
		stack.ForHandshake()
		keepSocket := context.AfterFunc(ctx, func() { socket.Close() })
		defer keepSocket()
		if !g.serve(ctx, id, conn, ticket, keepSocket) {
			socket.Close()
			ticket.Leave()
			g.connections.Done()
		}
	}()
}

// serve runs a handshake, and then either starts a session or refuses the client. It reports which.
func (g *Gateway) serve(ctx context.Context, id uint64, conn transport.Conn, ticket *guard.Ticket, keepSocket func() bool) (started bool) {
	table := g.table.Load()
	timeout := table.Settings.HandshakeTimeout
	bounded, cancel := context.WithDeadline(ctx, conn.Since.Add(timeout))
	defer cancel()
	result, err := handshake.Run(bounded, handshake.Setup{Table: table, Fleet: g.fleet, Ticket: ticket}, conn)
	if err == nil && ticket.Authenticated() && keepSocket() && result.Keep() {
		g.startSession(id, table, &result, ticket)
		return true
	}
	result.Release()
	who := describe(id, result.Conn.Peer, &result.Client)
	if bug, ok := errors.AsType[*handshake.PanicError](err); ok {
		g.events.Panicked(who, bug.Reason, bug.Stack)
	}
	if err = cmp.Or(context.Cause(ctx), err, context.DeadlineExceeded); errors.Is(err, transport.ErrProbe) {
		g.events.Probed()
	} else {
		why := result.Classify(err, timeout)
		g.events.Refused(who, why)
		result.Refuse(why)
	}
	return false
}

func describe(id uint64, peer transport.Peer, c *route.Client) events.Client {
	return events.Client{ID: id, Address: peer.Source, User: c.User, Mechanism: c.Mechanism, Route: c.Route}
}
