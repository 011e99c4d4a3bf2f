package sacred

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/emersion/go-sasl"
	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/digestmd5"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
)

// login is one SASL exchange. It adds the throttle, the log and the counters to a mechanism.
type login struct {
	session   *session
	name      string
	mechanism sasl.Server
	result    *beep.Login

	user    string
	grant   store.Grant
	missing error // why the user cannot log in, if so
}

type throttledError time.Duration

func (wait throttledError) Error() string {
	return fmt.Sprintf("too many failed logins: try again in %v", (time.Duration(wait) + time.Second - 1).Truncate(time.Second))
}

const (
	errOvertaken   loginError = "the login is refused although the password is right, because too many other attempts failed while it was checked"
	errEvicted     loginError = "the session was dropped before its login finished, to make room for newer ones"
	errOtherAuthID loginError = "the SASL authorization identity is not the user's own name"
)

type loginError string

func (e loginError) Error() string { return string(e) }

// mechanisms are the ways to log in. The session leaves out those that its dialect or its TLS rules out.
func (s *session) mechanisms() []beep.Mechanism {
	offer := func(name string, mechanism func(context.Context, *login) sasl.Server) beep.Mechanism {
		return beep.Mechanism{Name: name, New: func(ctx context.Context, result *beep.Login) sasl.Server {
			s.active.Store(result.Session)
			l := &login{session: s, name: name, result: result}
			l.mechanism = mechanism(ctx, l)
			return l
		}}
	}
	offered := []beep.Mechanism{offer(digestmd5.Name, byPassword), offer(otp.Name, byOTP)}
	if s.server.options.CertificateName != nil {
		offered = append(offered, offer(sasl.External, byCertificate))
	}
	return offered
}

func byPassword(ctx context.Context, l *login) sasl.Server {
	return digestmd5.NewServer(digestmd5.ServerConfig{
		Realms:     []string{l.session.server.options.Realm},
		Services:   []string{saslService},
		AcceptHost: l.session.isOurName,
		Lookup: func(user, _ string) (verifier digestmd5.Verifier, found bool, err error) {
			secrets, err := l.lookup(ctx, user)
			found = copy(verifier[:], secrets.Verifier) == len(verifier)
			return verifier, found, err
		},
		Authorize: func(user, _, authzid string) error { return actAsSelf(user, authzid) },
	})
}

func actAsSelf(user, authzid string) error {
	if authzid != "" && authzid != user {
		return errOtherAuthID
	}
	return nil
}

// isOurName keeps a response meant for another server from being replayed here (RFC 3767 section 5).
func (s *session) isOurName(host string) bool {
	if slices.ContainsFunc(s.server.options.Hostnames, func(name string) bool { return strings.EqualFold(name, host) }) {
		return true
	}
	names := func(c tls.Certificate) bool { return c.Leaf != nil && c.Leaf.VerifyHostname(host) == nil }
	if len(s.tls.Certificates) > 0 || s.tls.GetCertificate == nil {
		return slices.ContainsFunc(s.tls.Certificates, names)
	}
	chosen, _ := s.tls.GetCertificate(&tls.ClientHelloInfo{ServerName: host})
	return chosen != nil && names(*chosen)
}

// lookup returns no secrets, and no error, for an account that is unknown or locked.
func (l *login) lookup(ctx context.Context, user string) (secrets store.Secrets, err error) {
	options := &l.session.server.options
	l.user = user
	if wait := options.Throttle.Blocked(l.session.remote.Addr(), user); wait > 0 {
		return secrets, throttledError(wait)
	}
	if l.missing = CheckName("the name", user); l.missing == nil {
		ctx, cancel := context.WithTimeout(ctx, storeTimeout)
		defer cancel()
		secrets, l.grant, l.missing = options.Store.Secrets(ctx, user)
		if l.missing != nil && !errors.As(l.missing, new(store.Refusal)) {
			return store.Secrets{}, l.missing
		}
	}
	return secrets, nil
}

func isWrong(err error) bool {
	return errors.Is(err, digestmd5.ErrRefused) || errors.Is(err, otp.ErrRefused) || errors.Is(err, errOtherAuthID) || errors.Is(err, errCertificate)
}

func (l *login) Next(response []byte) ([]byte, bool, error) {
	challenge, done, err := l.mechanism.Next(response)
	if err == nil && !done {
		return challenge, false, nil
	}
	if err == nil {
		err = l.admit()
	}
	if isWrong(err) {
		l.session.server.options.Throttle.Failed(l.session.remote.Addr(), l.user)
		err = errors.Join(err, l.missing)
	}
	outcome, reply := judge(err)
	server := l.session.server
	server.counters.update(func(c *Stats) { c.Logins[outcome]++ })
	user := zap.String("user", fmt.Sprintf("%.*s", maxNameBytes, l.user))
	mechanism := zap.String("mechanism", l.name)
	if err != nil {
		server.options.Log.Warn("SACRED login refused", l.session.address(), user, mechanism, zap.String("outcome", string(outcome)), zap.Error(err))
		return nil, false, reply
	}
	server.options.Log.Debug("SACRED login", l.session.address(), user, mechanism)
	return challenge, true, nil
}

// admit gives the session the rights of a user who has proven to own the account.
func (l *login) admit() error {
	s := l.session
	if s.server.options.Throttle.Succeeded(s.remote.Addr(), l.user) > 0 {
		return errOvertaken
	}
	// Only now, so that nobody but its owner learns that an account is full.
	if !s.server.seats.take(l.user) {
		return errNoSeat
	}
	if !s.ticket.Authenticated() {
		s.server.seats.free(l.user)
		return errEvicted
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.grant, s.seat, l.result.Identity = l.grant, l.user, l.user
	s.loggedIn.Store(true)
	return nil
}

// judge gives every failure that could tell something about an account the same reply.
func judge(err error) (LoginOutcome, *beep.Error) {
	wrong := &beep.Error{Code: beep.CodeAuthFailed, Text: ErrWrongPassword.Error()}
	switch {
	case err == nil:
		return LoginOK, nil
	case errors.As(err, new(throttledError)), errors.Is(err, errNoSeat):
		return LoginThrottled, &beep.Error{Code: beep.CodeAuthTemporary, Text: err.Error()}
	case errors.Is(err, errOvertaken):
		return LoginThrottled, wrong
	case errors.Is(err, store.ErrLocked):
		return LoginLocked, wrong
	case isWrong(err):
		return LoginFailed, wrong
	case errors.Is(err, digestmd5.ErrInvalid):
		return LoginInvalid, &beep.Error{Code: beep.CodeAuthFailed, Text: err.Error()}
	}
	if reply, ok := errors.AsType[*beep.Error](err); ok {
		return otpOutcome(reply), reply
	}
	return LoginError, refusal(err)
}
