package auth

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"
	"time"
)

const (
	maxRemembered = 100_000
	// slowestDenial hides which source refused a name, and how far a directory got with it.
	slowestDenial = 500 * time.Millisecond
)

// processKey never leaves memory, so a digest cannot be looked up or guessed at elsewhere.
var processKey = rand.Text()

type digest [sha256.Size]byte

func keyedDigest(key string, parts ...string) digest {
	mac := hmac.New(sha256.New, []byte(key))
	for _, part := range parts {
		mac.Write([]byte(part + "\x00"))
	}
	return digest(mac.Sum(nil))
}

// logins are the password checks in flight and the recent successes.
type logins struct {
	mu         sync.Mutex
	inFlight   map[digest]*login
	remembered map[string]*login // by user, so that a new password ends the old one
}

type login struct {
	credential digest
	done       chan struct{}

	// Set before done is closed.
	abandoned bool // the client that ran the check gave up, which says nothing about the password
	identity  Identity
	err       error
	until     time.Time
}

func (a *Authenticator) checkPassword(ctx context.Context, peer Peer, user, password string) (Identity, error) {
	credential := keyedDigest(processKey, user, password)
	for {
		l, ours := a.logins.join(user, credential)
		if ours {
			defer a.logins.finish(user, l)
			l.identity, l.err = a.askSource(ctx, peer, user, password)
			l.abandoned = l.err != nil && ctx.Err() != nil
			if l.err == nil {
				l.until = time.Now().Add(a.options.Cache)
				if expiry := l.identity.Expiry; !expiry.IsZero() && expiry.Before(l.until) {
					l.until = expiry
				}
			}
			return l.identity, l.err
		}
		select {
		case <-l.done:
			if !l.abandoned {
				return l.identity, l.err
			}
		case <-ctx.Done():
			return Identity{}, fmt.Errorf("%w: waiting for the password check: %w", ErrUnavailable, ctx.Err())
		}
	}
}

// join returns the login that answers for a credential. If it is ours, we must run and finish it.
func (s *logins) join(user string, credential digest) (l *login, ours bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l := s.remembered[user]; l != nil && hmac.Equal(l.credential[:], credential[:]) && time.Now().Before(l.until) {
		return l, false
	}
	if l := s.inFlight[credential]; l != nil {
		return l, false
	}
	if s.inFlight == nil {
		s.inFlight, s.remembered = map[digest]*login{}, map[string]*login{}
	}
	l = &login{credential: credential, done: make(chan struct{}), abandoned: true} // as a panic leaves it
	s.inFlight[credential] = l
	return l, true
}

func (s *logins) finish(user string, l *login) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.inFlight, l.credential)
	close(l.done)
	left := time.Until(l.until)
	if left <= 0 || (len(s.remembered) >= maxRemembered && s.remembered[user] == nil) {
		return
	}
	s.remembered[user] = l
	time.AfterFunc(left, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.remembered[user] == l {
			delete(s.remembered, user)
		}
	})
}

func (a *Authenticator) askSource(ctx context.Context, peer Peer, user, password string) (identity Identity, err error) {
	users := a.options.Users
	askUsers := func() (Identity, error) { return users.check(ctx, user, password) }
	if a.options.Directory == nil {
		return toHashing.run(ctx, peer.Address, cap(hashing), askUsers)
	}
	floor := time.After(slowestDenial)
	if users.claims(user) {
		identity, err = toHashing.run(ctx, peer.Address, cap(hashing), askUsers)
	} else {
		width := cmp.Or(a.options.DirectoryLogins, maxLDAPConnections)
		identity, err = a.toDirectory.run(ctx, peer.Address, width, func() (Identity, error) {
			return a.fromDirectory(a.options.Directory.CheckPassword(ctx, user, password))
		})
	}
	if errors.Is(err, ErrDenied) {
		select {
		case <-floor:
		case <-ctx.Done():
		}
	}
	return identity, err
}

func (a *Authenticator) fromDirectory(found Identity, err error) (Identity, error) {
	switch {
	case errors.Is(err, ErrDenied), errors.Is(err, ErrUnavailable), errors.Is(err, ErrMisconfigured):
		return Identity{}, err
	case err != nil:
		return Identity{}, fmt.Errorf("%w: %w", ErrUnavailable, err)
	case a.options.Users.claims(found.Name):
		return Identity{}, denied(fmt.Sprintf("the directory calls this user %q, a name that belongs to the users file", found.Name))
	}
	return a.qualify(Identity{Name: found.Name, Source: SourceDirectory, Groups: found.Groups, Expiry: found.Expiry})
}
