package gateway

import (
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/events"
)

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
	Rates     Rates     `json:"rates"`
	// Watched says that its links are known. Links holds the oldest of them.
	Watched     bool           `json:"watched"`
	Links       []enforce.Link `json:"links,omitempty"`
	LinkCount   int            `json:"link_count"`
	WouldRefuse string         `json:"would_refuse,omitempty"` // why, in audit mode
}

const listedLinks = 20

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
	fields := []string{s.User, s.Source.String(), s.Mechanism, s.Route, events.Clip(s.Vhost), s.Listener.String(), s.upstream}
	text := strings.ToLower(strings.Join(fields, " "))
	return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(text, word) })
}

func (s *session) describe() Connection {
	in, out := s.backend.Bytes()
	c := Connection{
		ID: s.id, Since: s.Since, Address: s.Source.String(), Listener: s.Listener.String(), TLS: s.TLS != nil,
		User: s.User, Mechanism: s.Mechanism, Route: s.Route, Vhost: events.Clip(s.Vhost), Upstream: s.upstream,
		BytesIn: in, BytesOut: out, Rates: s.gateway.activity.ratesOf(s), Watched: s.backend.Watched(),
	}
	c.Links, c.LinkCount = s.backend.Links(listedLinks)
	if denial := s.audited.Load(); denial != nil {
		c.WouldRefuse = denial.Reason
	}
	return c
}

// CloseConnection closes a connection with a reason, and reports whether there was one with that id.
func (g *Gateway) CloseConnection(id uint64) bool {
	s := g.sessions.get(id)
	if s != nil {
		s.close(amqp.ConnectionForced, "an operator closed this connection")
	}
	return s != nil
}
