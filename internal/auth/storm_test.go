package auth_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/test/authtest"
)

// impatient is a client that hangs up at a certain time.
type impatient struct{ until time.Time }

func (impatient) TurnBegins() {}

func (c impatient) WhileConnected(ctx context.Context) context.Context {
	ctx, hangUp := context.WithCancelCause(ctx)
	time.AfterFunc(time.Until(c.until), func() { hangUp(auth.ErrHungUp) })
	return ctx
}

// storm is many clients with right passwords, who try until they are in.
type storm struct {
	width     int           // of the source
	check     time.Duration // what one password takes
	rest      time.Duration // what the handshake takes after the login
	timeout   time.Duration // HANDSHAKE_TIMEOUT
	patience  time.Duration // the clients' own timeout
	pause     time.Duration // the longest between two tries
	addresses int
}

// run returns the admissions, as a share of the checks that the source could have made.
func (s storm) run(t *testing.T) float64 {
	const duration = 12 * time.Second
	possible := s.width * int(duration/s.check)
	a := authtest.Route(auth.Options{Directory: &authtest.Directory{Delay: s.check, Width: s.width}})
	end := time.Now().Add(duration)
	var admitted atomic.Int64
	var clients sync.WaitGroup
	for i := range 2 * possible {
		clients.Go(func() {
			jitter := rand.New(rand.NewPCG(1, uint64(i)))
			address := netip.AddrFrom4([4]byte{10, 0, byte(i % s.addresses >> 8), byte(i % s.addresses)})
			for time.Now().Before(end) {
				if s.try(t, a, address, fmt.Sprint("user", i)) && time.Now().Before(end) {
					admitted.Add(1)
					return
				}
				time.Sleep(time.Duration(jitter.Int64N(int64(s.pause))))
			}
		})
	}
	clients.Wait()
	return float64(admitted.Load()) / float64(possible)
}

func (s storm) try(t *testing.T, a *auth.Authenticator, address netip.Addr, user string) (admitted bool) {
	began := time.Now()
	ctx, cancel := context.WithTimeout(t.Context(), s.timeout)
	defer cancel()
	_, err := authtest.LogIn(ctx, a, "PLAIN", auth.Peer{Address: address, Waiter: impatient{began.Add(s.patience)}}, "\x00"+user+"\x00secret", nil)
	if err == nil {
		time.Sleep(s.rest)
	} else if !errors.Is(err, auth.ErrBusy) && !errors.Is(err, auth.ErrHungUp) || errors.Is(err, auth.ErrUnavailable) || ctx.Err() != nil {
		t.Errorf("refused after %v: %v", time.Since(began), err)
	}
	return err == nil && time.Since(began) < min(s.timeout, s.patience)
}

func TestAStormIsAdmittedAsFastAsItsPasswordsCanBeChecked(t *testing.T) {
	const ms, s = time.Millisecond, time.Second
	for name, c := range map[string]storm{
		"hashing":           {1, 70 * ms, 20 * ms, 2 * s, time.Hour, 500 * ms, 1},
		"costly hashes":     {1, 600 * ms, 20 * ms, 2 * s, time.Hour, 500 * ms, 1},
		"a distant broker":  {1, 70 * ms, 800 * ms, 2 * s, time.Hour, 500 * ms, 1},
		"some addresses":    {1, 70 * ms, 20 * ms, 2 * s, time.Hour, 500 * ms, 30},
		"an address each":   {1, 70 * ms, 20 * ms, 2 * s, time.Hour, 500 * ms, 1 << 16},
		"impatient clients": {1, 70 * ms, 20 * ms, 10 * s, s, 3 * s, 1},
		"impatient, apart":  {1, 70 * ms, 20 * ms, 10 * s, s, 3 * s, 100},
		"a slow directory":  {16, s, 20 * ms, 4 * s, time.Hour, 2 * s, 5},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				if share := c.run(t); share < 0.9 {
					t.Errorf("only %.0f%% of the possible checks admitted a client", 100*share)
				}
			})
		})
	}
}

func TestALoginThatSharesACheckOutlivesTheClientThatAskedForIt(t *testing.T) {
	for want, first := range map[error]struct{ timeout, patience time.Duration }{
		auth.ErrBusy: {time.Second, time.Hour}, auth.ErrHungUp: {time.Hour, time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			d := &authtest.Directory{Width: 1}
			a := authtest.Route(auth.Options{Directory: d})
			leave, _ := d.Queue().TryEnter(netip.Addr{})
			time.AfterFunc(time.Minute, leave)
			go func() {
				ctx, cancel := context.WithTimeout(t.Context(), first.timeout)
				defer cancel()
				_, err := authtest.LogIn(ctx, a, "PLAIN", auth.Peer{Waiter: impatient{time.Now().Add(first.patience)}}, "\x00bob\x00secret", nil)
				authtest.WantFailure(t, err, want, "password")
			}()
			synctest.Wait()
			authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, "bob", "secret")), "bob []")
		})
	}
}

func TestASlowCredentialHoldsNoPlaceAtTheDirectory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := authtest.Route(auth.Options{Directory: &authtest.Directory{Width: 1, Complete: func(login *auth.Login) {
			name := login.Identity.Name
			login.OpenCredential = func(context.Context) (*auth.Credential, error) {
				if name == "mallory" {
					time.Sleep(time.Minute)
				}
				return &auth.Credential{User: name}, nil
			}
		}}})
		var slow sync.WaitGroup
		defer slow.Wait()
		slow.Go(func() { authtest.Must(authtest.Plain(t, a, "mallory", "secret")) })
		synctest.Wait()
		began := time.Now()
		login := authtest.Must(authtest.LogIn(t.Context(), a, "PLAIN", auth.Peer{}, "\x00ann\x00secret", nil))
		if login.Credential.User != "ann" || login.OpenCredential != nil || time.Since(began) > 0 {
			t.Errorf("got %+v after %v", login, time.Since(began))
		}
	})
}
