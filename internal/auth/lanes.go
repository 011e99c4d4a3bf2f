package auth

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
)

// lanes stand before something scarce that serves in order of arrival. Each source may have
// only as many logins in that queue as are served at once, so a flood waits behind itself.
type lanes struct {
	mu       sync.Mutex
	bySource map[netip.Addr]*lane
}

type lane struct {
	turns  chan struct{}
	logins int // waiting or running
}

// run calls check once the source has fewer than width other checks running.
func (s *lanes) run(ctx context.Context, source netip.Addr, width int, check func() (Identity, error)) (Identity, error) {
	l := s.join(source, width)
	defer s.leave(source, l)
	select {
	case l.turns <- struct{}{}:
		defer func() { <-l.turns }()
		return check()
	case <-ctx.Done():
		return Identity{}, fmt.Errorf("%w: too many passwords from this address are being checked at once: %w", ErrUnavailable, ctx.Err())
	}
}

func (s *lanes) join(source netip.Addr, width int) *lane {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.bySource == nil {
		s.bySource = map[netip.Addr]*lane{}
	}
	l := s.bySource[source]
	if l == nil {
		l = &lane{turns: make(chan struct{}, width)}
		s.bySource[source] = l
	}
	l.logins++
	return l
}

func (s *lanes) leave(source netip.Addr, l *lane) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l.logins--; l.logins == 0 {
		delete(s.bySource, source)
	}
}
