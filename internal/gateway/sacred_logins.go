package gateway

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/auth"
)

const (
	maxSacredLogins = 10_000 // remembered; one more costs a second BEEP session
	// handOver is how long a login that may not be cached is held for the handshakes that waited for it.
	handOver = time.Second
	// longestLogin is how long a login that began before a change may still come back.
	longestLogin = time.Minute
)

// sacredLogin is the result of one BEEP session.
type sacredLogin struct {
	began, ended time.Time
	account      string // set if the password was right
	credential   beepbridge.Credential
	err          error
	dropped      atomic.Bool // the broker refused the credential
}

// sacredLogins hold, in memory, what AUTH_CACHE remembers beside a verified password.
type sacredLogins struct {
	keep time.Duration

	mu      sync.Mutex
	entries map[loginKey]*loginEntry
	changes map[string]time.Time
}

// loginKey covers the password, so an account's next owner shares nothing with the last.
type loginKey [sha256.Size]byte

var loginKeySecret = []byte(rand.Text())

type loginEntry struct {
	turn   chan struct{} // held while logging in, so that a storm makes one session
	latest atomic.Pointer[sacredLogin]
	expiry *time.Timer // nil if there was no room for the entry
}

func (s *sacredLogins) entry(user, password string) *loginEntry {
	mac := hmac.New(sha256.New, loginKeySecret)
	mac.Write([]byte(user + "\x00" + password))
	key := loginKey(mac.Sum(nil))

	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.entries[key]; e != nil {
		return e
	}
	e := &loginEntry{turn: make(chan struct{}, 1)}
	if len(s.entries) == maxSacredLogins {
		return e
	}
	if s.entries == nil {
		s.entries = map[loginKey]*loginEntry{}
	}
	s.entries[key] = e
	e.expiry = time.AfterFunc(longestLogin, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.entries[key] == e {
			delete(s.entries, key)
		}
	})
	return e
}

// left returns how much longer a login may serve handshakes that began after it.
func (s *sacredLogins) left(login *sacredLogin) time.Duration {
	left := s.keep - time.Since(login.ended)
	if expiry := login.credential.Expiry; !expiry.IsZero() {
		left = min(left, time.Until(expiry))
	}
	if login.err != nil || login.dropped.Load() {
		return 0
	}
	return left
}

func (s *sacredLogins) remember(user, password string, login *sacredLogin) {
	s.store(s.entry(user, password), login)
}

func (s *sacredLogins) store(e *loginEntry, login *sacredLogin) {
	e.latest.Store(login)
	if e.expiry != nil {
		e.expiry.Reset(max(s.left(login), handOver))
	}
}

// get returns a login that began after notBefore, and is either cached or ended during the
// handshake that began at since. If there is none, it makes one.
func (s *sacredLogins) get(ctx context.Context, user, password string, since, notBefore time.Time,
	logIn func(ctx context.Context, user, password string) *sacredLogin,
) *sacredLogin {
	e := s.entry(user, password)
	select {
	case e.turn <- struct{}{}:
		defer func() { <-e.turn }()
	case <-ctx.Done():
		return &sacredLogin{err: fmt.Errorf("%w: SACRED has not answered this user's earlier login", auth.ErrUnavailable)}
	}
	if login := e.latest.Load(); login != nil && login.began.After(notBefore) && (login.ended.After(since) || s.left(login) > 0) {
		return login
	}
	login := logIn(ctx, user, password)
	if ctx.Err() == nil { // or its failure is this client's alone
		s.store(e, login)
	}
	return login
}

// changeKey leaves the realm out, since routes may spell an account differently. Taking a
// namesake for changed costs it one more login.
func changeKey(account string) string {
	user, _, _ := strings.Cut(account, "@")
	return user
}

// noteChange makes what is cached about an account count no longer.
func (s *sacredLogins) noteChange(account string) {
	key := changeKey(account)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changes == nil {
		s.changes = map[string]time.Time{}
	}
	if _, known := s.changes[key]; !known {
		time.AfterFunc(s.keep+longestLogin, func() { s.forgetChange(key) })
	}
	s.changes[key] = time.Now()
}

func (s *sacredLogins) forgetChange(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if left := s.keep + longestLogin - time.Since(s.changes[key]); left > 0 {
		time.AfterFunc(left, func() { s.forgetChange(key) })
	} else {
		delete(s.changes, key)
	}
}

func (s *sacredLogins) lastChange(account string) (at time.Time, changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	at, changed = s.changes[changeKey(account)]
	return at, changed
}

func (g *Gateway) noteSacredChange(account string) {
	for _, r := range g.state.Load().routes {
		if r.sacred != nil && !r.sacred.isEnd {
			r.sacred.logins.noteChange(account)
		}
	}
}
