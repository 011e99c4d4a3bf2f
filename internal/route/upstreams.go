package route

import (
	"context"
	"errors"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/policy"
)

var proxyVersions = map[string]byte{"v1": 1, "v2": 2}

func (b *builder) brokers(r *Route) {
	u := r.Upstream
	if u.Vhost != "" && !r.KnowsDialect() && !policy.HasVhostPrefix(u.Vhost) {
		b.Check(setting.UpstreamVhost, errors.New("brokers spell a virtual host differently, and RabbitMQ would fall back "+
			"to its default one; set UPSTREAM_DIALECT"))
	}
	r.upstreamCert = b.KeyPair(setting.UpstreamCert, u.Cert, u.Key, u.KeyPassword)
	options := upstream.Options{
		Roots:            b.Trust(setting.UpstreamCA, u.CA),
		Certificate:      r.upstreamCert,
		LeastConnections: u.Balance == "least-connections",
		ProxyVersion:     proxyVersions[u.Proxy],
		NoSASL:           u.Login == config.LoginNone,
		ConnectTimeout:   u.ConnectTimeout,
	}
	for i, endpoint := range u.Endpoints {
		broker := upstream.Broker{Health: r.health[endpoint.String()], Address: endpoint.Address, User: endpoint.User, Password: string(endpoint.Password)}
		if endpoint.Scheme == "amqps" {
			broker.Security = upstream.PureTLS
		} else if u.CA != "" || u.Cert != "" {
			broker.Security = upstream.HeaderTLS
		}
		options.Brokers = append(options.Brokers, broker)
		key := checkKey{endpoint, u.Login, u.CA, r.upstreamCert, u.Proxy, u.ConnectTimeout}
		b.table.addCheck(r, key, func(ctx context.Context) error { return r.Brokers.Check(ctx, i) })
	}
	r.Brokers = upstream.NewPool(options)
}

func (b *builder) sacredUpstream(r *Route) {
	key := checkKey{server: r.Upstream.Endpoints[0], ca: r.Sacred.CA, timeout: r.Sacred.Timeout}
	b.table.addCheck(r, key, func(ctx context.Context) error {
		r.sacred.Probe(ctx)
		return r.health[key.server.String()].Problem()
	})
}
