// Package authtest holds what the tests of package auth and of its sources share.
package authtest

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// Route returns an Authenticator for options that are valid.
func Route(options auth.Options) *auth.Authenticator {
	a, err := auth.New(options)
	if err != nil {
		panic(err)
	}
	return a
}

// LogIn runs a mechanism with a client that answers challenges. If that is nil, a challenge is an error.
func LogIn(ctx context.Context, a *auth.Authenticator, mechanism string, peer auth.Peer, first string, client auth.Challenger) (auth.Login, error) {
	attempt, err := a.Begin(mechanism, peer, []byte(first))
	if err != nil {
		return auth.Login{}, err
	}
	if client == nil {
		client = func(challenge []byte) ([]byte, error) { return nil, fmt.Errorf("challenged with %q", challenge) }
	}
	return attempt.Verify(ctx, client)
}

// Respond logs in with one response.
func Respond(t *testing.T, a *auth.Authenticator, mechanism string, peer auth.Peer, response string) (auth.Identity, error) {
	login, err := LogIn(t.Context(), a, mechanism, peer, response, nil)
	if err != nil && (login.Password != "" || login.Identity.Name != "") {
		t.Errorf("the error %v came with a password or the identity %q", err, login.Identity.Name)
	}
	return login.Identity, err
}

// Plain logs in with PLAIN.
func Plain(t *testing.T, a *auth.Authenticator, user, password string) (auth.Identity, error) {
	return Respond(t, a, "PLAIN", auth.Peer{}, "\x00"+user+"\x00"+password)
}

// Summary is the name and groups, or the error.
func Summary(identity auth.Identity, err error) string {
	if err != nil {
		return err.Error()
	}
	return identity.Name + " [" + strings.Join(identity.Groups, " ") + "]"
}

// WantText holds a whole Summary of an identity to want, and any other text to contain it.
func WantText(t *testing.T, got, want string) {
	t.Helper()
	if !strings.Contains(got, want) || (want != "" && strings.HasSuffix(want, "]") && got != want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

// WantFailure holds an error to its kind and some of its words.
func WantFailure(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %v: ...%s", err, kind, text)
	}
}

// TLSSession returns both ends' view of one TLS session.
func TLSSession(t *testing.T, version uint16) (auth.Peer, *tls.ConnectionState) {
	ca := devca.New("root")
	near, far := net.Pipe()
	defer near.Close()
	server := tls.Server(near, &tls.Config{Certificates: []tls.Certificate{ca.Server().TLS()}})
	client := tls.Client(far, &tls.Config{RootCAs: ca.Pool(), ServerName: "localhost", MaxVersion: version})
	done := make(chan error)
	go func() { done <- client.Handshake() }()
	if serverErr, clientErr := server.Handshake(), <-done; serverErr != nil || clientErr != nil {
		t.Fatal(serverErr, clientErr)
	}
	return auth.Peer{TLS: new(server.ConnectionState())}, new(client.ConnectionState())
}

// Two clients at different addresses.
var (
	Flooder   = auth.Peer{Address: netip.MustParseAddr("192.0.2.1")}
	Bystander = auth.Peer{Address: netip.MustParseAddr("192.0.2.2")}
)

// Flood guesses at as many names, all at once. It counts the guesses that have begun and those that have ended.
func Flood(t *testing.T, a *auth.Authenticator, guesses int) (begun, ended *atomic.Int64, stop func()) {
	begun, ended = new(atomic.Int64), new(atomic.Int64)
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	for i := range guesses {
		running.Go(func() {
			begun.Add(1)
			_, _ = LogIn(ctx, a, "PLAIN", Flooder, fmt.Sprintf("\x00name%d\x00guess", i), nil)
			ended.Add(1)
		})
	}
	return begun, ended, func() {
		cancel()
		running.Wait()
	}
}

// Directory knows everybody by their folded name up to any @, with the password "secret" or Other.
type Directory struct {
	Calls atomic.Int64
	Delay time.Duration
	Other string
	Width int // how many passwords it checks at once; 16 if zero
	Err   error
	// Complete, if set, adds to each good login.
	Complete func(*auth.Login)

	once  sync.Once
	queue *auth.Queue
}

// CheckPassword implements auth.Directory.
func (d *Directory) CheckPassword(ctx context.Context, user, password string) (auth.Login, error) {
	d.Calls.Add(1)
	select {
	case <-time.After(d.Delay):
	case <-ctx.Done():
		return auth.Login{}, ctx.Err()
	}
	if d.Err == nil && password != "secret" && password != d.Other {
		return auth.Login{}, auth.ErrWrongPassword
	}
	login := auth.Login{Identity: auth.Identity{Name: d.Account(user)}}
	if d.Complete != nil {
		d.Complete(&login)
	}
	return login, d.Err
}

// Account implements auth.Directory.
func (*Directory) Account(user string) string {
	name, _, _ := strings.Cut(auth.FoldName(user), "@")
	return name
}

// Queue implements auth.Directory.
func (d *Directory) Queue() *auth.Queue {
	d.once.Do(func() { d.queue = auth.NewQueue(cmp.Or(d.Width, 16)) })
	return d.queue
}

// Recheck implements auth.Directory.
func (*Directory) Recheck(identity auth.Identity) ([]string, error) { return identity.Groups, nil }

// Must returns the value of a step of a test's set-up, and panics if the step failed.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
