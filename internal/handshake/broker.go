package handshake

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/transport"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
)

// brokerConn is a client's connection to its broker. Conn may be set beside an error, and must then be closed.
type brokerConn struct {
	*upstream.Conn
	remoteGuest bool // the client is the broker's guest, from outside loopback
}

func onBehalfOf(conn transport.Conn) upstream.Client {
	return upstream.Client{Source: conn.Source, Destination: conn.Destination}
}

// logInToBroker connects for a client that the gateway has authenticated or admits anonymously.
// The mechanism is "" if the client skipped SASL.
func logInToBroker(ctx context.Context, r *route.Route, conn transport.Conn, mechanism string, login auth.Login) (broker brokerConn, err error) {
	var own upstream.Login
	switch r.Upstream.Login {
	case config.LoginService:
		own = upstream.Service()
	case config.LoginExternal:
		own = upstream.External(nil)
	case config.LoginAnonymous:
		own = upstream.Anonymous()
	case config.LoginNone:
	case config.LoginSacred:
		return logInWithCredential(ctx, r, conn, login)
	case config.LoginPassthrough:
		if mechanism != "" {
			return passLoginOn(ctx, r, conn, mechanism, login)
		}
	default:
		return broker, fmt.Errorf("%w: UPSTREAM_LOGIN=%s", errors.ErrUnsupported, r.Upstream.Login)
	}
	broker.Conn, err = r.Brokers.LogIn(ctx, onBehalfOf(conn), own)
	return broker, err
}

// passLoginOn lets the broker check again what the gateway has verified.
func passLoginOn(ctx context.Context, r *route.Route, conn transport.Conn, mechanism string, login auth.Login) (broker brokerConn, err error) {
	again := upstream.Anonymous()
	if login.Password != "" {
		again = upstream.Plain(login.User, login.Password)
	} else if login.Identity.Kind != auth.KindAnonymous {
		return broker, fmt.Errorf("%w: %s gives the gateway no password to pass on to the broker; see UPSTREAM_LOGIN", auth.ErrMisconfigured, mechanism)
	}
	_, broker, err = relay(ctx, r, conn, login.User, again, nil) // Neither mechanism may have a challenge.
	return broker, err
}

// checkGuest keeps a broker's well-known account as local as the broker means it to be:
// seen from there, every client of a sidecar is on loopback.
func checkGuest(r *route.Route, from netip.Addr, brokerNames ...string) (remoteGuest bool, err error) {
	isGuest := func(name string) bool { return strings.EqualFold(strings.TrimSpace(name), "guest") }
	remoteGuest = slices.ContainsFunc(brokerNames, isGuest) && !from.IsLoopback()
	if remoteGuest && !r.Identity.AllowRemoteGuest {
		return true, route.ErrRemoteGuest
	}
	return remoteGuest, nil
}
