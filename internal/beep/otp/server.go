package otp

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/beep"
)

// The server's refusals, each with its reply code.
var (
	// ErrRefused is for a wrong or used password and for an unknown user alike.
	ErrRefused = &beep.Error{Code: beep.CodeAuthFailed, Text: "authentication failed"}
	// ErrExhausted is for a user who has no passwords left.
	ErrExhausted = &beep.Error{Code: beep.CodeAuthInsufficient, Text: "the one-time password sequence is exhausted: begin a new one"}
	// ErrRaced is for a right password that someone else was guessing at meanwhile.
	ErrRaced = &beep.Error{Code: beep.CodeAuthTemporary, Text: "this one-time password is used up, because another login was guessing at it at the same time: try the next"}

	errStore = &beep.Error{Code: beep.CodeAuthTemporary, Text: "one-time passwords cannot be checked now"}
)

// A Store keeps each user's [State]. An error from it is reported as 454, unless it holds a [*beep.Error].
type Store interface {
	// Load returns the state, and false for a user who is unknown or has none.
	Load(ctx context.Context, user string) (state State, found bool, err error)
	// Advance replaces the state if it still is from, atomically and durably, and reports whether
	// it did. That a password works only once rests on this.
	Advance(ctx context.Context, user string, from, to State) (bool, error)
}

// An Authenticator checks one-time passwords. A process has one for all its sessions.
type Authenticator struct {
	store  Store
	secret []byte

	mu    sync.Mutex
	races map[string]*race // by user, while a challenge is open
}

// A race is the defence against an eavesdropper who hears most of a password and guesses the rest
// before the user has finished (RFC 2289, 9.0). Once a wrong answer has come while another challenge
// was open, that password opens nothing. Locking the user for each challenge, as the RFC suggests,
// would let anyone shut the user out without so much as a failed login.
type race struct {
	open    int
	guessed map[State]bool
}

// NewAuthenticator returns an Authenticator over a store. The challenges for unknown users are
// derived from the secret, which should be random, and the same across restarts and on all servers of the store.
func NewAuthenticator(store Store, secret []byte) *Authenticator {
	return &Authenticator{store: store, secret: slices.Clone(secret), races: map[string]*race{}}
}

// NewServer returns the server's side of one exchange. The context must end if the exchange is
// abandoned. Once a password is proven and used up, authorize may still refuse; its authzid is
// empty unless the user asks to act as someone else.
func (a *Authenticator) NewServer(ctx context.Context, authorize func(user, authzid string) error) sasl.Server {
	return &server{Authenticator: a, ctx: ctx, authorize: authorize}
}

// decoy makes up a state like that of a sequence from NewParams which has seen a little use.
func (a *Authenticator) decoy(user string) State {
	mac := hmac.New(sha256.New, a.secret)
	mac.Write([]byte("otp decoy\x00" + user))
	sum := mac.Sum(nil)
	p := Params{SHA1, defaultSequence - int(sum[0])*int(sum[1])*int(sum[2])>>19, seedFrom(binary.BigEndian.Uint64(sum[8:]))}
	if sum[3] < 32 {
		p.Algorithm = MD5
	}
	return State{p, Password(sum[16:])}
}

// enter counts an open challenge until leave is called or ctx ends.
func (a *Authenticator) enter(ctx context.Context, user string) (r *race, leave func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if r = a.races[user]; r == nil {
		r = &race{guessed: map[State]bool{}}
		a.races[user] = r
	}
	r.open++
	exit := func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		if r.open--; r.open == 0 {
			delete(a.races, user)
		}
	}
	stop := context.AfterFunc(ctx, exit)
	return r, func() {
		if stop() {
			exit()
		}
	}
}

type server struct {
	*Authenticator
	ctx       context.Context
	authorize func(user, authzid string) error

	user, authzid string
	state         State
	found, over   bool
	race          *race // set with the challenge
	leave         func()
}

func (s *server) Next(message []byte) (challenge []byte, done bool, err error) {
	switch {
	case s.over:
		return nil, false, sasl.ErrUnexpectedClientResponse
	case s.race != nil:
		s.over = true
		defer s.leave()
		err = s.verify(string(message))
		return nil, err == nil, err
	case message == nil:
		return []byte{}, false, nil
	}
	challenge, err = s.challenge(string(message))
	s.over = err != nil
	return challenge, false, err
}

func (s *server) challenge(identities string) ([]byte, error) {
	s.authzid, s.user, _ = strings.Cut(identities, "\x00")
	err := checkIdentities(s.user, s.authzid)
	if err != nil {
		return nil, &beep.Error{Code: beep.CodeAuthFailed, Text: err.Error()}
	}
	decoy := s.decoy(s.user) // for known users too, so that both take as long
	if s.state, s.found, err = s.store.Load(s.ctx, s.user); err != nil {
		return nil, fmt.Errorf("%w: %w", err, errStore)
	}
	if !s.found {
		s.state = decoy
	}
	if s.state.Remaining() == 0 {
		return nil, ErrExhausted
	}
	s.race, s.leave = s.enter(s.ctx, s.user)
	next := s.state.Params
	next.Sequence--
	return []byte(next.Challenge()), nil
}

func (s *server) verify(text string) error {
	r, err := parseResponse(text)
	if err != nil {
		return &beep.Error{Code: beep.CodeAuthFailed, Text: "invalid OTP response: " + err.Error()}
	}
	password, right, raced := s.judge(r.readings)
	if !right {
		return ErrRefused
	}
	next := s.state
	next.Sequence, next.Last = next.Sequence-1, password

	// Whatever else is wrong, a password that has been revealed is used up (RFC 2243, 4.3).
	var refusal error
	switch {
	case raced:
		refusal = ErrRaced
	case r.init:
		if fresh, err := s.newSequence(r); err == nil {
			next = fresh
		} else {
			refusal = &beep.Error{Code: beep.CodeParameterInvalid, Text: "the new sequence was refused, so the old one stays in use, and this password is used up: " + err.Error()}
		}
	}
	switch advanced, err := s.store.Advance(s.ctx, s.user, s.state, next); {
	case err != nil:
		return fmt.Errorf("%w: %w", err, errStore)
	case !advanced:
		return ErrRefused
	case refusal != nil:
		return refusal
	case s.authzid == s.user:
		return s.authorize(s.user, "")
	}
	return s.authorize(s.user, s.authzid)
}

// judge takes answers one at a time, so that guesses sent together count as they would in turn.
func (s *server) judge(readings []Password) (password Password, right, raced bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range readings {
		if hashed := s.state.Algorithm.hash(p[:]); subtle.ConstantTimeCompare(hashed[:], s.state.Last[:]) == 1 && s.found {
			return p, true, s.race.guessed[s.state]
		}
	}
	if s.race.open > 1 {
		s.race.guessed[s.state] = true
	}
	return Password{}, false, false
}

func (s *server) newSequence(r response) (State, error) {
	fresh, err := r.format.parseState(r.next)
	switch {
	case err != nil:
		return State{}, err
	case fresh.Remaining() == 0:
		return State{}, errShortSequence
	case strings.EqualFold(fresh.Seed, s.state.Seed): // or used passwords might work again (RFC 2289, 8.0)
		return State{}, errors.New("a new sequence needs a new seed")
	}
	return fresh, nil
}
