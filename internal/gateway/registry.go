package gateway

import (
	"cmp"
	"maps"
	"slices"
	"sync"
)

// registry holds the sessions, and the bytes of those that have ended.
type registry struct {
	mu    sync.Mutex
	live  map[uint64]*session
	ended map[string]traffic // by route
}

type traffic struct{ connections, in, out int64 }

func (r *registry) add(s *session) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.live == nil {
		r.live, r.ended = map[uint64]*session{}, map[string]traffic{}
	}
	r.live[s.id] = s
}

func (r *registry) remove(s *session) (in, out int64) {
	in, out = s.backend.Bytes()
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.live, s.id)
	total := r.ended[s.Route]
	r.ended[s.Route] = traffic{in: total.in + in, out: total.out + out}
	return in, out
}

func (r *registry) get(id uint64) *session {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.live[id]
}

func (r *registry) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.live)
}

// all returns the sessions, oldest first.
func (r *registry) all() []*session {
	r.mu.Lock()
	sessions := slices.Collect(maps.Values(r.live))
	r.mu.Unlock()
	slices.SortFunc(sessions, func(a, b *session) int { return cmp.Compare(a.id, b.id) })
	return sessions
}

// traffic returns each route's open connections, and its bytes since the start.
func (r *registry) traffic() map[string]traffic {
	r.mu.Lock()
	defer r.mu.Unlock()
	totals := map[string]traffic{}
	maps.Copy(totals, r.ended)
	for _, s := range r.live {
		in, out := s.backend.Bytes()
		total := totals[s.Route]
		totals[s.Route] = traffic{total.connections + 1, total.in + in, total.out + out}
	}
	return totals
}
