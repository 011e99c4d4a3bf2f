package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"

	"github.com/amqp-gw/amqp-gw/header"
)

// errProbe is a connection that ended without having asked for anything.
var errProbe = errors.New("a probe")

func (h *handshake) awaitFirstByte() error {
	_, err := h.client.Peek(1)
	if err != nil && isHangUp(err) {
		return errProbe
	}
	return err
}

// enterTransport does what comes before the first protocol header: pure TLS, and a WebSocket.
func (h *handshake) enterTransport() error {
	if err := h.awaitFirstByte(); err != nil {
		return err
	}
	start, _ := h.client.Peek(1)
	switch hello := header.StartsTLS(start); {
	case hello && h.mayStartTLS():
		if err := h.startTLS(); err != nil {
			return err
		}
		if err := h.awaitFirstByte(); err != nil {
			return err
		}
	case h.listener.TLS():
		start, _ = h.client.Peek(header.Size)
		_, _ = h.client.Write(header.TLS.Bytes()) // the nearest that AMQP has to "use TLS"
		return &refusal{kind: kindProtocol, cause: fmt.Errorf("expected a TLS handshake, received %s; %s", header.Describe(start),
			foreignFix(start, fmt.Sprintf("LISTEN makes this port %s://, so the client must use that too", h.listener.Scheme)))}
	}
	if h.listener.WebSocket() {
		return h.upgradeToWebSocket()
	}
	return nil
}

// negotiateLayers returns when the client and the gateway have exchanged header 0.
func (h *handshake) negotiateLayers() error {
	for {
		acceptable := h.acceptableLayers()
		layer, err := header.Accept(h.client, acceptable[0], acceptable[1:]...)
		if mismatch, ok := errors.AsType[*header.MismatchError](err); ok {
			return &refusal{kind: kindProtocol, cause: fmt.Errorf("%w; %s", mismatch, h.mismatchFix(mismatch.Received))}
		}
		if err != nil {
			return err
		}
		if layer != header.TLS && h.tls == nil {
			h.cleartext = true
		}
		switch layer {
		case header.TLS:
			err = h.startTLS()
		case header.SASL:
			err = h.authenticate()
		default:
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// acceptableLayers returns what may come next, with the answer to anything else first.
func (h *handshake) acceptableLayers() (layers []header.Layer) {
	if h.tls == nil && !h.state.settings.AllowPlaintext {
		return []header.Layer{header.TLS}
	}
	if h.mechanism == "" {
		layers = append(layers, header.SASL)
	}
	if h.mechanism != "" || h.maySkipSASL() {
		layers = append(layers, header.AMQP)
	}
	if h.mayStartTLS() {
		layers = append(layers, header.TLS)
	}
	return layers
}

func (h *handshake) mayStartTLS() bool {
	return h.tls == nil && h.state.frontTLS != nil && h.listener.Scheme != "ws"
}

func (h *handshake) maySkipSASL() bool {
	if r := h.state.hostnames.match(h.serverName); r != nil {
		return r.Identity.AllowAnonymous
	}
	return slices.ContainsFunc(h.state.routes, func(r *route) bool { return r.Identity.AllowAnonymous })
}

// mismatchFix names the setting that stood in the way of a header.
func (h *handshake) mismatchFix(received []byte) string {
	layer, isHeader := header.Parse(received)
	wantsTLS := header.StartsTLS(received) || (isHeader && layer == header.TLS)
	switch {
	case wantsTLS && h.tls != nil, isHeader && layer == header.SASL && h.mechanism != "":
		return "no layer may come twice"
	case wantsTLS && h.state.frontTLS == nil:
		return "TLS needs TLS_CERT"
	case wantsTLS:
		return "TLS cannot start this way here; see LISTEN"
	case !isHeader:
		return foreignFix(received, "this port in LISTEN takes AMQP 1.0 only")
	case h.tls == nil && !h.state.settings.AllowPlaintext:
		return "the client must use TLS, unless ALLOW_PLAINTEXT is set"
	}
	return "the client must log in with SASL, unless ALLOW_ANONYMOUS is set"
}

func foreignFix(received []byte, otherwise string) string {
	switch header.Describe(received) {
	case header.Describe([]byte("PROXY ")):
		return "list the balancer in PROXY_FROM"
	case header.Describe([]byte("GET ")):
		return "a WebSocket client needs a ws:// or wss:// URL in LISTEN, and health checks go to ADMIN"
	}
	return otherwise
}

type handshakeKey struct{}

func (h *handshake) startTLS() error {
	ctx := context.WithValue(h.ctx, handshakeKey{}, h)
	secured, err := h.client.StartTLS(ctx, func(raw net.Conn) *tls.Conn { return tls.Server(raw, h.gateway.tls) })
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
	h := hello.Context().Value(handshakeKey{}).(*handshake)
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

// settleRoute fixes the route for good, with the hostname that came after any SNI.
func (h *handshake) settleRoute(hostname string) error {
	if len(hostname) <= maxHostname {
		h.hostname = hostname
	}
	if h.route = h.state.hostnames.choose(h.serverName, h.hostname); h.route == nil {
		return &refusal{kind: kindRoute, tell: "no route serves this hostname", cause: fmt.Errorf(
			"no route lists the server name %.255q or the hostname %.255q, and there is no default route", h.serverName, hostname)}
	}
	h.routeName = h.route.Name
	// A certificate that another route's CA accepted counts here only if this route's does too.
	if h.hasCertificate() && h.route != h.tlsRoute && h.route.clientCA.VerifyClient(*h.tls) != nil {
		h.tls.PeerCertificates, h.tls.VerifiedChains = nil, nil
	}
	if h.route.TLS.RequireClientCert && !h.hasCertificate() {
		return &refusal{kind: kindTLS, tell: errNoCertificate.Error(), cause: fmt.Errorf("%w (TLS_REQUIRE_CLIENT_CERT)", errNoCertificate)}
	}
	return nil
}

var errNoCertificate = errors.New("this route needs a client certificate from its own CA")

func (v *visitor) hasCertificate() bool { return v.tls != nil && len(v.tls.VerifiedChains) > 0 }
