package gateway

import (
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/tunnel"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/policy"
)

// backend serves an admitted client. Its methods are those of tunnel.Tunnel.
type backend interface {
	Start(done func(tunnel.Result))
	Bytes() (fromClient, toClient int64)
	Close(reason amqp.Error)
	Regrant(grant *policy.Grant) error
}

// session is an admitted client. Nothing in it changes once it has started.
type session struct {
	visitor
	backend     backend
	upstream    string
	broker      *upstream.Conn // nil if the gateway itself is the peer
	ticket      *guard.Ticket
	releaseSlot func()      // nil without a policy
	expiry      *time.Timer // nil if the identity does not expire
}

func (s *session) close(condition amqp.Condition, description string) {
	s.backend.Close(amqp.Error{Condition: condition, Description: description})
}

func (g *Gateway) startSession(h *handshake, b backend) {
	s := &session{visitor: h.visitor, backend: b, broker: h.broker, ticket: h.ticket, releaseSlot: h.releaseSlot}
	if s.broker != nil {
		s.upstream = s.broker.Broker
	} else {
		s.upstream = h.route.Upstream.Endpoints[0].String()
	}
	took := time.Since(s.since)
	g.metrics.handshakes.WithLabelValues(s.routeName, "admitted").Inc()
	g.metrics.handshakeTime.WithLabelValues(s.routeName).Observe(took.Seconds())
	g.log.Info("admitted", s.logFields(zap.String("upstream", s.upstream), zap.String("vhost", clip(s.vhost)), zap.Duration("took", took))...)

	if expiry := s.identity.Expiry; !expiry.IsZero() {
		s.expiry = time.AfterFunc(time.Until(expiry), func() { // only tokens and certificates expire
			s.close(amqp.UnauthorizedAccess, "the "+string(s.identity.Source)+" has expired; connect again with a new one")
		})
	}
	g.sessions.add(s)
	// A reload or the end of a drain may have swept the registry while this client was on its way.
	if g.life.Err() != nil {
		s.close(amqp.ConnectionForced, errShutdown.Error())
	} else if g.state.Load() != h.state {
		g.recheckLatecomer(s)
	}
	b.Start(func(result tunnel.Result) { g.endSession(s, result) })
}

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
	if result.Panic != nil {
		g.log.Error("panic", s.logFields(zap.String("reason", result.Panic.Error()))...)
	}
	g.log.Info("left", s.logFields(zap.Int64("bytes_in", in), zap.Int64("bytes_out", out), zap.Duration("lasted", time.Since(s.since)),
		zap.String("by", string(result.By)), zap.String("reason", result.Reason))...)
	g.connections.Done()
}
