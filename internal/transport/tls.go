package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"

	"github.com/amqp-gw/amqp-gw/internal/refusal"
)

// MayStartTLS reports whether TLS could start now, with a configuration that may be nil.
func (c Conn) MayStartTLS(tlsConfig *tls.Config) bool {
	return c.TLS == nil && tlsConfig != nil && c.Listener.Scheme != "ws"
}

// StartTLS shakes hands as a server.
func (c Conn) StartTLS(ctx context.Context, tlsConfig *tls.Config) (Conn, error) {
	secured, err := c.Stream.StartTLS(ctx, func(raw net.Conn) *tls.Conn { return tls.Server(raw, tlsConfig) })
	if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded) {
		return c, err
	}
	if err != nil {
		return c, &refusal.Error{Kind: refusal.TLS, Cause: fmt.Errorf("TLS: %.600w%s", err, tlsFix(err))}
	}
	c.Stream, c.TLS = secured, secured.TLS()
	return c, nil
}

func tlsFix(err error) string {
	if errors.As(err, new(*tls.CertificateVerificationError)) {
		return "; the client's certificate must come from TLS_CLIENT_CA"
	}
	if network, ok := errors.AsType[*net.OpError](err); isHangUp(err) || (ok && network.Op == "remote error") {
		return "; the client may not trust TLS_CERT, or expect another name in it"
	}
	return ""
}
