package beepbridge_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/digestmd5"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// realmServer has every account in each of its realms, with "user/realm" for a password.
func realmServer(onLogin func(*beep.Session), realms ...string) beep.Config {
	return beep.Config{TLS: serverTLS, Mechanisms: []beep.Mechanism{{Name: digestmd5.Name, New: func(_ context.Context, login *beep.Login) sasl.Server {
		onLogin(login.Session)
		return digestmd5.NewServer(digestmd5.ServerConfig{
			Realms: realms, Services: []string{"sacred"}, AcceptHost: func(string) bool { return true },
			Lookup: func(user, realm string) (digestmd5.Verifier, bool, error) {
				login.Identity = user
				return digestmd5.NewVerifier(user, realm, user+"/"+realm), true, nil
			},
		})
	}}}}
}

func unwatched(*beep.Session) {}

func serve(t *testing.T, config beep.Config) string {
	return peers.Serve(t, func(ctx context.Context, conn net.Conn) { _ = beep.Serve(ctx, conn, config) })
}

func hang(t *testing.T, dials *atomic.Int64) string {
	return peers.Serve(t, func(_ context.Context, conn net.Conn) {
		dials.Add(1)
		_, _ = io.Copy(io.Discard, conn)
	})
}

func TestEachAccountHasOneNameOfItsOwn(t *testing.T) {
	several := serve(t, realmServer(unwatched, "home", "other", "staff@other"))
	for _, c := range []struct{ server, realm, spelling, password, name string }{
		{several, "", "alice", "alice/home", "alice"},
		{several, "", "alice@home", "alice/home", "alice"},
		{several, "", "alice@other", "alice/other", "alice@other"},
		{several, "", "alice@other@home", "alice@other/home", "alice@other@home"},
		{several, "", "alice@home@home", "alice@home/home", "alice@home@home"},
		{several, "", "alice@staff@other", "alice/staff@other", "alice@staff@other"},
		{several, "", "alice@example.com", "alice@example.com/home", "alice@example.com"},
		{several, "", "alice@example.com@home", "alice@example.com/home", "alice@example.com"},
		{several, "", "zoë@home", "zoë/home", "zoë"},
		{several, "other", "alice", "alice/other", "alice"},
		{several, "other", "alice@home", "alice/home", "alice@home"},
		{serve(t, realmServer(unwatched)), "set", "alice", "alice/set", "alice"},
	} {
		bridge := must(beepbridge.New(beepbridge.Options{Servers: []string{c.server}, Roots: roots, Realm: c.realm}))
		if name, err := bridge.Verify(t.Context(), c.spelling, c.password); name != c.name {
			t.Errorf("%q in realm %q is %q, %v; want %q", c.spelling, c.realm, name, err, c.name)
		}
	}
	_, err := bridgeTo(several).Verify(t.Context(), "zo\xeb", "zoë/home")
	want(t, err, beepbridge.ErrDenied)
}

func TestAServerWithAnotherRealmCannotLendItsNames(t *testing.T) {
	var down atomic.Bool
	first := peers.Serve(t, func(ctx context.Context, conn net.Conn) {
		if !down.Load() {
			_ = beep.Serve(ctx, conn, realmServer(unwatched, "home"))
		}
	})
	bridge := bridgeTo(first, serve(t, realmServer(unwatched, "other")))
	must(bridge.Verify(t.Context(), "alice", "alice/home"))
	down.Store(true)
	if name, err := bridge.Verify(t.Context(), "alice", "alice/other"); err == nil || !strings.Contains(err.Error(), "does not offer that realm") {
		t.Errorf("got %q, %v", name, err)
	}
}

// yesMan reports success without proving that it knows the password.
type yesMan struct{}

func (yesMan) Next(response []byte) ([]byte, bool, error) {
	if len(response) == 0 {
		return []byte(`realm="r",nonce="n",qop="auth",algorithm=md5-sess,charset=utf-8`), false, nil
	}
	return nil, true, nil
}

func TestNoFaultOfAServerIsAWayIn(t *testing.T) {
	stranger, inTheClear, unproven := realmServer(unwatched), realmServer(unwatched), realmServer(unwatched)
	stranger.TLS = &tls.Config{Certificates: []tls.Certificate{devca.New("other CA").Server().TLS()}}
	inTheClear.TLS, inTheClear.Mechanisms[0].Cleartext = nil, true
	unproven.Mechanisms[0].New = func(context.Context, *beep.Login) sasl.Server { return yesMan{} }
	full := peers.Serve(t, func(_ context.Context, conn net.Conn) { _ = beep.Refuse(conn, "", "full") })
	for cause, c := range map[string]struct {
		server string
		want   error
	}{
		"is not trusted":     {serve(t, stranger), beepbridge.ErrMisconfigured},
		"does not offer TLS": {serve(t, inTheClear), beepbridge.ErrMisconfigured},
		"did not prove":      {serve(t, unproven), beepbridge.ErrMisconfigured},
		"code 550":           {serve(t, beep.Config{TLS: serverTLS}), beepbridge.ErrMisconfigured},
		"full":               {full, beepbridge.ErrUnavailable},
		"cannot be reached":  {peers.FreeAddress(t), beepbridge.ErrUnavailable},
	} {
		if _, err := bridgeTo(c.server).Verify(t.Context(), "alice", "alice/"); !errors.Is(err, c.want) || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %v and %q", err, c.want, cause)
		}
		if _, err := bridgeTo(c.server, serverAddress).Verify(t.Context(), "alice", "secret"); err != nil {
			t.Errorf("after %q the next server gave %v", cause, err)
		}
	}
}

func TestAHungServerIsWaitedForOnce(t *testing.T) {
	var dials atomic.Int64
	bridge := must(beepbridge.New(beepbridge.Options{Servers: []string{hang(t, &dials), serverAddress}, Roots: roots, Timeout: time.Hour}))
	for range 3 {
		ctx, cancel := context.WithTimeout(t.Context(), 4500*time.Millisecond)
		_, err := bridge.Verify(ctx, "alice", "secret")
		cancel()
		want(t, err, nil)
	}
	if dials.Load() != 1 {
		t.Errorf("the hung server was dialled %d times", dials.Load())
	}
}

func TestAnImpatientCallerDoesNotMarkAServerDown(t *testing.T) {
	bridge := must(beepbridge.New(beepbridge.Options{
		Servers: []string{hang(t, new(atomic.Int64))}, Timeout: time.Hour,
		Observe: func(_ string, problem error) { t.Errorf("observed %v", problem) },
	}))
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	for _, ctx := range []context.Context{ctx, lateContext{t.Context(), time.Now().Add(200 * time.Millisecond)}} {
		_, err := bridge.Verify(ctx, "alice", "secret")
		want(t, err, beepbridge.ErrUnavailable)
	}
}

// lateContext is a context whose timer loses the race with every other one for the same deadline.
type lateContext struct {
	context.Context
	deadline time.Time
}

func (c lateContext) Deadline() (time.Time, bool) { return c.deadline, true }

func TestAStormIsBoundedAndResumesTLS(t *testing.T) {
	const limit, storm = 3, 40
	var inLogin, resumed atomic.Int64
	server := serve(t, realmServer(func(session *beep.Session) {
		if n := inLogin.Add(1); n > limit {
			t.Errorf("%d logins at once", n)
		}
		defer inLogin.Add(-1)
		time.Sleep(10 * time.Millisecond) // a slow server, at which logins would pile up
		if session.TLS().DidResume {
			resumed.Add(1)
		}
	}))
	bridge := must(beepbridge.New(beepbridge.Options{Servers: []string{server}, Roots: roots, MaxLogins: limit, Timeout: peers.Patience}))
	var logins sync.WaitGroup
	for range storm {
		logins.Go(func() {
			if _, err := bridge.Verify(t.Context(), "alice", "alice/"); err != nil {
				t.Error(err)
			}
		})
	}
	if logins.Wait(); resumed.Load() < storm-limit {
		t.Errorf("%d of %d sessions were resumed", resumed.Load(), storm)
	}
}
