package auth

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// directory knows everybody by their folded name up to any @, with the password "secret" or other.
type directory struct {
	calls atomic.Int64
	delay time.Duration
	other string
	err   error
}

func (d *directory) CheckPassword(ctx context.Context, user, password string) (Identity, error) {
	d.calls.Add(1)
	select {
	case <-time.After(d.delay):
	case <-ctx.Done():
		return Identity{}, ctx.Err()
	}
	if d.err == nil && password != "secret" && password != d.other {
		return Identity{}, errWrongPassword
	}
	name, _, _ := strings.Cut(FoldName(user), "@")
	return Identity{Name: name}, d.err
}

func TestPasswordsInTheUsersFile(t *testing.T) {
	longest := strings.Repeat("x", maxBcryptBytes)
	a := must(New(Options{Cache: time.Minute, Users: usersOf(t,
		UserChange{Name: "alice", Groups: []string{"ops", "dev"}},
		UserChange{Name: "long", Password: longest},
		UserChange{Name: "scram", Password: longest + "\u2168", SCRAM: new(true)},
	)}))
	for _, c := range [][3]string{
		{"alice", "secret", "alice [dev ops]"},
		{"alice", "Secret", "wrong password"},
		{"Alice", "secret", "unknown user"},
		{"long", longest, "long []"},
		{"long", longest + "y", "72 bytes"},
		{"scram", longest + "IX", "scram []"},
		{"scram", longest, "wrong password"},
		{"scram", "\a", "wrong password"},
	} {
		wantText(t, summary(plain(t, a, c[0], c[1])), c[2])
	}
	for name := range strings.SplitSeq("abcdefghijkl", "") { // whichever account is its decoy
		_, err := plain(t, a, name, "secret")
		wantFailure(t, err, ErrDenied, "unknown user")
	}
}

func TestUnknownUsersQueueForHashingToo(t *testing.T) {
	a := must(New(Options{Users: usersOf(t, UserChange{Name: "alice"})}))
	for range cap(hashing) {
		hashing <- struct{}{}
		defer func() { <-hashing }()
	}
	for _, user := range []string{"alice", "nobody"} {
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		_, err := a.checkPassword(ctx, Peer{}, user, "secret")
		cancel()
		wantFailure(t, err, ErrUnavailable, "too many passwords")
	}
}

func TestTheUsersFileOwnsItsNames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &directory{delay: time.Millisecond}
		a := must(New(Options{Users: usersOf(t, UserChange{Name: "Ann Lee", Password: "own"}), Directory: d}))
		for _, user := range []string{"Ann Lee", "ann lee", " ANN   LEE ", "Ａnn\u00a0Le\u00ade", "ann lee@example.org"} {
			start := time.Now()
			if _, err := plain(t, a, user, "secret"); !errors.Is(err, ErrDenied) || time.Since(start) != slowestDenial {
				t.Errorf("%q: got %v after %v", user, err, time.Since(start))
			}
		}
		if d.calls.Load() != 1 {
			t.Errorf("the directory was asked %d times, want only for the address", d.calls.Load())
		}
		wantText(t, summary(plain(t, a, "Ann Lee", "own")), "Ann Lee []")
		wantText(t, summary(plain(t, a, "BOB", "secret")), "bob []")
		wantText(t, summary(plain(t, a, "@example.org", "secret")), "is empty")
		d.err = errors.New("on fire")
		_, err := plain(t, a, "bob", "secret")
		wantFailure(t, err, ErrUnavailable, "on fire")
	})
}

func TestCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &directory{other: "new"}
		a := must(New(Options{Directory: d, Cache: time.Minute}))
		try := func(password string, calls int64) {
			t.Helper()
			if _, err := plain(t, a, "bob", password); (err != nil) != (password == "wrong") || d.calls.Swap(0) != calls {
				t.Errorf("%s: got %v, or other than %d calls", password, err, calls)
			}
		}
		try("secret", 1)
		try("wrong", 1)
		try("wrong", 1)
		time.Sleep(50 * time.Second)
		try("secret", 0)
		time.Sleep(10 * time.Second)
		try("secret", 1)
		try("new", 1)
		try("secret", 1)
		time.Sleep(time.Minute)
		synctest.Wait()
		if len(a.logins.remembered)+len(a.logins.inFlight) > 0 {
			t.Error("a digest outlived the cache")
		}
		a = must(New(Options{Directory: d}))
		try("secret", 1)
		try("secret", 1)
	})
}

func TestAttemptsInFlightMerge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &directory{delay: time.Second}
		a := must(New(Options{Directory: d}))
		var clients sync.WaitGroup
		clients.Go(func() {
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			defer cancel()
			_, err := a.checkPassword(ctx, Peer{}, "bob", "secret")
			wantFailure(t, err, ErrUnavailable, "deadline")
		})
		synctest.Wait()
		for range 20 {
			clients.Go(func() { wantText(t, summary(plain(t, a, "bob", "secret")), "bob []") })
			clients.Go(func() { wantText(t, summary(plain(t, a, "bob", "wrong")), "wrong password") })
		}
		clients.Wait()
		if d.calls.Load() != 3 {
			t.Errorf("got %d checks, want the abandoned one and one for each password", d.calls.Load())
		}
	})
}
