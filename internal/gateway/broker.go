package gateway

import (
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/tunnel"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/policy"
)

func (h *handshake) upstreamClient() upstream.Client {
	return upstream.Client{Source: h.source, Destination: h.destination}
}

// logInToBroker connects on behalf of a client that the gateway has authenticated or admits anonymously.
func (h *handshake) logInToBroker(exchange auth.Exchange) (err error) {
	var login upstream.Login
	switch h.route.Upstream.Login {
	case config.LoginService:
		login = upstream.Service()
	case config.LoginExternal:
		login = upstream.External(nil)
	case config.LoginAnonymous:
		login = upstream.Anonymous()
	case config.LoginSacred:
		return h.logInThroughSacred(exchange)
	case config.LoginNone:
	case config.LoginPassthrough:
		if exchange != nil {
			return h.passLoginOn(exchange)
		}
	default:
		return fmt.Errorf("%w: UPSTREAM_LOGIN=%s", errors.ErrUnsupported, h.route.Upstream.Login)
	}
	h.broker, err = h.route.brokers.LogIn(h.ctx, h.upstreamClient(), login)
	return err
}

// passLoginOn lets the broker check again what the gateway has verified.
func (h *handshake) passLoginOn(exchange auth.Exchange) error {
	login := upstream.Anonymous()
	user, password, ok := exchange.Password()
	if ok {
		login = upstream.Plain(user, password)
	} else if h.identity.Source != auth.SourceAnonymous {
		return fmt.Errorf("%w: %s leaves no password to pass on; see UPSTREAM_LOGIN", auth.ErrMisconfigured, h.mechanism)
	}
	step, err := h.relayToBroker(user, login)
	if err != nil {
		return err
	}
	return verdictOf(step, login.Mechanism)
}

// openTunnel exchanges the two opens, and has the policy decide as early as the vhost can be read.
func (h *handshake) openTunnel(open amqp.Open, frame []byte) (backend, error) {
	if pinned := h.route.pinnedHostname(); pinned != "" {
		open.Hostname = pinned
		frame = amqp.AppendFrame(nil, amqp.FrameAMQP, 0, open.Encode(), nil)
	}
	if h.route.knowsDialect() {
		if err := h.admitTo(h.route.dialect, open.Hostname); err != nil {
			return nil, err
		}
	}
	brokerOpen, brokerFrame, err := h.broker.Open(frame)
	if err != nil {
		return nil, err
	}
	if !h.route.knowsDialect() {
		if err := h.admitTo(policy.DetectDialect(brokerOpen.Property("product")), open.Hostname); err != nil {
			return nil, err
		}
	}
	if _, err := h.client.Write(brokerFrame); err != nil {
		return nil, err
	}
	h.stage = stageOpened
	return tunnel.New(tunnel.Options{
		Client: h.client, Broker: h.broker.Stream,
		ClientOpen: open, BrokerOpen: brokerOpen,
		Rules: h.rules(),
	}), nil
}

func (h *handshake) admitTo(dialect policy.Dialect, hostname string) error {
	h.dialect, h.vhost = dialect, dialect.Vhost(hostname)
	return h.admit()
}

func (h *handshake) rules() *tunnel.Rules {
	if h.grant == nil {
		return nil
	}
	// Neither h nor a whole visitor, which would then live as long as the connection.
	gateway, id, source, user, mechanism, route := h.gateway, h.id, h.source, h.user, h.mechanism, h.routeName
	rules := &tunnel.Rules{Grant: h.grant, Dialect: h.dialect, Denied: func(d tunnel.Denial) {
		gateway.noteDenial(&visitor{id: id, source: source, user: user, mechanism: mechanism, routeName: route}, d)
	}}
	// Where the broker does not know the client, it cannot check a message's user-id.
	switch login := h.route.Upstream.Login; {
	case login == config.LoginPassthrough || login == config.LoginSacred:
	case h.identity.Source == auth.SourceAnonymous:
		rules.NoUserID = true
	default:
		rules.UserID = h.identity.Name
	}
	return rules
}

func (g *Gateway) noteDenial(v *visitor, d tunnel.Denial) {
	g.metrics.denials.WithLabelValues(v.routeName, string(d.Kind)).Inc()
	g.refusals.add(v, string(d.Kind), d.Reason)
	g.log.Warn("denied", v.logFields(zap.String("kind", string(d.Kind)), zap.String("node", d.Address),
		zap.String("rule", d.Rule), zap.String("reason", d.Reason))...)
}
