// Package transport turns a socket into a stream and facts about the peer. It reads a PROXY
// header, and starts TLS and a WebSocket.
//
// Each step returns the connection as it is afterwards, also beside an error, so
// that a refusal can be logged with what is known and told in the innermost layer.
package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/stream"
)

// LingerTime is how long a refused client has to read the reason and close.
const LingerTime = 2 * time.Second

// Peer is what the transport has shown of a client.
type Peer struct {
	Listener config.Listener
	Since    time.Time            // when it was accepted
	Source   netip.AddrPort       // after any PROXY header
	TLS      *tls.ConnectionState // nil without TLS
	Origin   string               // of the page that opened a WebSocket
}

// HasCertificate reports whether the client showed a certificate that was verified.
func (p Peer) HasCertificate() bool { return p.TLS != nil && len(p.TLS.VerifiedChains) > 0 }

// ServerName returns the name that the client gave in its TLS handshake, if any.
func (p Peer) ServerName() string {
	if p.TLS == nil {
		return ""
	}
	return p.TLS.ServerName
}

// Conn is a client's connection.
type Conn struct {
	Peer
	Destination netip.AddrPort // after any PROXY header
	Stream      *stream.Stream // inside all layers so far

	socket    net.Conn
	webSocket net.Conn // nil without one
}

// New reads nothing yet.
func New(socket net.Conn, listener config.Listener) Conn {
	return Conn{
		Peer:        Peer{Listener: listener, Since: time.Now(), Source: addressOf(socket.RemoteAddr())},
		Destination: addressOf(socket.LocalAddr()), Stream: stream.New(socket), socket: socket,
	}
}

func addressOf(address net.Addr) netip.AddrPort {
	tcp, ok := address.(*net.TCPAddr)
	if !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap(), uint16(tcp.Port))
}

// ErrProbe is a connection that ended without having asked for anything, as a health check does.
var ErrProbe = errors.New("a probe")

func (c Conn) awaitFirstByte() error {
	_, err := c.Stream.Peek(1)
	if err != nil && isHangUp(err) {
		return ErrProbe
	}
	return err
}

func isHangUp(err error) bool {
	network, isNetwork := errors.AsType[*net.OpError](err)
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		(isNetwork && !network.Timeout() && (network.Op == "read" || network.Op == "write"))
}

// Open does what comes before the first protocol header: pure TLS, and a WebSocket.
// The TLS configuration is nil if the gateway has no certificate.
func (c Conn) Open(ctx context.Context, tlsConfig *tls.Config, origins []string) (_ Conn, err error) {
	if err := c.awaitFirstByte(); err != nil {
		return c, err
	}
	start, _ := c.Stream.Peek(1)
	switch {
	case header.StartsTLS(start) && c.MayStartTLS(tlsConfig):
		if c, err = c.StartTLS(ctx, tlsConfig); err == nil {
			err = c.awaitFirstByte()
		}
	case c.Listener.TLS():
		start, _ = c.Stream.Peek(header.Size)
		_, _ = c.Stream.Write(header.TLS.Bytes()) // This is the nearest that AMQP has to "use TLS".
		fix := ForeignFix(start, fmt.Sprintf("LISTEN makes this port %s://, so the client must use that too", c.Listener.Scheme))
		err = &refusal.Error{Kind: refusal.Protocol, Cause: fmt.Errorf("expected a TLS handshake, received %s; %s", header.Describe(start), fix)}
	}
	if err == nil && c.Listener.WebSocket() {
		return c.upgrade(origins)
	}
	return c, err
}

// ForeignFix names the setting for a protocol that the gateway speaks elsewhere, or returns otherwise.
func ForeignFix(received []byte, otherwise string) string {
	switch {
	case header.StartsPROXY(received):
		return "list the balancer in PROXY_FROM"
	case header.StartsHTTP(received):
		return "a WebSocket client needs a ws:// or wss:// URL in LISTEN, and health checks go to ADMIN"
	}
	return otherwise
}

// Linger closes the connection in a way that lets the client read all that was written.
func (c Conn) Linger() {
	if c.webSocket != nil && c.Stream.Flush() == nil {
		c.webSocket.Close() // Its closing handshake is its way to linger.
	}
	c.Stream.Linger(LingerTime)
}
