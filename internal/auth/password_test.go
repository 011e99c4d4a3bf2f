package auth_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/auth/users"
	"github.com/amqp-gw/amqp-gw/test/authtest"
)

func TestTheUsersFileOwnsItsNames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &authtest.Directory{Delay: time.Millisecond}
		a := authtest.Route(auth.Options{Users: usersOf(t, users.Change{Name: "Ann Lee", Password: "own"}), Directory: d})
		for _, user := range []string{"Ann Lee", "ann lee", " ANN   LEE ", "Ａnn\u00a0Le\u00ade", "ann lee@example.org"} {
			start := time.Now()
			if _, err := authtest.Plain(t, a, user, "secret"); !errors.Is(err, auth.ErrDenied) || time.Since(start) != 500*time.Millisecond {
				t.Errorf("%q: got %v after %v", user, err, time.Since(start))
			}
		}
		if d.Calls.Load() != 1 {
			t.Errorf("the directory was asked %d times, want only for the address", d.Calls.Load())
		}
		authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, "Ann Lee", "own")), "Ann Lee []")
		authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, "BOB", "secret")), "bob []")
		authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, "@example.org", "secret")), "is empty")
		d.Err = errors.New("on fire")
		_, err := authtest.Plain(t, a, "bob", "secret")
		authtest.WantFailure(t, err, auth.ErrUnavailable, "on fire")
	})
}

func TestCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &authtest.Directory{Other: "new"}
		a := authtest.Route(auth.Options{Directory: d, Cache: time.Minute})
		try := func(password string, calls int64) {
			t.Helper()
			if _, err := authtest.Plain(t, a, "bob", password); (err != nil) != (password == "wrong") || d.Calls.Swap(0) != calls {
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
		if a.CacheSize() > 0 {
			t.Error("a digest outlived the cache")
		}
		a = authtest.Route(auth.Options{Directory: d})
		try("secret", 1)
		try("secret", 1)
	})
}

func TestTheCacheDoesNotAnswerAClientThatLeavesGuessesUnchecked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &authtest.Directory{Delay: time.Second}
		a := authtest.Route(auth.Options{Directory: d, Cache: time.Hour})
		try := func(peer auth.Peer, password string, patience time.Duration) bool {
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			_, err := authtest.LogIn(ctx, a, "PLAIN", peer, "\x00bob\x00"+password, nil)
			return err == nil
		}
		cached := func(peer auth.Peer) bool { return try(peer, "secret", time.Millisecond) }
		guesser := auth.Peer{}
		if !try(authtest.Bystander, "secret", time.Minute) || !cached(guesser) {
			t.Fatal("the password is not cached")
		}

		var guess sync.WaitGroup
		guess.Go(func() { try(guesser, "wrong", time.Minute) })
		if synctest.Wait(); cached(guesser) || !cached(authtest.Bystander) {
			t.Error("while a guess is checked, the cache must answer everybody else")
		}
		if guess.Wait(); !cached(guesser) {
			t.Error("the back-off has counted that guess, so it need not be held against the address")
		}

		if try(guesser, "wrong", time.Millisecond); cached(guesser) || !cached(authtest.Bystander) {
			t.Error("after a guess that was never checked, the cache must answer everybody else")
		}
		if !try(guesser, "secret", time.Minute) || !cached(guesser) {
			t.Error("a login that waited for its check must clear the address")
		}
	})
}

func TestAttemptsInFlightMerge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &authtest.Directory{Delay: time.Second}
		a := authtest.Route(auth.Options{Directory: d})
		var clients sync.WaitGroup
		clients.Go(func() {
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			defer cancel()
			_, err := authtest.LogIn(ctx, a, "PLAIN", auth.Peer{}, "\x00bob\x00secret", nil)
			authtest.WantFailure(t, err, auth.ErrUnavailable, "deadline")
		})
		synctest.Wait()
		for range 20 {
			clients.Go(func() { authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, "bob", "secret")), "bob []") })
			clients.Go(func() { authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, "bob", "wrong")), "wrong password") })
		}
		clients.Wait()
		if d.Calls.Load() != 3 {
			t.Errorf("got %d checks, want the abandoned one and one for each password", d.Calls.Load())
		}
	})
}

func TestAFloodOfPasswordsForTheDirectoryDelaysOnlyItsSource(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := authtest.Route(auth.Options{Directory: &authtest.Directory{Delay: time.Second}})
		_, _, stop := authtest.Flood(t, a, 1000)
		defer stop()
		synctest.Wait()
		began := time.Now()
		authtest.WantText(t, authtest.Summary(authtest.Respond(t, a, "PLAIN", authtest.Bystander, "\x00alice\x00secret")), "alice []")
		if took := time.Since(began); took > 2*time.Second {
			t.Errorf("it took %v", took)
		}
	})
}

func TestAChangedAccountIsForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &authtest.Directory{Delay: time.Second}
		a := authtest.Route(auth.Options{Directory: d, Cache: time.Hour})
		logInAll := func(wantChecks int64) {
			t.Helper()
			for _, user := range []string{"ann", "ann@realm", "bob"} {
				authtest.Must(authtest.Plain(t, a, user, "secret"))
			}
			if checks := d.Calls.Swap(0); checks != wantChecks {
				t.Errorf("got %d checks, want %d", checks, wantChecks)
			}
		}
		logInAll(3)
		a.ForgetAccount("ann@realm")
		logInAll(2)
		a.ForgetAccount("bob")
		time.AfterFunc(d.Delay/2, func() { a.ForgetAccount("bob") }) // The check in flight may have seen the old account.
		logInAll(1)
		logInAll(1)
		logInAll(0)
	})
}

type session struct{ closed atomic.Bool }

func (s *session) Close() { s.closed.Store(true) }

func TestASessionIsNeitherSharedNorCachedNorLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		made := make(chan *session, 20)
		d := &authtest.Directory{Delay: time.Second, Complete: func(login *auth.Login) {
			s := new(session)
			login.Session = s
			made <- s
		}}
		a := authtest.Route(auth.Options{Directory: d, Cache: time.Hour})
		var clients sync.WaitGroup
		for range 10 {
			clients.Go(func() {
				login := authtest.Must(authtest.LogIn(t.Context(), a, "PLAIN", auth.Peer{}, "\x00bob\x00secret", nil))
				if login.Session.(*session).closed.Swap(true) {
					t.Error("two clients got one session")
				}
			})
		}
		clients.Wait()
		if _, err := authtest.Plain(t, a, "@nameless", "secret"); err == nil || len(made) != 11 || a.CacheSize() > 0 {
			t.Errorf("got %v after %d sessions, with %d cached", err, len(made), a.CacheSize())
		}
		for len(made) > 0 {
			if !(<-made).closed.Load() {
				t.Error("a session was left open")
			}
		}
	})
}
