package route

import (
	"cmp"
	"context"
	"crypto/tls"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
)

// health gives the route a record of each of its servers, which it keeps across reloads.
func (b *builder) health(r, earlier *Route) {
	r.health = map[string]*upstream.Health{}
	for _, server := range slices.Concat(r.Sacred.Servers, r.Upstream.Endpoints) {
		url := server.String()
		down, up, field := "upstream is down", "upstream is up", "upstream"
		if server.IsSacred() {
			down, up, field = "SACRED server is down", "SACRED server is up", "server"
		}
		log := b.log.With(zap.String("route", r.Name), zap.String(field, url))
		r.health[url] = cmp.Or(earlier.health[url], &upstream.Health{Name: url, Changed: func(problem error) {
			if problem != nil {
				log.Warn(down, zap.String("reason", problem.Error()))
			} else {
				log.Info(up)
			}
		}})
	}
}

// checkKey is all that can change a health check's result. Routes with equal keys share one check.
type checkKey struct {
	server      config.Endpoint // with any service account
	login       config.Login
	ca          config.Path
	certificate *tls.Certificate // loaded once, so equal files give equal pointers
	proxy       string
	timeout     time.Duration
}

type healthCheck struct {
	run      func(context.Context) error
	interval time.Duration // the shortest that its routes ask for
	records  []*upstream.Health
}

func (t *Table) addCheck(r *Route, key checkKey, run func(context.Context) error) {
	interval := r.Upstream.HealthInterval
	if interval == 0 {
		return
	}
	check := cmp.Or(t.checks[key], &healthCheck{run: run, interval: interval})
	check.interval, check.records = min(check.interval, interval), append(check.records, r.health[key.server.String()])
	t.checks[key] = check
}

// WatchHealth checks every upstream now and then once each interval, until ctx ends.
func (t *Table) WatchHealth(ctx context.Context) {
	var watchers sync.WaitGroup
	for _, check := range t.checks {
		watchers.Go(func() { check.repeat(ctx) })
	}
	watchers.Wait()
}

func (c *healthCheck) repeat(ctx context.Context) {
	ticker := time.NewTicker(c.interval)
	defer ticker.Stop()
	for problem := c.run(ctx); ctx.Err() == nil; problem = c.run(ctx) {
		for _, record := range c.records {
			record.Observe(problem)
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// Upstream is the state of one route's broker, or of the SACRED server at which it ends.
type Upstream struct {
	Route       string `json:"route"`
	URL         string `json:"url"`
	Problem     string `json:"problem,omitempty"`
	Connections int64  `json:"connections"`
}

// Upstreams returns the state of each, in the order of the settings.
func (t *Table) Upstreams() []Upstream {
	upstreams := []Upstream{}
	for _, r := range t.Routes {
		for _, endpoint := range r.Upstream.Endpoints {
			health := r.health[endpoint.String()]
			u := Upstream{Route: r.Name, URL: health.Name, Connections: health.Connections.Load()}
			if problem := health.Problem(); problem != nil {
				u.Problem = problem.Error()
			}
			upstreams = append(upstreams, u)
		}
	}
	return upstreams
}
