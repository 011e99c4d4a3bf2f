package gateway

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime/debug"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/stack"
	"github.com/amqp-gw/amqp-gw/internal/stream"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/policy"
)

// handshake is a client on its way from accept to a backend. Its steps each read
// from client, may put a new layer in its place, and add to what visitor knows.
type handshake struct {
	visitor
	gateway *Gateway
	state   *state
	ticket  *guard.Ticket
	ctx     context.Context // ends at the one deadline for all steps, or sooner if the client is thrown out

	socket      net.Conn
	destination netip.AddrPort
	webSocket   net.Conn
	client      *stream.Stream
	stage       stage
	route       *route // nil until it is certain
	tlsRoute    *route // whose CA judged the client's certificate, if any

	grant       *policy.Grant // nil without a policy
	releaseSlot func()
	turnedAway  error // the policy's answer, while it waits for an open to be told in
	broker      *upstream.Conn

	sacredSession *beepbridge.Session // in place of broker
}

type handshakeKey struct{}

// handshakeOf finds the handshake in a callback that is given only its context.
func handshakeOf(ctx context.Context) *handshake { return ctx.Value(handshakeKey{}).(*handshake) }

// run is a connection's way.
func (h *handshake) run() (backend, error) {
	if err := h.readProxyHeader(); err != nil {
		return nil, err
	}
	if err := h.enterTransport(); err != nil {
		return nil, err
	}
	// SASL is one of the layers. It settles route and identity, asks the policy, and logs in to the broker before it says ok.
	if err := h.negotiateLayers(); err != nil {
		return nil, err
	}
	open, frame, err := h.readOpen()
	if err != nil {
		return nil, err
	}
	if err := h.admitAtOpen(open.Hostname); err != nil {
		return nil, err
	}
	if h.route.EndsAtSacred() {
		return h.openSacredNode(open, frame)
	}
	return h.openTunnel(open, frame)
}

var errEvicted = errors.New("too many clients are in their handshake, and its address has most of them; see MAX_HANDSHAKES")

// welcome takes a new connection. It runs in the accept loop, so that no more
// sockets are open than the guard knows of.
func (g *Gateway) welcome(l config.Listener, socket net.Conn) {
	h := &handshake{
		visitor: visitor{id: g.lastID.Add(1), since: time.Now(), listener: l, source: addressOf(socket.RemoteAddr())},
		gateway: g, state: g.state.Load(),
		socket: socket, destination: addressOf(socket.LocalAddr()), client: stream.New(socket),
	}
	ctx, throwOut := context.WithCancelCause(g.life)
	var err error
	if h.ticket, err = g.admission.Enter(h.source.Addr(), func() { throwOut(errEvicted) }); err != nil {
		throwOut(err)
		socket.Close()
		g.noteRefusal(&h.visitor, &refusal{kind: kindCapacity, cause: fmt.Errorf("%w; see MAX_CONNECTIONS", err)})
		return
	}
	g.connections.Add(1)
	go func() {
		defer throwOut(nil)
		stack.ForHandshake()
		h.serve(ctx)
	}()
}

// serve ends with the client either handed to a session or refused and closed.
func (h *handshake) serve(ctx context.Context) {
	keepSocket := context.AfterFunc(ctx, func() { h.socket.Close() })
	defer keepSocket()
	deadline := h.since.Add(h.state.settings.HandshakeTimeout)
	var cancel context.CancelFunc
	h.ctx, cancel = context.WithDeadline(context.WithValue(ctx, handshakeKey{}, h), deadline)
	defer cancel()

	b, err := h.runGuarded(deadline)
	if err == nil && h.ticket.Authenticated() && keepSocket() && h.keepBroker() {
		h.gateway.startSession(h, b)
		return
	}
	if cause := context.Cause(ctx); cause != nil {
		err = cause
	} else if err == nil {
		err = context.DeadlineExceeded
	}
	h.releaseHoldings()
	h.refuse(err)
	h.ticket.Leave()
	h.gateway.connections.Done()
}

// runGuarded lets a panic end this connection alone.
func (h *handshake) runGuarded(deadline time.Time) (b backend, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			h.gateway.log.Error("panic", h.logFields(zap.String("reason", fmt.Sprint(cause)), zap.ByteString("stack", debug.Stack()))...)
			err = &refusal{kind: kindInternal, cause: errors.New("a bug in the gateway; please report the logged stack")}
		}
	}()
	if err := h.client.SetDeadline(deadline); err != nil {
		return nil, err
	}
	return h.run()
}

func (h *handshake) keepBroker() bool { return h.broker == nil || h.broker.Keep() }

func (h *handshake) releaseHoldings() {
	if h.broker != nil {
		h.broker.Close()
	}
	if h.sacredSession != nil {
		h.sacredSession.Close()
	}
	if h.releaseSlot != nil {
		h.releaseSlot()
	}
}

// maxOpenFrame bounds a client's open, which may arrive before it has proved anything.
const maxOpenFrame = 64 << 10

func (h *handshake) readOpen() (amqp.Open, []byte, error) {
	h.stage = stageOpen
	return amqp.ReadOpen(h.client, maxOpenFrame)
}

func addressOf(address net.Addr) netip.AddrPort {
	tcp, ok := address.(*net.TCPAddr)
	if !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap(), uint16(tcp.Port))
}
