package handshake

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/transport"
)

// nextLayer exchanges protocol headers, and starts TLS if one asks for it, until it can return SASL or AMQP.
// Entered is the route to which the client has logged in, or nil before SASL.
func nextLayer(ctx context.Context, t *route.Table, conn transport.Conn, entered *route.Route) (transport.Conn, header.Layer, error) {
	for {
		acceptable := acceptableLayers(t, conn, entered != nil)
		layer, err := header.Accept(conn.Stream, acceptable[0], acceptable[1:]...)
		if mismatch, ok := errors.AsType[*header.MismatchError](err); ok {
			fix := mismatchFix(t, conn, entered != nil, mismatch.Received)
			err = &refusal.Error{Kind: refusal.Protocol, Cause: fmt.Errorf("%w; %s", mismatch, fix)}
		}
		if err != nil || layer != header.TLS {
			return conn, layer, err
		}
		tlsConfig := t.TLS
		if entered != nil { // A server name cannot change the route now.
			tlsConfig = t.TLSOf(entered)
		}
		if conn, err = conn.StartTLS(ctx, tlsConfig); err != nil {
			return conn, layer, err
		}
	}
}

// acceptableLayers returns what may come next, with the answer to anything else first.
func acceptableLayers(t *route.Table, conn transport.Conn, loggedIn bool) (layers []header.Layer) {
	if conn.TLS == nil && !t.Settings.AllowPlaintext {
		return []header.Layer{header.TLS}
	}
	if !loggedIn {
		layers = append(layers, header.SASL)
	}
	if loggedIn || maySkipSASL(t, conn.ServerName()) {
		layers = append(layers, header.AMQP)
	}
	if conn.MayStartTLS(t.TLS) {
		layers = append(layers, header.TLS)
	}
	return layers
}

func maySkipSASL(t *route.Table, serverName string) bool {
	if r := t.Match(serverName); r != nil {
		return r.Identity.AllowAnonymous
	}
	return slices.ContainsFunc(t.Routes, func(r *route.Route) bool { return r.Identity.AllowAnonymous })
}

// mismatchFix names the setting that stood in the way of a header.
func mismatchFix(t *route.Table, conn transport.Conn, loggedIn bool, received []byte) string {
	layer, isHeader := header.Parse(received)
	wantsTLS := header.StartsTLS(received) || (isHeader && layer == header.TLS)
	switch {
	case wantsTLS && conn.TLS != nil, isHeader && layer == header.SASL && loggedIn:
		return "the client tried to start TLS or SASL twice on the same connection"
	case wantsTLS && conn.Listener.WebSocket():
		return "TLS cannot start inside a WebSocket; use wss:// in LISTEN"
	case wantsTLS && t.TLS == nil:
		return "the client asked for TLS, and the gateway has no certificate; set TLS_CERT"
	case wantsTLS:
		return "a client that has sent an AMQP protocol header can start TLS only with the TLS header (id 2)"
	case !isHeader:
		return conn.ForeignFix(received)
	case conn.TLS == nil && !t.Settings.AllowPlaintext:
		return "the client must use TLS, unless ALLOW_PLAINTEXT is set"
	}
	return "the client must log in with SASL, unless ALLOW_ANONYMOUS is set"
}
