package gateway

import (
	"cmp"
	"crypto/tls"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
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

func (r *registry) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.live)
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

// ConnectionQuery chooses a page of connections, newest first.
type ConnectionQuery struct {
	// Filter is words, each of which must occur, in any case, in the user,
	// address, mechanism, route, vhost, listener or upstream.
	Filter string
	Before uint64 // only lower IDs; 0 starts at the newest
	Limit  int
}

// ConnectionPage answers a ConnectionQuery.
type ConnectionPage struct {
	Connections []Connection `json:"connections"`
	Matching    int          `json:"matching"`       // on all pages
	Offset      int          `json:"offset"`         // how many of those come before this page
	Next        uint64       `json:"next,omitempty"` // the next page's Before, if there is one
}

// Connections returns a page of the admitted clients.
func (g *Gateway) Connections(query ConnectionQuery) ConnectionPage {
	words := strings.Fields(strings.ToLower(query.Filter))
	page := ConnectionPage{Connections: []Connection{}}
	for _, s := range slices.Backward(g.sessions.all()) {
		if !s.matches(words) {
			continue
		}
		page.Matching++
		switch {
		case query.Before != 0 && s.id >= query.Before:
			page.Offset++
		case len(page.Connections) < query.Limit:
			page.Connections = append(page.Connections, s.describe())
		case page.Next == 0:
			page.Next = s.id + 1
		}
	}
	return page
}

func (s *session) matches(words []string) bool {
	if len(words) == 0 {
		return true
	}
	fields := []string{s.user, s.source.String(), s.mechanism, s.routeName, clip(s.vhost), s.listener.String(), s.upstream}
	text := strings.ToLower(strings.Join(fields, " "))
	return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(text, word) })
}

func (s *session) describe() Connection {
	in, out := s.backend.Bytes()
	return Connection{
		ID: s.id, Since: s.since, Address: s.source.String(), Listener: s.listener.String(), TLS: s.tls != nil,
		User: s.user, Mechanism: s.mechanism, Route: s.routeName, Vhost: clip(s.vhost), Upstream: s.upstream,
		BytesIn: in, BytesOut: out,
	}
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

// Certificate is one that the gateway presents.
type Certificate struct {
	Route    string    `json:"route"`
	Use      string    `json:"use"` // server or upstream
	Subject  string    `json:"subject"`
	Serial   string    `json:"serial"`
	NotAfter time.Time `json:"not_after"`
}

// DescribeCertificate fills in all but Route and Use. DNS names stand in for an empty subject.
func DescribeCertificate(c *tls.Certificate) Certificate {
	subject := cmp.Or(c.Leaf.Subject.String(), strings.Join(c.Leaf.DNSNames, ", "))
	return Certificate{Subject: strings.ToValidUTF8(subject, "?"), Serial: c.Leaf.SerialNumber.Text(16), NotAfter: c.Leaf.NotAfter}
}

func (s *state) certificates() []Certificate {
	list := []Certificate{}
	for _, r := range s.routes {
		add := func(use string, c *tls.Certificate) {
			entry := DescribeCertificate(c)
			entry.Route, entry.Use = r.Name, use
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
