package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/tlsfail"
)

// acmeProtocol is the ALPN name of a TLS-ALPN-01 challenge (RFC 8737).
const acmeProtocol = "acme-tls/1"

// MayStartTLS reports whether TLS could start now, with a configuration that may be nil.
func (c Conn) MayStartTLS(tlsConfig *tls.Config) bool {
	return c.TLS == nil && tlsConfig != nil && c.Listener.Scheme != "ws"
}

// StartTLS shakes hands as a server.
func (c Conn) StartTLS(ctx context.Context, tlsConfig *tls.Config) (Conn, error) {
	return c.startTLS(ctx, tlsfail.NewServer(tlsConfig))
}

func (c Conn) startTLS(ctx context.Context, server *tlsfail.Server) (Conn, error) {
	secured, err := c.Stream.StartTLS(ctx, server.Wrap)
	if isTimeout(err) {
		return c, err
	}
	if err != nil {
		return c, &refusal.Error{Kind: refusal.TLS, Cause: fmt.Errorf("TLS: %w", server.Explain(err))}
	}
	c.Stream, c.TLS = secured, secured.TLS()
	if c.TLS.NegotiatedProtocol == acmeProtocol {
		return c, ErrProbe // The handshake was the whole challenge, and followed no route's rules.
	}
	return c, nil
}

// startPureTLS also waits for the first byte inside it.
func (c Conn) startPureTLS(ctx context.Context, tlsConfig *tls.Config) (_ Conn, err error) {
	server := tlsfail.NewServer(tlsConfig)
	if c, err = c.startTLS(ctx, server); err != nil {
		return c, err
	}
	// Some libraries compare names only after the handshake, and then hang up as a probe does.
	if _, err = c.Stream.Peek(1); tlsfail.IsHangUp(err) && server.WrongName() != "" {
		return c, &refusal.Error{Kind: refusal.TLS, Cause: errors.New("TLS: the client hung up after the handshake; " + server.WrongName())}
	}
	return c, asProbe(err)
}
