package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/pires/go-proxyproto"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/stream"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// Client is the connection on whose behalf a broker is dialled, for the PROXY header.
type Client struct {
	Source, Destination netip.AddrPort
}

// dial returns once the broker has shown that it is alive, by answering with the header
// that the login needs and, for SASL, its mechanisms. The connection then has ctx's deadline.
func (p *Pool) dial(ctx context.Context, m *member, client Client, login Login) (*Conn, error) {
	dialer := net.Dialer{Deadline: time.Now().Add(p.options.ConnectTimeout)}
	socket, err := dialer.DialContext(ctx, "tcp", m.Address)
	if err != nil {
		return nil, err
	}
	conn := &Conn{Stream: stream.New(socket), Broker: m.Name}
	conn.keep = context.AfterFunc(ctx, func() { socket.Close() })
	err = socket.SetDeadline(dialer.Deadline)
	if err == nil {
		err = p.greet(ctx, conn, m, client, login)
	}
	if err == nil {
		deadline, _ := ctx.Deadline()
		err = socket.SetDeadline(deadline)
	}
	if err != nil {
		conn.Close()
		return nil, explain(err)
	}
	return conn, nil
}

func (p *Pool) greet(ctx context.Context, conn *Conn, m *member, client Client, login Login) (err error) {
	if p.options.ProxyVersion != 0 {
		if err := writeProxyHeader(conn.Stream, p.options.ProxyVersion, client); err != nil {
			return err
		}
	}
	if err := p.secure(ctx, conn, m, login.Certificate); err != nil {
		return err
	}
	if login.Mechanism == "" {
		conn.headerExchanged = true
		return request(conn.Stream, header.AMQP)
	}
	// Sending sasl-init without waiting for the mechanisms saves a round trip.
	if _, err := conn.Stream.Write(header.SASL.Bytes()); err != nil {
		return err
	}
	if !login.headerOnly {
		if err := saslframe.Write(conn.Stream, login.init(m.Broker)); err != nil {
			return err
		}
	}
	if err := header.Expect(conn.Stream, header.SASL); err != nil {
		return err
	}
	conn.offered, err = conn.readMechanisms()
	return err
}

func (p *Pool) secure(ctx context.Context, conn *Conn, m *member, certificate *tls.Certificate) error {
	if m.Security == Plaintext && certificate == nil {
		return nil
	}
	if m.Security != PureTLS {
		if err := request(conn.Stream, header.TLS); err != nil {
			return err
		}
	}
	config := m.tls
	if certificate != nil {
		config = p.tlsConfig(m, certificate) // with its own session cache: a resumed session keeps its identity
	}
	secured, err := conn.Stream.StartTLS(ctx, func(raw net.Conn) *tls.Conn { return tls.Client(raw, config) })
	if err != nil {
		return fmt.Errorf("TLS: %w", err)
	}
	conn.Stream = secured
	return nil
}

func request(s *stream.Stream, layer header.Layer) error {
	if _, err := s.Write(layer.Bytes()); err != nil {
		return err
	}
	return header.Expect(s, layer)
}

func writeProxyHeader(s *stream.Stream, version byte, client Client) error {
	source, destination := s.LocalAddr(), s.RemoteAddr() // a health check speaks for itself
	if client.Source.IsValid() {
		source, destination = net.TCPAddrFromAddrPort(client.Source), net.TCPAddrFromAddrPort(client.Destination)
	}
	_, err := proxyproto.HeaderProxyFromAddrs(version, source, destination).WriteTo(s)
	return err
}

// explain adds the fix to the failures that have one, and marks them permanent.
func explain(err error) error {
	var fix string
	mismatch, isMismatch := errors.AsType[*header.MismatchError](err)
	network, isNetwork := errors.AsType[*net.OpError](err)
	switch {
	case isMismatch:
		fix = mismatchFix(mismatch)
	case errors.As(err, new(*tls.CertificateVerificationError)):
		fix = "check UPSTREAM_CA, and that the URL's host is a name in the broker's certificate"
	case errors.As(err, new(tls.RecordHeaderError)):
		fix = "that port does not speak TLS; use amqp://, or the broker's TLS port"
	case isNetwork && network.Op == "remote error": // a TLS alert
		fix = "the broker ended TLS; check the client certificate that it is given (UPSTREAM_CERT)"
	case errors.Is(err, saslframe.ErrMalformed), errors.Is(err, saslframe.ErrTooLarge), errors.Is(err, amqp.ErrNotOpen):
		fix = "check that UPSTREAM names an AMQP 1.0 broker"
	case errors.Is(err, io.EOF):
		return errors.New("it closed the connection without an answer")
	case errors.Is(err, net.ErrClosed): // the end of the context came a moment before the socket's own deadline
		return os.ErrDeadlineExceeded
	default:
		return err
	}
	return permanentError{fmt.Errorf("%w; %s", err, fix)}
}

func mismatchFix(mismatch *header.MismatchError) string {
	layer, isAMQP := header.Parse(mismatch.Received)
	switch {
	case !isAMQP:
		return "check UPSTREAM's port and scheme, and that the broker has AMQP 1.0 turned on"
	case mismatch.Want == header.TLS:
		return "it does not take TLS by header; use amqps:// and its TLS port"
	case layer == header.TLS:
		return "it wants TLS; set UPSTREAM_CA, or use amqps://"
	case layer == header.AMQP:
		return "it does without SASL; set UPSTREAM_LOGIN=none"
	}
	return "it wants a login that it accepts; check UPSTREAM_LOGIN"
}
