package route

import (
	"context"
	"errors"
	"strings"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/policy"
)

var proxyVersions = map[string]byte{"v1": 1, "v2": 2}

// ownLogins are those with which the gateway serves every client of a route.
var ownLogins = map[config.Login]*upstream.Login{
	config.LoginService:   new(upstream.Service()),
	config.LoginExternal:  new(upstream.External(nil)),
	config.LoginAnonymous: new(upstream.Anonymous()),
	config.LoginNone:      {},
}

func (b *builder) brokers(r *Route) {
	u := r.Upstream
	if u.Vhost != "" && !r.KnowsDialect() && !policy.HasVhostPrefix(u.Vhost) {
		b.Check(setting.UpstreamVhost, errors.New("needs the kind of broker, because each spells a virtual host differently and RabbitMQ would fall back "+
			"to its default one; set UPSTREAM_DIALECT"))
	}
	r.upstreamCert = b.KeyPair(setting.UpstreamCert, u.Cert, u.Key, u.KeyPassword)
	options := upstream.Options{
		Roots:            b.Trust(setting.UpstreamCA, u.CA),
		ServerName:       u.ServerName,
		Certificate:      r.upstreamCert,
		LeastConnections: u.Balance == "least-connections",
		ProxyVersion:     proxyVersions[u.Proxy],
		ConnectTimeout:   u.ConnectTimeout,
		Checked:          u.HealthInterval > 0,
		OwnLogin:         ownLogins[u.Login],
		Relayed:          r.neededAtBroker(),
	}
	key := checkKey{
		login: u.Login, relayed: strings.Join(options.Relayed, " "),
		ca: u.CA, serverName: u.ServerName, certificate: r.upstreamCert, proxy: u.Proxy, timeout: u.ConnectTimeout,
	}
	if options.OwnLogin != nil {
		options.Vhost, options.NoVhosts = r.PinnedHostname(), r.Dialect == policy.Artemis || r.Dialect == policy.ActiveMQ
		key.vhost, key.dialect = options.Vhost, u.Dialect
	}
	for i, endpoint := range u.Endpoints {
		key.server = u.WithAccount(endpoint)
		broker := upstream.Broker{
			Health: r.health[endpoint.String()], Address: endpoint.Address,
			User: key.server.User, Password: string(key.server.Password), AccountSettings: u.AccountSettings(),
		}
		if endpoint.Scheme == "amqps" {
			broker.Security = upstream.PureTLS
		} else if u.CA != "" || u.Cert != "" {
			broker.Security = upstream.HeaderTLS
		}
		options.Brokers = append(options.Brokers, broker)
		b.table.addCheck(r, key, func(ctx context.Context, records []*upstream.Health) { r.Brokers.Check(ctx, i, records) })
	}
	r.Brokers = upstream.NewPool(options)
}

// neededAtBroker returns the mechanisms of which a broker must offer one for any client to get in, if there are such.
func (r *Route) neededAtBroker() []string {
	switch {
	case r.Upstream.Login != config.LoginPassthrough, r.Identity.AllowAnonymous: // An anonymous client can do without SASL.
		return nil
	case r.Relays():
		return r.relayed
	}
	return []string{sasl.Plain}
}

func (b *builder) sacredUpstream(r *Route) {
	key := checkKey{server: r.Upstream.Endpoints[0], ca: r.Sacred.CA, timeout: r.Sacred.Timeout}
	b.table.addCheck(r, key, func(ctx context.Context, records []*upstream.Health) {
		if r.sacred.Probe(ctx); ctx.Err() != nil {
			return
		}
		problem := r.health[key.server.String()].Problem()
		for _, record := range records {
			record.Observe(problem)
		}
	})
}
