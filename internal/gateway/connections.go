package gateway

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/events"
	"github.com/amqp-gw/amqp-gw/internal/route"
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
	// Watched says that its links are known. In a list of connections, Links holds only the oldest of them.
	Watched     bool           `json:"watched"`
	Links       []enforce.Link `json:"links,omitempty"`
	LinkCount   int            `json:"link_count"`
	WouldRefuse string         `json:"would_refuse,omitempty"` // why, in audit mode
}

const (
	listedLinks      = 20
	closedByOperator = "an operator closed this connection"
)

// ConnectionQuery chooses a page of connections.
type ConnectionQuery struct {
	// Filter is words, each of which must occur, in any case, in the user,
	// address, mechanism, route, vhost, listener or upstream.
	Filter string
	Order  Order
	Before uint64 // only lower IDs, in the zero Order; 0 starts at the newest
	Offset int    // how many to skip, in place of Before
	Limit  int
}

// ConnectionPage answers a ConnectionQuery.
type ConnectionPage struct {
	Connections []Connection `json:"connections"`
	Matching    int          `json:"matching"`       // on all pages
	Offset      int          `json:"offset"`         // how many of those come before this page
	Next        uint64       `json:"next,omitempty"` // the next page's Before, if there is one in the zero Order
}

// Connections returns a page of the admitted clients.
func (g *Gateway) Connections(query ConnectionQuery) ConnectionPage {
	words := strings.Fields(strings.ToLower(query.Filter))
	page := ConnectionPage{Connections: []Connection{}}
	sessions := slices.DeleteFunc(g.sessions.all(), func(s *session) bool { return !s.matches(words) })
	query.Order.sort(sessions)
	page.Matching = len(sessions)
	for _, s := range sessions {
		switch {
		case page.Offset < query.Offset, query.Before != 0 && s.id >= query.Before:
			page.Offset++
		case len(page.Connections) < query.Limit:
			page.Connections = append(page.Connections, s.describe(listedLinks))
		case page.Next == 0 && query.Order == Order{}:
			page.Next = s.id + 1
		}
	}
	return page
}

// Connection returns one admitted client with all its links, and reports whether there is one with that id.
func (g *Gateway) Connection(id uint64) (Connection, bool) {
	s := g.sessions.get(id)
	if s == nil {
		return Connection{}, false
	}
	return s.describe(math.MaxInt), true
}

func (s *session) matches(words []string) bool {
	if len(words) == 0 {
		return true
	}
	fields := []string{s.User, s.Source.String(), s.Mechanism, s.Route, events.Clip(s.Vhost), s.Listener.String(), s.upstream}
	text := strings.ToLower(strings.Join(fields, " "))
	return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(text, word) })
}

func (s *session) describe(maxLinks int) Connection {
	in, out := s.backend.Bytes()
	c := Connection{
		ID: s.id, Since: s.Since, Address: s.Source.String(), Listener: s.Listener.String(), TLS: s.TLS != nil,
		User: s.User, Mechanism: s.Mechanism, Route: s.Route, Vhost: events.Clip(s.Vhost), Upstream: s.upstream,
		BytesIn: in, BytesOut: out, Rates: s.gateway.activity.ratesOf(s), Watched: s.backend.Watched(),
	}
	c.Links, c.LinkCount = s.backend.Links(maxLinks)
	if denial := s.audited.Load(); denial != nil {
		c.WouldRefuse = denial.Reason
	}
	return c
}

// CloseConnection closes a connection with a reason, and reports whether there was one with that id.
func (g *Gateway) CloseConnection(id uint64) bool {
	s := g.sessions.get(id)
	if s != nil {
		s.close(amqp.ConnectionForced, closedByOperator)
	}
	return s != nil
}

// CloseUser closes the connections of the user with exactly this name, on one route or, for "", on all.
// It returns their IDs, oldest first. The error is for a route that does not exist.
func (g *Gateway) CloseUser(user, routeName string) (ids []uint64, err error) {
	for _, s := range g.sessions.all() {
		if s.User == user && (routeName == "" || s.Route == routeName) {
			s.close(amqp.ConnectionForced, closedByOperator)
			ids = append(ids, s.id)
		}
	}
	known := slices.ContainsFunc(g.table.Load().Routes, func(r *route.Route) bool { return r.Name == routeName })
	if len(ids) == 0 && routeName != "" && !known {
		return nil, fmt.Errorf("there is no route %.64q", routeName)
	}
	return ids, nil
}
