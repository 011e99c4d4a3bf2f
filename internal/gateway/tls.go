package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
)

func (h *handshake) mayStartTLS() bool {
	return h.tls == nil && h.state.frontTLS != nil && h.listener.Scheme != "ws"
}

func (h *handshake) startTLS() error {
	secured, err := h.client.StartTLS(h.ctx, func(raw net.Conn) *tls.Conn { return tls.Server(raw, h.gateway.tls) })
	if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	if err != nil {
		return &refusal{kind: kindTLS, cause: fmt.Errorf("TLS: %.600w%s", err, tlsFix(err))}
	}
	h.client, h.tls = secured, secured.TLS()
	return nil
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

// configForClient chooses the certificate and the client CA by SNI.
func configForClient(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	h := handshakeOf(hello.Context())
	r := h.route // set if SASL came first, and then a server name cannot change it
	if r == nil {
		h.serverName = hello.ServerName
		r = h.state.hostnames.choose(h.serverName, "")
	}
	if r == nil || r.tls == nil {
		return h.state.frontTLS, nil
	}
	h.tlsRoute = r
	return r.tls, nil
}
