package gateway

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/events"
)

// Rates are for each second, in from clients and out to them. Messages are counted only where links are watched.
type Rates struct {
	In  enforce.Rate `json:"in"`
	Out enforce.Rate `json:"out"`
}

// Busy is a user, or an address in a vhost, with its rates.
type Busy struct {
	Route string `json:"route"`
	Vhost string `json:"vhost,omitempty"`
	Name  string `json:"name"`
	Rates
}

const (
	keptBusiest = 20
	maxActive   = 100_000 // users, and addresses, that one sample tells apart
)

type counts struct{ in, out enforce.Count }

func (c counts) per(elapsed time.Duration) Rates { return Rates{c.in.Per(elapsed), c.out.Per(elapsed)} }

// A ranking adds up the traffic of one sample.
type ranking map[[3]string]counts

func (r ranking) add(route, vhost, name string, more counts) {
	key := [3]string{route, vhost, name}
	if sum, known := r[key]; more != (counts{}) && (known || len(r) < maxActive) {
		sum.in.Add(more.in)
		sum.out.Add(more.out)
		r[key] = sum
	}
}

// top returns those with the most bytes, followed by any others among those with the most messages.
// Bytes alone would hide a flood of small messages.
func (r ranking) top(elapsed time.Duration) []Busy {
	all := make([]Busy, 0, len(r))
	for key, sum := range r {
		all = append(all, Busy{key[0], events.Clip(key[1]), events.Clip(key[2]), sum.per(elapsed)})
	}
	top := slices.Clone(most(all, func(b Busy) float32 { return b.In.Bytes + b.Out.Bytes }))
	messages := func(b Busy) float32 { return b.In.Messages + b.Out.Messages }
	for _, b := range most(all, messages) {
		if messages(b) > 0 && !slices.Contains(top, b) {
			top = append(top, b)
		}
	}
	return top
}

// most sorts all by a rate, highest first, and returns the first keptBusiest.
func most(all []Busy, rate func(Busy) float32) []Busy {
	slices.SortFunc(all, func(a, b Busy) int {
		if order := cmp.Compare(rate(b), rate(a)); order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Route, b.Route), cmp.Compare(a.Vhost, b.Vhost))
	})
	return all[:min(len(all), keptBusiest)]
}

// activity turns counts into rates. The connections only count, and pay nothing for it.
type activity struct {
	mu                         sync.Mutex // guards each session's sample too
	sampled                    time.Time  // zero until somebody asks for rates
	users, nodes               ranking    // since then
	busiestUsers, busiestNodes []Busy
}

// sample is a session's part in the last sample.
type sample struct {
	in, out int64 // its bytes so far
	rates   Rates
}

// Sample measures the rates since the last call.
func (g *Gateway) Sample() {
	a, sessions := &g.activity, g.sessions.all()
	a.mu.Lock()
	defer a.mu.Unlock()
	now := time.Now()
	if elapsed := now.Sub(a.sampled); !a.sampled.IsZero() && elapsed > 0 {
		for _, s := range sessions {
			a.collect(s, elapsed)
		}
		a.busiestUsers, a.busiestNodes = a.users.top(elapsed), a.nodes.top(elapsed)
	}
	a.sampled, a.users, a.nodes = now, ranking{}, ranking{}
}

func (a *activity) collect(s *session, elapsed time.Duration) {
	in, out := s.backend.Bytes()
	if s.sample == (sample{in: in, out: out}) {
		return
	}
	own := counts{enforce.Count{Bytes: in - s.sample.in}, enforce.Count{Bytes: out - s.sample.out}}
	for _, traffic := range s.backend.Sample(elapsed) {
		var node counts
		if traffic.Direction == enforce.KindSend {
			node.in = traffic.Count
		} else {
			node.out = traffic.Count
		}
		own.in.Messages, own.out.Messages = own.in.Messages+node.in.Messages, own.out.Messages+node.out.Messages
		if traffic.Node != "" {
			a.nodes.add(s.Route, s.Vhost, traffic.Node, node)
		}
	}
	a.users.add(s.Route, "", s.User, own)
	s.sample = sample{in, out, own.per(elapsed)}
}

// collectLast counts a session that has ended, or clients that connect for each message would seem idle.
func (a *activity) collectLast(s *session) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.sampled.IsZero() {
		a.collect(s, time.Second)
	}
}

func (a *activity) ratesOf(s *session) Rates {
	a.mu.Lock()
	defer a.mu.Unlock()
	return s.sample.rates
}

// busiest returns the users and the addresses with the most traffic in the last sample.
func (a *activity) busiest() (users, nodes []Busy) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return append([]Busy{}, a.busiestUsers...), append([]Busy{}, a.busiestNodes...)
}
