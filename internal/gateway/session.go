package gateway

import (
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/events"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/handshake"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/transport"
	"github.com/amqp-gw/amqp-gw/internal/tunnel"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
)

// session is an admitted client. Nothing in it changes once it has started.
type session struct {
	id uint64
	transport.Peer
	route.Client
	backend     route.Backend
	upstream    string
	broker      *upstream.Conn // nil if the gateway itself is the peer
	ticket      *guard.Ticket
	releaseSlot func()      // nil without a policy
	expiry      *time.Timer // nil if the identity does not expire
}

func (s *session) close(condition amqp.Condition, description string) {
	s.backend.Close(amqp.Error{Condition: condition, Description: description})
}

func (s *session) who() events.Client { return describe(s.id, s.Peer, &s.Client) }

// startSession keeps no reference to the table or the result, which would then live as long as the connection.
func (g *Gateway) startSession(id uint64, table *route.Table, result *handshake.Result, ticket *guard.Ticket) {
	s := &session{id: id, Peer: result.Conn.Peer, Client: result.Client, broker: result.Ends.Broker, ticket: ticket, releaseSlot: result.Permit.Release}
	s.backend, s.upstream = table.NewBackend(result.Route, &s.Client, result.Ends, result.Permit.Grant, reporter{g, s})
	g.events.Admitted(s.who(), s.upstream, s.Vhost, time.Since(s.Since))
	if expiry := s.Identity.Expiry; !expiry.IsZero() {
		s.expiry = time.AfterFunc(time.Until(expiry), func() {
			s.close(amqp.UnauthorizedAccess, "the "+string(s.Identity.Kind)+" has expired; connect again with a new one")
		})
	}
	g.sessions.add(s)
	// A reload or the end of a drain may have swept the registry while this client was on its way.
	if g.life.Err() != nil {
		s.close(amqp.ConnectionForced, errShutdown.Error())
	} else if g.table.Load() != table {
		g.recheckNew(s)
	}
	s.backend.Start(func(result tunnel.Result) { g.endSession(s, result) })
}

// reporter is a session's route.Reporter.
type reporter struct {
	*Gateway
	session *session
}

func (r reporter) Denied(denial enforce.Denial)   { r.events.Denied(r.session.who(), denial) }
func (r reporter) PastDeny(denial enforce.Denial) { r.events.PastDeny(r.session.who(), denial) }
func (r reporter) Unlogged(kind enforce.Kind)     { r.events.CountDenial(r.session.Route, kind) }
func (r reporter) AccountChanged()                { r.table.Load().ForgetAccount(r.session.Identity.Name) }

func (g *Gateway) endSession(s *session, result tunnel.Result) {
	if s.expiry != nil {
		s.expiry.Stop()
	}
	if s.broker != nil {
		s.broker.Close()
	}
	if s.releaseSlot != nil {
		s.releaseSlot()
	}
	s.ticket.Leave()
	in, out := g.sessions.remove(s)
	g.events.Left(s.who(), result, in, out, time.Since(s.Since))
	g.connections.Done()
}
