package gateway

import (
	"errors"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/acme"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/events"
	"github.com/amqp-gw/amqp-gw/internal/route"
)

// AdminSettings returns the admin port's settings as of the last good reload.
func (g *Gateway) AdminSettings() config.Admin { return g.table.Load().Settings.Admin }

// Status is how the gateway is doing.
type Status struct {
	Listeners      []string            `json:"listeners"`
	NotReady       string              `json:"not_ready,omitempty"`
	ReloadProblem  string              `json:"reload_problem,omitempty"`
	RedisDown      bool                `json:"redis_down"`
	Connections    int                 `json:"connections"`
	Handshakes     int                 `json:"pending_handshakes"`
	MaxConnections int                 `json:"max_connections"`
	Upstreams      []route.Upstream    `json:"upstreams"`
	Certificates   []route.Certificate `json:"certificates"`
	ACME           []acme.Status       `json:"acme,omitempty"`
	Refusals       []events.Refusal    `json:"refusals"` // the latest, newest first
	Policies       []Policy            `json:"policies"`
	WouldRefuse    []events.Audited    `json:"would_refuse"` // in audit mode; the latest, newest first
	BusiestUsers   []Busy              `json:"busiest_users"`
	BusiestNodes   []Busy              `json:"busiest_nodes"`
}

// Policy is how a route judges links.
type Policy struct {
	Route string `json:"route"`
	Mode  string `json:"mode"`            // "enforce", "audit", or "none"
	Rules *int   `json:"rules,omitempty"` // nil without a file
}

// Status returns the state of this moment.
func (g *Gateway) Status() Status {
	t := g.table.Load()
	status := Status{
		Listeners: g.URLs(), Upstreams: t.Upstreams(), Certificates: t.Certificates(), Refusals: g.events.Refusals(),
		RedisDown: t.Settings.Guards.RedisURL != "" && !g.fleet.Shared(), Connections: g.sessions.count(),
	}
	status.WouldRefuse, status.ACME = g.events.WouldRefuse(), t.ACME.Status()
	status.BusiestUsers, status.BusiestNodes = g.activity.busiest()
	for _, r := range t.Routes {
		p := Policy{Route: r.Name, Mode: string(r.PolicyMode)}
		if r.Policy != nil {
			p.Rules = new(r.Policy.Len())
		} else if !r.PolicyMode.Audits() {
			p.Mode = "none"
		}
		status.Policies = append(status.Policies, p)
	}
	_, status.Handshakes = g.admission.Counts()
	status.MaxConnections, _ = g.admission.Limits()
	if err := g.Ready(); err != nil {
		status.NotReady = err.Error()
	}
	if problem := g.events.ReloadProblem(); problem != nil {
		status.ReloadProblem = problem.Error()
	}
	return status
}

// Ready returns why a balancer should send clients elsewhere, or nil.
// One route's dead brokers are no such reason while another route works. Nor is a certificate that
// ACME has yet to bring, because the CA's challenge must get through the balancer first.
func (g *Gateway) Ready() error {
	if g.draining.Load() {
		return errShutdown
	}
	if !slices.ContainsFunc(g.table.Load().Upstreams(), func(u route.Upstream) bool { return u.Problem == "" }) {
		return errors.New("every upstream is down")
	}
	return nil
}

// Totals are counts since the start, over all routes.
type Totals struct {
	Open     int64 `json:"open"` // connections now
	Admitted int64 `json:"admitted"`
	Refused  int64 `json:"refused"` // clients, links and messages
	BytesIn  int64 `json:"bytes_in"`
	BytesOut int64 `json:"bytes_out"`
}

// Totals returns the counts so far.
func (g *Gateway) Totals() (totals Totals) {
	totals.Admitted, totals.Refused = g.events.Totals()
	for _, traffic := range g.sessions.traffic() {
		totals.Open += traffic.connections
		totals.BytesIn += traffic.in
		totals.BytesOut += traffic.out
	}
	return totals
}
