package gateway

import (
	"sync/atomic"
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

// session is an admitted client. Once it has started, only the fields that say so change.
type session struct {
	id uint64
	transport.Peer
	route.Client // A renewed token changes its Identity, under Gateway.reloading.
	gateway      *Gateway
	backend      route.Backend
	upstream     string
	broker       *upstream.Conn // nil if the gateway itself is the peer
	ticket       *guard.Ticket
	releaseSlot  func()
	expiry       *time.Timer                    // nil if the identity does not expire; a renewed token replaces it
	audited      atomic.Pointer[enforce.Denial] // why the policy would refuse this client, in audit mode
	sample       sample                         // see activity
}

func (s *session) close(condition amqp.Condition, description string) {
	s.backend.Close(amqp.Error{Condition: condition, Description: description})
}

func (s *session) who() events.Client { return describe(s.id, s.Peer, &s.Client) }

// startSession keeps no reference to the table or the result, which would then live as long as the connection.
func (g *Gateway) startSession(id uint64, table *route.Table, result *handshake.Result, ticket *guard.Ticket) {
	s := &session{id: id, Peer: result.Conn.Peer, Client: result.Client, gateway: g, broker: result.Ends.Broker, ticket: ticket, releaseSlot: result.Permit.Release}
	verdict := result.Permit.Verdict
	s.backend, s.upstream = table.NewBackend(result.Route, &s.Client, result.Ends, verdict, &g.buckets, s)
	var mode string
	if verdict.Mode != enforce.Following && table.Settings.Log.Links {
		mode = string(result.Route.PolicyMode)
	}
	g.events.Admitted(s.who(), s.upstream, s.standing(), mode, time.Since(s.Since))
	s.audit(verdict.Audited)
	s.expireAt(s.Identity.Expiry)
	g.sessions.add(s)
	// A reload or the end of a drain may have swept the registry while this client was on its way.
	if g.life.Err() != nil {
		s.close(amqp.ConnectionForced, errShutdown.Error())
	} else if g.table.Load() != table {
		g.recheckNew(s)
	}
	g.noteOldPassword(s)
	s.backend.Start(func(result tunnel.Result) { g.endSession(s, result) })
}

// audit reports why the policy would refuse the client, if that is news.
func (s *session) audit(denial *enforce.Denial) {
	if earlier := s.audited.Swap(denial); denial != nil && (earlier == nil || *earlier != *denial) {
		s.Denied(enforce.Denial{Kind: denial.Kind, Reason: denial.Reason, Audited: true})
	}
}

func (s *session) standing() events.Standing {
	return events.Standing{Vhost: s.Vhost, Dialect: s.Dialect, Unverified: s.UnverifiedToken}
}

// These make a session the route.Owner of its backend.

func (s *session) Denied(denial enforce.Denial)   { s.gateway.events.Denied(s.who(), denial) }
func (s *session) PastDeny(denial enforce.Denial) { s.gateway.events.PastDeny(s.who(), denial) }
func (s *session) Used(use enforce.Use)           { s.gateway.events.Used(s.who(), s.standing(), use) }
func (s *session) AccountChanged()                { s.gateway.table.Load().ForgetAccount(s.Identity.Name) }
func (s *session) RenewToken(token string) error  { return s.gateway.renewToken(s, token) }

func (s *session) Slowed(why enforce.Denial, wait time.Duration) {
	s.gateway.events.Slowed(s.who(), why, wait)
}

func (s *session) LogsUse() bool {
	return s.gateway.table.Load().Settings.Log.Links && s.gateway.events.LogsUse()
}

func (g *Gateway) endSession(s *session, result tunnel.Result) {
	if s.expiry != nil {
		s.expiry.Stop()
	}
	if s.broker != nil {
		s.broker.Close()
	}
	s.releaseSlot()
	s.ticket.Leave()
	in, out := g.sessions.remove(s)
	g.activity.collectLast(s)
	g.events.Left(s.who(), result, in, out, time.Since(s.Since))
	g.connections.Done()
}
