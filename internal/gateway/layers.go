package gateway

import (
	"errors"
	"fmt"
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
