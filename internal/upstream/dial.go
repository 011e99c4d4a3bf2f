package upstream

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/pires/go-proxyproto"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/stream"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// Client is the connection on whose behalf a broker is dialled, for the PROXY header.
type Client struct {
	Source, Destination netip.AddrPort
}

// dial returns once the broker has shown that it is alive, by answering with the header
// that the login needs and, for SASL, its mechanisms. The connection then has ctx's deadline.
func (p *Pool) dial(ctx context.Context, m *member, ip netip.Addr, client Client, login Login) (*Conn, error) {
	dialer := net.Dialer{Deadline: time.Now().Add(p.options.ConnectTimeout)}
	socket, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(ip.String(), m.port))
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
		return nil, p.explainDial(err, m, login)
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
