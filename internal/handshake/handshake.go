// Package handshake leads one client from its first byte to its open.
//
// # Flow
//
//	PROXY header, pure TLS, WebSocket         package transport
//	protocol headers, with TLS by header      layers.go
//	SASL, which may be left out:
//	    offer mechanisms, read sasl-init      sasl.go
//	    choose the route                      admit.go
//	    check the login, or relay it          sasl.go, relay.go, backoff.go, waiter.go
//	    ask the policy what it can say yet    admit.go
//	    log in to the broker                  broker.go, credential.go
//	    say ok
//	header 0 and the client's open
//	without SASL: the route, policy and broker as above
//	exchange opens with the broker            open.go
//	ask the policy, if that needed the open   admit.go
//
// All of it runs on one goroutine, under one deadline, against one route.Table. Each step takes
// what it needs and returns what it learned or acquired. Only this file puts that together.
//
// Nothing is dialled for a client that the gateway can refuse itself, and a client hears
// SASL's ok only once the broker has said so. SASL has no words for a policy's reasons, so
// a client that the policy refuses hears ok, and gets the reason in answer to its open.
package handshake

import (
	"context"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/guard/fleet"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/transport"
	"github.com/amqp-gw/amqp-gw/policy"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// Setup is what a handshake runs against.
type Setup struct {
	Table *route.Table
	Fleet *fleet.Fleet // holds the back-off and the users' connection slots
	// Ticket is the client's place among those in their handshake. It moves to the address in a PROXY header.
	Ticket *guard.Ticket
}

// Result is how a handshake ended. After an error it holds what had been learned and
// acquired until then, and the caller must Release it.
type Result struct {
	Conn   transport.Conn
	Client route.Client
	Route  *route.Route
	Ends   route.Ends
	Permit Permit
	stage  stage
	// loggedIn is when the gateway had checked the login itself, or zero.
	loggedIn time.Time
}

// PanicError is a bug that ended one handshake.
type PanicError struct {
	Reason string
	Stack  []byte
}

func (*PanicError) Error() string { return "a bug in the gateway; please report the logged stack" }

// Run ends by ctx's deadline. Ending ctx sooner does not wake a read; the caller closes the socket for that.
func Run(ctx context.Context, s Setup, conn transport.Conn) (r Result, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = &PanicError{fmt.Sprint(cause), debug.Stack()}
		}
	}()
	r.Conn = conn
	deadline, _ := ctx.Deadline()
	if err := conn.Stream.SetDeadline(deadline); err != nil {
		return r, err
	}
	err = r.run(ctx, s)
	return r, err
}

func (r *Result) run(ctx context.Context, s Setup) (err error) {
	socketAddress := r.Conn.Source
	if r.Conn, err = r.Conn.ReadProxyHeader(s.Table.Settings.ProxyFrom); err != nil {
		return err
	}
	if r.Conn.Source != socketAddress {
		s.Ticket.Move(r.Conn.Source.Addr())
	}
	if r.Conn, err = r.Conn.Open(ctx, s.Table.TLS, s.Table.Settings.WebSocketOrigins); err != nil {
		return err
	}
	var layer header.Layer
	if r.Conn, layer, err = nextLayer(ctx, s.Table, r.Conn, nil); err != nil {
		return err
	}
	r.Client.Cleartext, r.Client.ServerName = r.Conn.TLS == nil, r.Conn.ServerName()
	if layer == header.SASL {
		if err := r.runSASL(ctx, s); err != nil {
			return err
		}
		if r.Conn, _, err = nextLayer(ctx, s.Table, r.Conn, r.Route); err != nil {
			return err
		}
	}
	r.stage, r.Ends.Client = stageOpen, r.Conn.Stream
	if r.Ends.ClientOpen, r.Ends.OpenFrame, err = amqp.ReadOpen(r.Conn.Stream, maxOpenFrame); err != nil {
		return err
	}
	if layer != header.SASL {
		if err := r.skipSASL(ctx, s); err != nil {
			return err
		}
	}
	if r.Permit.refusal != nil {
		return r.Permit.refusal
	}
	return r.open(ctx, s)
}

// maxOpenFrame bounds a client's open, which may arrive before it has proved anything.
const maxOpenFrame = 64 << 10

func (r *Result) runSASL(ctx context.Context, s Setup) (err error) {
	r.stage = stageSASL
	talk := &conversation{stream: r.Conn.Stream, maxFrame: uint32(s.Table.Settings.MaxSASLFrame)}
	talk.waiter = waiter{stream: r.Conn.Stream, ticket: s.Ticket}
	defer func() { talk.waiter.finish(err == nil) }()
	init, err := talk.offer(mechanismsToOffer(s.Table, r.Conn.Peer))
	if err != nil {
		return err
	}
	r.Client.Mechanism = init.Mechanism
	if err := r.route(s, init.Hostname); err != nil {
		return err
	}
	login, err := logIn(ctx, s.Fleet, r.Route, r.Conn, talk, init)
	r.loggedIn = login.checked
	r.Client.User, r.Client.RemoteGuest = login.claimed, login.broker.remoteGuest
	r.Client.UnverifiedToken, r.Client.TokenSubject = login.unverifiedToken, login.tokenSubject
	r.Ends.Broker, r.Ends.Session = login.broker.Conn, login.Session
	if err != nil {
		return err
	}
	if err := r.enter(ctx, s, login.Login); err != nil {
		return err
	}
	r.stage = stageHeader
	return saslframe.Write(r.Conn.Stream, saslframe.Outcome{Code: saslframe.OK, AdditionalData: login.AdditionalData})
}

func (r *Result) skipSASL(ctx context.Context, s Setup) error {
	if err := r.route(s, r.Ends.ClientOpen.Hostname); err != nil {
		return err
	}
	if !r.Route.Identity.AllowAnonymous {
		return &refusal.Error{Kind: refusal.Credentials, Tell: route.ErrLoginRequired.Error(),
			Cause: fmt.Errorf("%w, unless ALLOW_ANONYMOUS is set", route.ErrLoginRequired)}
	}
	return r.enter(ctx, s, auth.Login{Identity: auth.Anonymous()})
}

// route fixes the route for good, with the hostname that came after any SNI.
func (r *Result) route(s Setup, hostname string) (err error) {
	if len(hostname) <= route.MaxHostname {
		r.Client.Hostname = hostname
	}
	if r.Route, r.Conn.Peer, err = chooseRoute(s.Table, r.Conn.Peer, hostname); r.Route != nil {
		r.Client.Route, r.Client.Login = r.Route.Name, r.Route.Upstream.Login
	}
	return err
}

// enter takes a client whose identity is settled as far as it can go before its open.
func (r *Result) enter(ctx context.Context, s Setup, login auth.Login) error {
	r.Client.Identity, r.Client.User = login.Identity, login.Identity.Name
	r.Permit = screen(ctx, s.Fleet, r.Route, &r.Client, r.Conn.Peer)
	if r.Permit.refusal == nil && r.Ends.Broker == nil && r.Ends.Session == nil {
		broker, err := logInToBroker(ctx, r.Route, r.Conn, r.Client.Mechanism, login)
		r.Ends.Broker, r.Client.RemoteGuest = broker.Conn, broker.remoteGuest
		return err
	}
	return nil
}

// open exchanges the two opens, and has the policy decide as early as the vhost can be read.
func (r *Result) open(ctx context.Context, s Setup) (err error) {
	ends := &r.Ends
	if pinned := r.Route.PinnedHostname(); pinned != "" {
		ends.ClientOpen.Hostname = pinned
		ends.OpenFrame = amqp.AppendFrame(nil, amqp.FrameAMQP, 0, ends.ClientOpen.Encode(), nil)
	}
	r.Client.Container = ends.ClientOpen.ContainerID
	admitAs := func(dialect policy.Dialect) error {
		r.Client.Dialect, r.Client.Vhost = dialect, dialect.Vhost(ends.ClientOpen.Hostname)
		if r.Permit.Release == nil {
			r.Permit = admit(ctx, s.Fleet, r.Route, &r.Client, r.Conn.Peer)
		}
		return r.Permit.refusal
	}
	if r.Route.KnowsDialect() {
		err = admitAs(r.Route.Dialect)
	}
	if err != nil || ends.Broker == nil { // The $sacred node sends an open of its own.
		return err
	}
	var brokerFrame []byte
	ends.BrokerOpen, brokerFrame, err = openBroker(r.Route, ends.Broker, ends.ClientOpen.Hostname, ends.OpenFrame)
	if err == nil && !r.Route.KnowsDialect() {
		err = admitAs(policy.DetectDialect(ends.BrokerOpen.Property("product")))
	}
	if err != nil {
		return err
	}
	if _, err = ends.Client.Write(brokerFrame); err == nil {
		r.stage = stageOpened
	}
	return err
}

// Keep lets the broker's connection outlive the handshake's context. It reports false if that has ended already.
func (r *Result) Keep() bool { return r.Ends.Broker == nil || r.Ends.Broker.Keep() }

// Release gives back what a client that is not served had acquired.
func (r *Result) Release() {
	if r.Ends.Broker != nil {
		r.Ends.Broker.Close()
	}
	if r.Ends.Session != nil {
		r.Ends.Session.Close()
	}
	if r.Permit.Release != nil {
		r.Permit.Release()
	}
}
