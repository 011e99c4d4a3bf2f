package gateway

import (
	"crypto/tls"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// Metrics returns the gateway's metrics.
func (g *Gateway) Metrics() prometheus.Gatherer { return g.metrics.registry }

// Ready returns why a balancer should send clients elsewhere, or nil.
// One route's dead brokers are no such reason while another route works.
func (g *Gateway) Ready() error {
	if g.draining.Load() {
		return errShutdown
	}
	if !slices.ContainsFunc(g.Upstreams(), func(u Upstream) bool { return u.Problem == "" }) {
		return errors.New("every upstream is down")
	}
	return nil
}

// Connection is an admitted client.
type Connection struct {
	ID        uint64    `json:"id"`
	Since     time.Time `json:"since"`
	Address   string    `json:"address"`
	Listener  string    `json:"listener"`
	TLS       bool      `json:"tls"`
	User      string    `json:"user"`
	Mechanism string    `json:"mechanism"`
	Route     string    `json:"route"`
	Vhost     string    `json:"vhost"`
	Upstream  string    `json:"upstream"`
	BytesIn   int64     `json:"bytes_in"`
	BytesOut  int64     `json:"bytes_out"`
}

// Connections returns the admitted clients, oldest first.
func (g *Gateway) Connections() []Connection {
	sessions := g.sessions.all()
	connections := make([]Connection, len(sessions))
	for i, s := range sessions {
		in, out := s.backend.Bytes()
		connections[i] = Connection{
			ID: s.id, Since: s.since, Address: s.source.String(), Listener: s.listener.String(), TLS: s.tls != nil,
			User: s.user, Mechanism: s.mechanism, Route: s.routeName, Vhost: clip(s.vhost), Upstream: s.upstream,
			BytesIn: in, BytesOut: out,
		}
	}
	return connections
}

// CloseConnection closes a connection with a reason, and reports whether there was one with that id.
func (g *Gateway) CloseConnection(id uint64) bool {
	s := g.sessions.get(id)
	if s != nil {
		s.close(amqp.ConnectionForced, "an operator closed this connection")
	}
	return s != nil
}

// Upstream is a broker's state.
type Upstream struct {
	Route       string `json:"route"`
	URL         string `json:"url"`
	Problem     string `json:"problem,omitempty"`
	Connections int64  `json:"connections"`
}

// Upstreams returns every route's brokers.
func (g *Gateway) Upstreams() (upstreams []Upstream) {
	for _, r := range g.state.Load().routes {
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

// Certificate is one that the gateway presents.
type Certificate struct {
	Route    string    `json:"route"`
	Use      string    `json:"use"` // server or upstream
	Subject  string    `json:"subject"`
	Serial   string    `json:"serial"`
	NotAfter time.Time `json:"not_after"`
}

// Certificates returns every route's certificates.
func (g *Gateway) Certificates() []Certificate { return g.state.Load().certificates() }

func (s *state) certificates() (list []Certificate) {
	for _, r := range s.routes {
		add := func(use string, c *tls.Certificate) {
			subject := strings.ToValidUTF8(c.Leaf.Subject.String(), "?")
			entry := Certificate{r.Name, use, subject, c.Leaf.SerialNumber.Text(16), c.Leaf.NotAfter}
			if !slices.Contains(list, entry) {
				list = append(list, entry)
			}
		}
		for i := range r.certificates {
			add("server", &r.certificates[i])
		}
		if r.upstreamCert != nil {
			add("upstream", r.upstreamCert)
		}
	}
	return list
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

// Refusals returns the latest refusals, newest first.
func (g *Gateway) Refusals() []Refusal {
	g.refusals.mu.Lock()
	defer g.refusals.mu.Unlock()
	latest := slices.Clone(g.refusals.list)
	slices.Reverse(latest)
	return latest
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
