package beep

import (
	"fmt"
	"time"
)

func (s *Session) greeted() bool { return s.greetBy.IsZero() }

func (s *Session) awaitsLogin() bool { return s.cfg.LoginTimeout > 0 && !s.authenticated }

func (s *Session) expectGreeting() {
	s.greetBy = time.Now().Add(s.cfg.HandshakeTimeout)
	s.watch()
}

func (s *Session) checkDeadlines() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watch()
}

// watch ends the session if a deadline has passed, and otherwise sets the timer to the nearest.
// Traffic only moves deadlines away, so it need not touch the timer.
func (s *Session) watch() {
	if s.err != nil {
		return
	}
	deadline, what, limit := s.lastUsed.Add(s.cfg.IdleTimeout), "idle for", s.cfg.IdleTimeout
	if !s.greeted() && s.greetBy.Before(deadline) {
		deadline, what, limit = s.greetBy, "no greeting within", s.cfg.HandshakeTimeout
	}
	if by := s.began.Add(s.cfg.LoginTimeout); s.awaitsLogin() && by.Before(deadline) {
		deadline, what, limit = by, "no login within", s.cfg.LoginTimeout
	}
	if left := time.Until(deadline); left > 0 {
		s.timer.Reset(left)
		return
	}
	s.end(fmt.Errorf("%w: %s %v", ErrTimeout, what, limit))
}
