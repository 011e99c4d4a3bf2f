// Package beepbridge is an AMQP identity's way into a SACRED credential server (RFC 3767).
//
// A [Bridge] checks a client's password there, fetches the client's own credential for a
// broker, or opens a [Session] that the client then uses over AMQP. Each call takes one BEEP
// session: TLS with the server verified, then DIGEST-MD5 with the server's proof checked, or the
// client's own one-time password. A reusable password is never sent.
// No verdict and no credential is cached here.
package beepbridge

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// Every failed login wraps one of these. Its text is for the operator, and holds no secret.
var (
	// ErrDenied is a wrong password, or an unknown or locked account: SASL's auth.
	ErrDenied = errors.New("SACRED refused the login")
	// ErrUnavailable is a failure that may pass, such as a server that is down or slow: sys-temp.
	ErrUnavailable = errors.New("SACRED is unavailable")
	// ErrMisconfigured is one that will not, such as a server that is untrusted or has no TLS: sys-perm.
	ErrMisconfigured = errors.New("SACRED cannot be used")
)

// Options describe the servers of a Bridge. Only Servers is required.
type Options struct {
	// Servers are the host:port of servers that hold the same accounts. The one that
	// answered last is asked first.
	Servers []string
	// Roots verify the servers; nil stands for the system's.
	Roots *tlslayer.Trust
	// Realm is that of a name without one; by default the first that a server offers.
	Realm string
	// Timeout is how long a server has before the next is asked; 3 s by default. It shrinks so
	// that all fit before a call's deadline. The last server has whatever time is left.
	Timeout time.Duration
	// MaxLogins bounds the logins in progress at each server; 32 by default. Others wait, the
	// newest first, and fail early if they cannot finish by their deadline.
	// As many again, on all servers together, may be waiting for a client's one-time password.
	MaxLogins int
	// Observe, if set, is told after each contact how a server did: nil if it is well.
	// Calls may be concurrent.
	Observe func(server string, problem error)
}

// Bridge logs in to SACRED servers. It is safe for concurrent use.
type Bridge struct {
	options    Options
	servers    []server
	challenges *queue // a place for each login by one-time password
	preferred  atomic.Int64
	realms     atomic.Pointer[realms] // nil until a login has succeeded
}

type server struct {
	address string
	tls     *tls.Config // resumes sessions
	slots   *queue
}

// queue treats all its callers alike.
type queue = guard.Queue[struct{}]

func newQueue(width int) *queue { return guard.NewQueue[struct{}](width, width) }

// New checks the options, and dials nothing.
func New(options Options) (*Bridge, error) {
	if len(options.Servers) == 0 {
		return nil, errors.New("no SACRED server is named")
	}
	if options.Timeout < 0 || options.MaxLogins < 0 {
		return nil, errors.New("neither Timeout nor MaxLogins may be negative")
	}
	options.Timeout = cmp.Or(options.Timeout, 3*time.Second)
	options.MaxLogins = cmp.Or(options.MaxLogins, 32)
	b := &Bridge{options: options, challenges: newQueue(options.MaxLogins)}
	for _, address := range options.Servers {
		host, _, err := net.SplitHostPort(address)
		if err != nil {
			return nil, fmt.Errorf("a SACRED server is written host:port: %w", err)
		}
		b.servers = append(b.servers, server{address, tlslayer.ClientConfig(host, options.Roots, nil), newQueue(options.MaxLogins)})
	}
	return b, nil
}

// Verify checks a password, and returns the account's name as [Bridge.Account] does.
func (b *Bridge) Verify(ctx context.Context, user, password string) (account string, err error) {
	return b.logIn(ctx, user, password, func(context.Context, *sacred.Client) (bool, error) { return false, nil })
}

// Probe goes with each server as far as it can without an account, and tells Options.Observe.
func (b *Bridge) Probe(ctx context.Context) {
	for _, s := range b.servers {
		attempt, cancel := context.WithTimeout(ctx, 2*b.options.Timeout)
		client, err := sacred.Dial(attempt, s.address, s.tls)
		cancel()
		if err == nil {
			client.Close()
		}
		if !isOver(ctx) {
			b.observe(s, err)
		}
	}
}

func (b *Bridge) observe(s server, problem error) {
	if b.options.Observe != nil {
		b.options.Observe(s.address, problem)
	}
}

// work is what a session is for. It owns the session if it keeps it. Its error makes the next server try.
type work func(context.Context, *sacred.Client) (keep bool, err error)

// checkName refuses bytes that are not UTF-8, which could be a second spelling, in ISO 8859-1, of somebody's name.
func checkName(user string) error {
	if err := sacred.CheckName("the name", user); err != nil {
		return fmt.Errorf("%w: %w", ErrDenied, err)
	}
	return nil
}

func (b *Bridge) logIn(ctx context.Context, user, password string, then work) (account string, err error) {
	if err := checkName(user); err != nil {
		return "", err
	}
	err = b.reach(ctx, func(ctx context.Context, client *sacred.Client) (bool, error) {
		if err := b.authenticate(ctx, client, user, password); err != nil {
			return false, err
		}
		return then(ctx, client)
	})
	if err != nil {
		return "", err
	}
	return b.Account(user), nil
}

// reach asks each server in turn until one gives a verdict.
func (b *Bridge) reach(ctx context.Context, do work) error {
	var causes failures
	verdict := ErrMisconfigured
	first := int(b.preferred.Load())
	for tried := range b.servers {
		i := (first + tried) % len(b.servers)
		attempt, cancel := b.share(ctx, len(b.servers)-tried)
		err := b.attempt(attempt, b.servers[i], do)
		outOfTime := isOver(attempt)
		cancel()
		if err == nil || isVerdict(err) {
			b.preferred.CompareAndSwap(int64(first), int64(i))
		}
		switch {
		case err == nil:
			return nil
		case errors.Is(err, sacred.ErrThrottled): // another server would only grant more guesses
			return fmt.Errorf("%w: %w", ErrUnavailable, err)
		case isVerdict(err):
			return fmt.Errorf("%w: %w", ErrDenied, err)
		case outOfTime || mayPass(err) || errors.As(err, new(*guard.OverloadError)):
			verdict = ErrUnavailable
		}
		if causes = append(causes, err); isOver(ctx) {
			break
		}
	}
	return fmt.Errorf("%w: %w", verdict, causes)
}

// failures are those of the servers that were asked.
type failures []error

func (f failures) Error() string { return strings.ReplaceAll(errors.Join(f...).Error(), "\n", "; ") }

// Unwrap shows only the faults that a setting can cure, so that no cause passes for the verdict.
func (f failures) Unwrap() []error {
	return slices.DeleteFunc(slices.Clone(f), func(err error) bool {
		return !errors.Is(err, sacred.ErrUntrusted) && !errors.Is(err, sacred.ErrRealm) && !errors.Is(err, sacred.ErrNoPasswords) && !errors.Is(err, sacred.ErrNoOTP)
	})
}

// isOver also looks at the clock, since a socket or session with the same deadline may notice before ctx does.
func isOver(ctx context.Context) bool {
	deadline, bounded := ctx.Deadline()
	return ctx.Err() != nil || (bounded && !time.Now().Before(deadline))
}

func isVerdict(err error) bool {
	return errors.Is(err, sacred.ErrWrongPassword) || errors.Is(err, sacred.ErrThrottled) || sacred.Code(err) == beep.CodeNotAuthorized
}

func mayPass(err error) bool {
	return errors.Is(err, sacred.ErrUnreachable) || errors.Is(err, sacred.ErrTemporary)
}

// share limits one server's time, so that those after it, and then the caller, get theirs.
func (b *Bridge) share(ctx context.Context, serversLeft int) (context.Context, context.CancelFunc) {
	deadline, bounded := ctx.Deadline()
	switch {
	case !bounded:
		return context.WithTimeout(ctx, b.options.Timeout)
	case serversLeft == 1:
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, min(b.options.Timeout, time.Until(deadline)/time.Duration(serversLeft+1)))
}

func (b *Bridge) attempt(ctx context.Context, s server, do work) error {
	leave, err := s.slots.Enter(ctx, struct{}{})
	if err != nil {
		return fmt.Errorf("%s: it is still busy with other logins: %w", s.address, err)
	}
	var client *sacred.Client
	var keep bool
	defer func() {
		if client == nil || keep {
			leave()
			return
		}
		go func() { // the caller need not wait for the release
			client.Close()
			leave()
		}()
	}()

	began := time.Now()
	client, err = sacred.Dial(ctx, s.address, s.tls)
	if err == nil {
		if keep, err = do(ctx, client); err != nil {
			err = fmt.Errorf("%s: %w", s.address, err)
		}
	}
	switch took := time.Since(began); {
	case err == nil || isVerdict(err):
		b.observe(s, nil)
	case isOver(ctx):
		err = fmt.Errorf("%s: no answer within %v", s.address, took.Round(time.Millisecond))
		if took >= b.options.Timeout { // a caller's haste says nothing about the server
			b.observe(s, err)
		}
	case client == nil || mayPass(err) || errors.Is(err, sacred.ErrUntrusted):
		b.observe(s, err)
	}
	return err
}
