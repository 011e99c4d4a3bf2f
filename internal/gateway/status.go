package gateway

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/config"
)

// AdminSettings returns the admin port's settings as of the last good reload.
func (g *Gateway) AdminSettings() config.Admin { return g.state.Load().settings.Admin }

// Status is how the gateway is doing.
type Status struct {
	Listeners      []string      `json:"listeners"`
	NotReady       string        `json:"not_ready,omitempty"`
	ReloadProblem  string        `json:"reload_problem,omitempty"`
	RedisDown      bool          `json:"redis_down"`
	Connections    int           `json:"connections"`
	Handshakes     int           `json:"pending_handshakes"`
	MaxConnections int           `json:"max_connections"`
	Upstreams      []Upstream    `json:"upstreams"`
	Certificates   []Certificate `json:"certificates"`
	Refusals       []Refusal     `json:"refusals"` // the latest, newest first
}

// Status returns the state of this moment.
func (g *Gateway) Status() Status {
	s := g.state.Load()
	status := Status{
		Listeners: g.URLs(), Upstreams: s.upstreams(), Certificates: s.certificates(), Refusals: g.refusals.latest(),
		RedisDown: s.settings.Guards.RedisURL != "" && !g.fleet.Shared(), Connections: g.sessions.count(),
	}
	_, status.Handshakes = g.admission.Counts()
	status.MaxConnections, _ = g.admission.Limits()
	if err := g.Ready(); err != nil {
		status.NotReady = err.Error()
	}
	if problem := g.metrics.reloadProblem.Load(); problem != nil {
		status.ReloadProblem = (*problem).Error()
	}
	return status
}

// Ready returns why a balancer should send clients elsewhere, or nil.
// One route's dead brokers are no such reason while another route works.
func (g *Gateway) Ready() error {
	if g.draining.Load() {
		return errShutdown
	}
	if !slices.ContainsFunc(g.state.Load().upstreams(), func(u Upstream) bool { return u.Problem == "" }) {
		return errors.New("every upstream is down")
	}
	return nil
}

// Refusal is a client that was turned away, or a link or message that the policy denied.
type Refusal struct {
	Time    time.Time `json:"time"`
	Address string    `json:"address"`
	User    string    `json:"user"`
	Route   string    `json:"route"`
	Kind    string    `json:"kind"`
	Reason  string    `json:"reason"`
}

const keptRefusals = 100

type recentRefusals struct {
	mu   sync.Mutex
	list []Refusal
}

func (r *recentRefusals) add(v *visitor, kind, reason string) {
	refusal := Refusal{time.Now(), v.source.String(), clip(v.user), v.routeName, kind, reason}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.list = append(r.list[max(0, len(r.list)+1-keptRefusals):], refusal)
}

func (r *recentRefusals) latest() []Refusal {
	r.mu.Lock()
	defer r.mu.Unlock()
	latest := append([]Refusal{}, r.list...)
	slices.Reverse(latest)
	return latest
}
