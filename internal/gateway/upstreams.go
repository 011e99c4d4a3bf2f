package gateway

import (
	"context"
	"errors"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
)

// upstreams are where a route's clients end up: its brokers, or else its SACRED server.
type upstreams struct {
	*upstream.Pool
	sacred *sacredRoute
}

var proxyVersions = map[string]byte{"v1": 1, "v2": 2}

func (l *loading) brokers(r, previous *route) {
	if r.EndsAtSacred() {
		r.brokers.sacred = r.sacred
		return
	}
	u := r.Upstream
	if u.Vhost != "" && !r.knowsDialect() && !strings.HasPrefix(u.Vhost, rabbitMQVhost) {
		l.check("UPSTREAM_VHOST", errors.New("brokers spell a virtual host differently, and RabbitMQ would fall back "+
			"to its default one; set UPSTREAM_DIALECT"))
	}
	r.upstreamCert = l.keyPair("UPSTREAM_CERT", u.Cert, u.Key, u.KeyPassword)
	log := l.log.With(zap.String("route", r.Name))
	options := upstream.Options{
		Roots:            l.trust("UPSTREAM_CA", u.CA),
		Certificate:      r.upstreamCert,
		LeastConnections: u.Balance == "least-connections",
		ProxyVersion:     proxyVersions[u.Proxy],
		NoSASL:           u.Login == config.LoginNone,
		ConnectTimeout:   u.ConnectTimeout,
		HealthChanged: func(broker string, problem error) {
			if problem != nil {
				log.Warn("upstream is down", zap.String("upstream", broker), zap.String("reason", problem.Error()))
			} else {
				log.Info("upstream is up", zap.String("upstream", broker))
			}
		},
	}
	for _, endpoint := range u.Endpoints {
		broker := upstream.Broker{Name: endpoint.String(), Address: endpoint.Address, User: endpoint.User, Password: string(endpoint.Password)}
		if endpoint.Scheme == "amqps" {
			broker.Security = upstream.PureTLS
		} else if u.CA != "" || u.Cert != "" {
			broker.Security = upstream.HeaderTLS
		}
		options.Brokers = append(options.Brokers, broker)
	}
	var known *upstream.Pool
	if previous != nil {
		known = previous.brokers.Pool
	}
	r.brokers.Pool = upstream.NewPool(options, known)
}

func (u upstreams) Statuses() (statuses []upstream.Status) {
	if u.sacred == nil {
		return u.Pool.Statuses()
	}
	for _, server := range u.sacred.servers {
		status := upstream.Status{Name: server.url, Connections: server.connections.Load()}
		if problem := server.problem.Load(); problem != nil {
			status.Problem = *problem
		}
		statuses = append(statuses, status)
	}
	return statuses
}

func (u upstreams) Watch(ctx context.Context, interval time.Duration) {
	if u.sacred == nil {
		u.Pool.Watch(ctx, interval)
		return
	}
	for ctx.Err() == nil {
		u.sacred.bridge.Probe(ctx)
		select {
		case <-ctx.Done():
		case <-time.After(interval):
		}
	}
}

// Upstream is a broker's state.
type Upstream struct {
	Route       string `json:"route"`
	URL         string `json:"url"`
	Problem     string `json:"problem,omitempty"`
	Connections int64  `json:"connections"`
}

func (s *state) upstreams() []Upstream {
	upstreams := []Upstream{}
	for _, r := range s.routes {
		for _, status := range r.brokers.Statuses() {
			u := Upstream{Route: r.Name, URL: status.Name, Connections: status.Connections}
			if status.Problem != nil {
				u.Problem = status.Problem.Error()
			}
			upstreams = append(upstreams, u)
		}
	}
	return upstreams
}
