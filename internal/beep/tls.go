package beep

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/tlsfail"
)

const tlsHandshakeRecord = 0x16

// An upgrade is a TLS handshake that both peers have agreed on.
type upgrade struct {
	config  *tls.Config
	client  bool
	version uint16 // the earliest that the peer accepts
}

// StartTLS tunes the session with TLS, as the TLS client, and waits for the peer's new greeting.
// All channels close. If config names no server, [Config.ServerName] does.
//
// After a refusal, an [*Error], the session goes on in the clear. Any other failure ends it.
func (s *Session) StartTLS(ctx context.Context, config *tls.Config) error {
	if config.ServerName == "" {
		config = config.Clone()
		config.ServerName = s.cfg.ServerName
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	zero, err := s.awaitExclusive(ctx)
	if err != nil {
		s.end(err)
		return err
	}
	if err := s.checkTLS(); err != nil {
		s.endExclusive()
		return err
	}
	ch, err := s.sendReady(ctx, zero, &upgrade{config: config, client: true})
	if err == nil {
		// The reset ends our exclusive use of the session.
		if err = s.await(ctx, func() bool { return s.tls != nil && s.greeted() }); err != nil {
			s.end(err)
		}
		return err
	}
	if _, refused := errors.AsType[*Error](err); !refused {
		s.end(err)
		return err
	}
	s.muted = false
	s.wakeWriter()
	s.endExclusive()
	if ch != nil {
		ch.closeLater(CodeSuccess)
	}
	return err
}

// sendReady starts the TLS channel, and returns no error if the peer has said to proceed.
func (s *Session) sendReady(ctx context.Context, zero *Channel, up *upgrade) (*Channel, error) {
	var (
		ready   = []byte("<ready />")
		ch      *Channel
		outcome error
	)
	judge := func(reply []byte) {
		if el, err := parseXML(reply); err == nil && el.name == "proceed" {
			s.upgrade = up
			s.expectGreeting()
		} else if refused := parseError(reply); refused != nil {
			outcome = refused
		} else {
			outcome = violation("the reply to ready is neither proceed nor error")
		}
	}
	// Nothing may follow the ready element until it is answered (RFC 3080, 3.1.3.1).
	awaitMuted := func(call *Call, err error) error {
		if err != nil {
			return err
		}
		call.out.onSent = func() { call.sent, s.muted = true, !call.finished }
		_, err = call.await(ctx)
		return cmp.Or(err, outcome)
	}

	err := awaitMuted(zero.sendStart([]Proposal{{s.wire.tlsURI(), ready}}, func(started *Channel) {
		if ch = started; ch != nil && len(ch.piggyback) > 0 {
			judge(ch.piggyback)
		}
	}))
	if err != nil || ch != nil && len(ch.piggyback) > 0 {
		return ch, err
	}
	if ch == nil {
		return nil, s.err
	}
	// The peer ignores piggybacks.
	s.muted = false
	s.wakeWriter()
	return ch, awaitMuted(ch.send(XML(ready), func(c *Call) error {
		if c.err == nil {
			judge(c.reply.Body)
		}
		return nil
	}))
}

// checkTLS returns why TLS cannot begin now, if it cannot.
func (s *Session) checkTLS() error {
	switch {
	case s.tls != nil:
		return refusal(CodeNotTaken, "TLS is in use already")
	case s.authenticated:
		return refusal(CodeNotTaken, "TLS cannot begin after authentication")
	case s.login != nil:
		return refusal(CodeNotTaken, "another tuning channel is in use")
	}
	return nil
}

var tlsVersions = map[string]uint16{
	"": tls.VersionTLS10, "1": tls.VersionTLS10, "1.0": tls.VersionTLS10,
	"1.1": tls.VersionTLS11, "1.2": tls.VersionTLS12, "1.3": tls.VersionTLS13,
}

// serveTLS is the handler of a TLS channel.
func (s *Session) serveTLS(ctx context.Context, req *Request) (Message, error) {
	if req.Piggybacked && len(req.Body) == 0 {
		return Message{}, nil
	}
	el, err := parseXML(req.Body)
	if err != nil {
		return Message{}, refusal(CodeSyntax, err.Error())
	}
	if el.name != "ready" || el.nested {
		return Message{}, refusal(CodeParameterSyntax, "expected an empty ready element")
	}
	version, known := tlsVersions[el.attrs["version"]]
	if !known {
		return Message{}, refusal(CodeParameterSyntax, "the version attribute of a ready element must be 1 or 1.0 to 1.3")
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	carrier := req.Channel
	if req.Piggybacked {
		carrier = s.channels[0]
	}
	if s.exclusive || carrier == nil || carrier.closed {
		return Message{}, refusal(CodeBusy, "the session is being tuned or released already")
	}
	// Or two ready elements would wait for each other. The reset ends our exclusive use of the session.
	s.exclusive = true
	// All pending replies go first (RFC 3080, 3.1.3.1).
	err = s.await(ctx, func() bool {
		for _, ch := range s.channels {
			if ch != carrier && len(ch.inbox) > 0 {
				return false
			}
		}
		return true
	})
	if err != nil {
		return Message{}, err
	}
	if len(carrier.inbox) > 1 {
		s.end(violation("a frame in the clear after the ready element"))
		return Message{}, s.err
	}
	if err := s.checkTLS(); err != nil {
		s.endExclusive()
		return Message{}, err
	}
	s.upgrade = &upgrade{config: certificateByName(s.cfg.TLS, s.serverName), version: version}
	s.expectGreeting()
	s.changed.Broadcast()
	req.onSent = func() { s.muted = true }
	return XML([]byte("<proceed />")), nil
}

// certificateByName lets the session's server name choose the certificate for a client that sends
// no SNI (RFC 3080, 2.3.1.2).
func certificateByName(config *tls.Config, name string) *tls.Config {
	if name == "" || config.GetConfigForClient != nil || config.GetCertificate == nil && len(config.Certificates) < 2 {
		return config
	}
	named := config.Clone()
	if named.WrapSession == nil { // a clone would make ticket keys of its own
		named.WrapSession, named.UnwrapSession = config.EncryptTicket, config.DecryptTicket
	}
	named.Certificates = nil
	named.GetCertificate = func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		hello.ServerName = cmp.Or(hello.ServerName, name)
		if config.GetCertificate != nil {
			if cert, err := config.GetCertificate(hello); cert != nil || err != nil || len(config.Certificates) == 0 {
				return cert, err
			}
		}
		i := slices.IndexFunc(config.Certificates, func(c tls.Certificate) bool { return hello.SupportsCertificate(&c) == nil })
		return &config.Certificates[max(i, 0)], nil
	}
	return named
}

// handshakeComes reports whether the stream, whose next octet is given, turns to TLS here.
func (s *Session) handshakeComes(next byte) bool {
	if next != tlsHandshakeRecord {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	// An eager peer's handshake may get here before its ready element has been handled.
	err := s.await(s.ctx, func() bool { return s.upgrade != nil && s.muted || s.workers == 0 && !s.writing })
	return err == nil && s.upgrade != nil && s.muted
}

// negotiateTLS runs the handshake in the reading goroutine, between the two epochs.
func (s *Session) negotiateTLS() error {
	s.mu.Lock()
	up := s.upgrade
	for _, ch := range s.channels {
		ch.remove()
	}
	// No handler of a message that came in the clear may live to see the session secured.
	err := s.await(s.ctx, func() bool { return s.workers == 0 && !s.writing })
	if err == nil && s.authenticated {
		err = violation("the peer authenticated while TLS was being agreed on")
	}
	s.mu.Unlock()
	if err != nil {
		return err
	}

	// What was read ahead goes to TLS as records, and so is never taken for its plaintext.
	below := s.raw
	if ahead, _ := s.r.Peek(s.r.Buffered()); len(ahead) > 0 {
		below = &resumedConn{s.raw, io.MultiReader(bytes.NewReader(bytes.Clone(ahead)), s.raw)}
	}
	conn, err := up.shakeHands(below)
	if err != nil {
		return fmt.Errorf("beep: TLS handshake: %w", err)
	}
	state := conn.ConnectionState()
	if state.Version < up.version {
		return violation(fmt.Sprintf("the peer asked for %s or later and negotiated %s", tls.VersionName(up.version), tls.VersionName(state.Version)))
	}
	s.r.Reset(conn)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.conn, s.tls = conn, &state
	return s.beginEpoch()
}

func (up *upgrade) shakeHands(below net.Conn) (*tls.Conn, error) {
	if up.client {
		conn := tls.Client(below, up.config)
		return conn, conn.Handshake()
	}
	server := tlsfail.NewServer(up.config)
	conn := server.Wrap(below)
	if err := conn.Handshake(); err != nil {
		return nil, server.Explain(err)
	}
	return conn, nil
}

// A resumedConn reads from r, which ends in the connection itself.
type resumedConn struct {
	net.Conn
	r io.Reader
}

func (c *resumedConn) Read(p []byte) (int, error) { return c.r.Read(p) }
