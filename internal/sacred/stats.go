package sacred

import (
	"maps"
	"sync"
)

// Stats count what a server has done. No label comes from a client.
type Stats struct {
	SessionsOpen                   int
	SessionsTotal, SessionsRefused uint64
	Logins                         map[LoginOutcome]uint64
	Requests                       map[RequestKind]uint64
}

// LoginOutcome is how a login ended.
type LoginOutcome string

// The outcomes of a login.
const (
	LoginOK        LoginOutcome = "ok"
	LoginFailed    LoginOutcome = "failed" // wrong password, unknown user, or no one-time password left
	LoginLocked    LoginOutcome = "locked"
	LoginThrottled LoginOutcome = "throttled" // too many failures, or too many sessions of the account
	LoginInvalid   LoginOutcome = "invalid"   // the exchange broke the rules
	LoginError     LoginOutcome = "error"     // the store failed
)

// RequestKind labels requests.
type RequestKind struct {
	// Operation is Info, CreateAccount, ModifyAccount, RemoveAccount, Upload, Download, Delete or Unknown.
	Operation string
	// Code is the reply's, 200 for success.
	Code int
}

type counters struct {
	mu    sync.Mutex
	stats Stats
}

func (c *counters) update(change func(*Stats)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.stats.Logins == nil {
		c.stats.Logins, c.stats.Requests = map[LoginOutcome]uint64{}, map[RequestKind]uint64{}
	}
	change(&c.stats)
}

// Stats returns a copy of the counters.
func (s *Server) Stats() (stats Stats) {
	s.counters.update(func(current *Stats) {
		stats = *current
		stats.Logins, stats.Requests = maps.Clone(current.Logins), maps.Clone(current.Requests)
	})
	return stats
}
