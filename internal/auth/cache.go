package auth

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
)

// The most logins that one route remembers. A broker credential can be large, so fewer of those are kept.
const (
	maxCached            = 100_000
	maxCachedCredentials = 10_000
)

// ProcessKey never leaves memory, so a Digest under it cannot be looked up or guessed at elsewhere.
var ProcessKey = rand.Text()

// Digest stands for a secret that need not be kept.
type Digest [sha256.Size]byte

// NewDigest returns the HMAC of parts under key.
func NewDigest(key string, parts ...string) Digest {
	mac := hmac.New(sha256.New, []byte(key))
	for _, part := range parts {
		mac.Write([]byte(part + "\x00"))
	}
	return Digest(mac.Sum(nil))
}

// cache holds the password checks that are in flight, so that identical logins share one,
// and those that succeeded lately.
//
// A wrong password counts toward the back-off only once it has been checked. If the right one were
// answered at once meanwhile, a client could guess without limit, by never waiting for a check. So
// the cache does not answer an address that has another password of that user unchecked.
type cache struct {
	keep time.Duration

	mu     sync.Mutex
	checks map[string][]*check // by localPart
	cached int                 // how many of them have finished
}

// check is one question to a source.
type check struct {
	user   string
	digest Digest     // of the user and password
	from   netip.Addr // of the client that runs it
	done   chan struct{}

	// The client that runs the check sets these before done is closed.
	login     Login
	err       error
	abandoned bool // that client gave up, which says nothing about the password

	expiry *time.Timer // nil until it is cached; guarded by cache.mu
	// guessers left another password of this user unchecked. Beyond maxGuessers, everybody counts as one. Guarded likewise.
	guessers []netip.Addr
}

const maxGuessers = 16

// localPart leaves any realm out, so that all spellings of an account can be forgotten together.
func localPart(user string) string {
	name, _, _ := strings.Cut(user, "@")
	return name
}

// get returns the result of a recent or running check of this password, or else calls ask for one.
func (c *cache) get(ctx context.Context, peer Peer, user, password string, ask func() (Login, error)) (Login, error) {
	digest := NewDigest(ProcessKey, user, password)
	for {
		k, ours := c.join(user, digest, peer.Address)
		if ours {
			defer c.finish(k)
			k.login, k.err = ask()
			k.login.Checked, k.login.check = time.Now(), k
			k.abandoned = gaveUp(k.err) || (k.err != nil || k.login.CredentialErr != nil) && ctx.Err() != nil
			return k.login, k.err
		}
		if err := k.wait(ctx, peer); err != nil {
			return Login{}, err
		}
		if k.login.Session != nil { // It belongs to the client that ran the check.
			return ask()
		}
		if !k.abandoned {
			return k.login, k.err
		}
	}
}

// wait returns when another client's check is done.
func (k *check) wait(ctx context.Context, peer Peer) error {
	select {
	case <-k.done: // A cached login need not watch its client.
		return nil
	default:
	}
	ctx = peer.whileConnected(ctx)
	select {
	case <-k.done:
		return nil
	case <-ctx.Done():
	}
	if cause := context.Cause(ctx); errors.Is(cause, ErrHungUp) {
		return cause
	}
	return fmt.Errorf("%w: another login with the same password was still being checked: %w", ErrUnavailable, ctx.Err())
}

// join returns the check that answers for a password. If it is ours, we must run and finish it.
func (c *cache) join(user string, digest Digest, from netip.Addr) (k *check, ours bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	key := localPart(user)
	isSame := func(k *check) bool { return hmac.Equal(k.digest[:], digest[:]) }
	guessing := slices.ContainsFunc(c.checks[key], func(k *check) bool {
		return k.expiry == nil && k.user == user && k.from == from && !isSame(k)
	})
	for _, k := range c.checks[key] {
		switch {
		case !isSame(k):
		case k.expiry == nil && k.from == from:
			return k, false
		case guessing || len(k.guessers) > maxGuessers || slices.Contains(k.guessers, from):
		case k.expiry == nil || c.timeLeft(k) > 0: // The timer that removes an expired check may be late.
			return k, false
		}
	}
	k = &check{user: user, digest: digest, from: from, done: make(chan struct{}), abandoned: true} // A panic leaves it abandoned.
	c.checks[key] = append(c.checks[key], k)
	return k, true
}

// timeLeft returns how much longer a finished check may answer for new logins.
func (c *cache) timeLeft(k *check) time.Duration {
	login := k.login
	if k.abandoned || k.err != nil || login.CredentialErr != nil || login.Session != nil {
		return 0
	}
	left := c.keep - time.Since(login.Checked)
	if expiry := login.Identity.Expiry; !expiry.IsZero() {
		left = min(left, time.Until(expiry))
	}
	if login.Credential != nil && !login.Credential.Expiry.IsZero() {
		left = min(left, time.Until(login.Credential.Expiry))
	}
	return left
}

func (c *cache) finish(k *check) {
	c.mu.Lock()
	defer c.mu.Unlock()
	close(k.done)
	key := localPart(k.user)
	if k.err == nil && !k.abandoned { // A new password ends the one before, except in a rotation.
		c.remove(key, func(other *check) bool {
			return other.expiry != nil && other.user == k.user && other.login.old == k.login.old
		})
	}
	if k.err != nil && !errors.Is(k.err, ErrDenied) {
		for _, other := range c.checks[key] {
			if other.user == k.user && other.digest != k.digest && len(other.guessers) <= maxGuessers && !slices.Contains(other.guessers, k.from) {
				other.guessers = append(other.guessers, k.from)
			}
		}
	}
	limit := maxCached
	if k.login.Credential != nil {
		limit = maxCachedCredentials
	}
	if left := c.timeLeft(k); left > 0 && c.cached < limit && slices.Contains(c.checks[key], k) {
		k.expiry = time.AfterFunc(left, func() { c.forget(k) })
		c.cached++
	} else {
		c.remove(key, k.is)
	}
}

func (k *check) is(other *check) bool { return k == other }

func (c *cache) forget(k *check) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(localPart(k.user), k.is)
}

// forgetAccount also drops the checks in flight, whose results may be from before a change.
// An account of the same name in another realm is dropped too, which costs it one more check.
func (c *cache) forgetAccount(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(localPart(name), func(*check) bool { return true })
}

// remove needs c.mu.
func (c *cache) remove(key string, chosen func(*check) bool) {
	c.checks[key] = slices.DeleteFunc(c.checks[key], func(k *check) bool {
		if chosen(k) && k.expiry != nil {
			k.expiry.Stop()
			c.cached--
		}
		return chosen(k)
	})
	if len(c.checks[key]) == 0 {
		delete(c.checks, key)
	}
}
