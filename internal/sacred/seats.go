package sacred

import (
	"fmt"
	"sync"
)

// maxAccountSessions keeps one account from taking all the sessions that a server has room for.
const maxAccountSessions = 256

var errNoSeat = fmt.Errorf("this account has reached the limit of %d sessions: close one, or try again later", maxAccountSessions)

// seats count each account's logged-in sessions.
type seats struct {
	mu    sync.Mutex
	taken map[string]int
}

// take reports false if the account is at its limit.
func (s *seats) take(account string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.taken[account] == maxAccountSessions {
		return false
	}
	if s.taken == nil {
		s.taken = map[string]int{}
	}
	s.taken[account]++
	return true
}

func (s *seats) free(account string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.taken[account]--; s.taken[account] == 0 {
		delete(s.taken, account)
	}
}
