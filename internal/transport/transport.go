// Package transport turns a socket into a stream and facts about the peer. It reads a PROXY
// header, and starts TLS and a WebSocket.
//
// Each step returns the connection as it is afterwards, also beside an error, so
// that a refusal can be logged with what is known and told in the innermost layer.
package transport

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/stream"
	"github.com/amqp-gw/amqp-gw/internal/tlsfail"
)

// LingerTime is how long a refused client has to read the reason and close.
const LingerTime = 2 * time.Second

// Peer is what the transport has shown of a client.
type Peer struct {
	Listener config.Listener
	Since    time.Time            // when it was accepted
	Source   netip.AddrPort       // after any PROXY header
	TLS      *tls.ConnectionState // nil without TLS
	Origin   string               // of the page on another site that opened a WebSocket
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
	proxied   bool     // A PROXY header has been read.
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

// ErrProbe is a connection that asked for nothing until it hung up or its time ran out, as a balancer's health check does.
var ErrProbe = errors.New("a probe")

func (c Conn) awaitFirstByte() error {
	_, err := c.Stream.Peek(1)
	return asProbe(err)
}

// asProbe takes the error of the first read in a layer.
func asProbe(err error) error {
	if tlsfail.IsHangUp(err) || isTimeout(err) {
		return ErrProbe
	}
	return err
}

func isTimeout(err error) bool {
	return errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded)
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
		c, err = c.startPureTLS(ctx, tlsConfig)
	case c.Listener.TLS():
		start, _ = c.Stream.Peek(header.Size)
		_, _ = c.Stream.Write(header.TLS.Bytes()) // This is the nearest that AMQP has to "use TLS".
		err = &refusal.Error{Kind: refusal.Protocol, Cause: fmt.Errorf("expected a TLS handshake, received %s; %s", header.Describe(start), c.ForeignFix(start))}
	}
	if err == nil && c.Listener.WebSocket() {
		return c.upgrade(origins)
	}
	return c, err
}

// ForeignFix says what to do about a protocol that this port does not take, or not at this point.
func (c Conn) ForeignFix(received []byte) string {
	_, isAMQP := header.Parse(received)
	wantsUpgrade := bytes.HasPrefix(received, []byte("GET "))
	switch {
	case header.StartsPROXY(received) && c.TLS != nil:
		return "a PROXY header must come before TLS, from a balancer in PROXY_FROM"
	case header.StartsPROXY(received) && c.proxied:
		return "the balancer in PROXY_FROM sent a PROXY header, and a second one followed; let only one balancer send it"
	case header.StartsPROXY(received):
		return "list the balancer in PROXY_FROM"
	case wantsUpgrade && !c.Listener.WebSocket():
		return "a WebSocket client needs a ws:// or wss:// URL in LISTEN, and health checks go to ADMIN"
	case header.StartsHTTP(received) && !wantsUpgrade:
		return "this port in LISTEN serves no HTTP, and health checks go to ADMIN"
	case c.webSocket == nil && (isAMQP || wantsUpgrade || header.StartsTLS(received)):
		return fmt.Sprintf("LISTEN makes this port %s://, so the client must use that too", c.Listener.Scheme)
	}
	return "this port in LISTEN takes AMQP 1.0 only"
}

// Linger closes the connection in a way that lets the client read all that was written.
func (c Conn) Linger() {
	if c.webSocket != nil && c.Stream.Flush() == nil {
		c.webSocket.Close() // Its closing handshake is its way to linger.
	}
	c.Stream.Linger(LingerTime)
}
