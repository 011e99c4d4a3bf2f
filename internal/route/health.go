package route

import (
	"cmp"
	"context"
	"crypto/tls"
	"net/netip"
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
		r.health[url] = cmp.Or(earlier.health[url], &upstream.Health{
			Name:    url,
			Changed: func(problem error) { logChange(log, problem, down, up) },
			AddressChanged: func(ip netip.Addr, problem error) {
				logChange(log.With(zap.Stringer("ip", ip)), problem, "an address of the upstream is down", "an address of the upstream is up")
			},
			LookupChanged: func(problem error) {
				logChange(log, problem, "DNS fails; the upstream's last known addresses stay in use", "DNS answers again")
			},
		})
	}
}

func logChange(log *zap.Logger, problem error, down, up string) {
	if problem != nil {
		log.Warn(down, zap.String("reason", problem.Error()))
	} else {
		log.Info(up)
	}
}

// checkKey is all that can change a health check's result. Routes with equal keys share one check.
type checkKey struct {
	server      config.Endpoint // with any service account
	login       config.Login
	relayed     string // the mechanisms, joined
	vhost       string
	dialect     config.Dialect
	ca          config.Path
	serverName  string
	certificate *tls.Certificate // loaded once, so equal files give equal pointers
	proxy       string
	timeout     time.Duration
}

type healthCheck struct {
	run      func(ctx context.Context, records []*upstream.Health)
	interval time.Duration // the shortest that its routes ask for
	records  []*upstream.Health
	// first is closed when the check has run once. It is nil after a reload, which must not make a gateway unready.
	first chan struct{}
}

func (t *Table) addCheck(r *Route, key checkKey, run func(context.Context, []*upstream.Health)) {
	interval := r.Upstream.HealthInterval
	if interval == 0 {
		return
	}
	check := cmp.Or(t.checks[key], &healthCheck{run: run, interval: interval})
	check.interval, check.records = min(check.interval, interval), append(check.records, r.health[key.server.String()])
	t.checks[key] = check
}

// ExpectFirstChecks makes upstreams count as down until they have passed a check or served a client.
// Call it before WatchHealth. Wait returns when every check has run once, or ctx has ended.
func (t *Table) ExpectFirstChecks() (wait func(ctx context.Context)) {
	for _, check := range t.checks {
		check.first = make(chan struct{})
	}
	return func(ctx context.Context) {
		for _, check := range t.checks {
			select {
			case <-check.first:
			case <-ctx.Done():
			}
		}
	}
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
	if c.run(ctx, c.records); c.first != nil {
		close(c.first)
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			c.run(ctx, c.records)
		}
	}
}

// unchecked returns the records whose first check is still under way.
func (t *Table) unchecked() map[*upstream.Health]bool {
	records := map[*upstream.Health]bool{}
	for _, check := range t.checks {
		select {
		case <-check.first:
		default:
			for _, record := range check.records {
				records[record] = check.first != nil
			}
		}
	}
	return records
}

// Upstream is the state of one route's broker, or of the SACRED server at which it ends.
type Upstream struct {
	Route       string                  `json:"route"`
	URL         string                  `json:"url"`
	Problem     string                  `json:"problem,omitempty"`
	Connections int64                   `json:"connections"`
	Addresses   []upstream.AddressState `json:"addresses,omitempty"` // a broker's
}

// Upstreams returns the state of each, in the order of the settings.
func (t *Table) Upstreams() []Upstream {
	upstreams, unchecked := []Upstream{}, t.unchecked()
	for _, r := range t.Routes {
		for _, endpoint := range r.Upstream.Endpoints {
			health := r.health[endpoint.String()]
			u := Upstream{Route: r.Name, URL: health.Name, Connections: health.Connections.Load(), Addresses: health.Addresses()}
			if problem := health.Problem(); problem != nil {
				u.Problem = problem.Error()
			} else if unchecked[health] && !health.Proven() {
				u.Problem = "its first check has not finished"
			}
			upstreams = append(upstreams, u)
		}
	}
	return upstreams
}
