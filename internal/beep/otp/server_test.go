package otp

import (
	"context"
	"errors"
	"net"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/beep"
)

// A memory is a store whose only user is tim.
type memory struct {
	mu                  sync.Mutex
	state               State
	loadErr, advanceErr error
}

func (m *memory) Load(_ context.Context, user string) (State, bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state, user == "tim", m.loadErr
}

func (m *memory) Advance(_ context.Context, _ string, from, to State) (bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.state != from || m.advanceErr != nil {
		return false, m.advanceErr
	}
	m.state = to
	return true, nil
}

func enrol(t *testing.T, algorithm Algorithm, sequence int) (*Authenticator, *memory) {
	state, err := NewState(Params{algorithm, sequence, "ke1234"}, phrase)
	if err != nil {
		t.Fatal(err)
	}
	store := &memory{state: state}
	return NewAuthenticator(store, []byte("secret")), store
}

func allow(_, _ string) error { return nil }

// ask opens an exchange, and returns its challenge and the way to answer it.
func ask(ctx context.Context, t *testing.T, a *Authenticator, user string) (challenge string, answer func(string) error) {
	t.Helper()
	s := a.NewServer(ctx, allow)
	b, done, err := s.Next([]byte("\x00" + user))
	if done || err != nil {
		t.Fatal(done, err)
	}
	return string(b), func(response string) error {
		_, done, err := s.Next([]byte(response))
		if done != (err == nil) {
			t.Errorf("done is %v with error %v", done, err)
		}
		return err
	}
}

func try(t *testing.T, a *Authenticator, response string) error {
	t.Helper()
	_, answer := ask(t.Context(), t, a, "tim")
	return answer(response)
}

func code(err error) int {
	if e, ok := errors.AsType[*beep.Error](err); ok {
		return e.Code
	}
	return 0
}

const right = "hex:5bf075d9959d036f" // for otp-md5 499 ke1234

// The first four are RFC 2444's examples. Its SHA-1 value, c90fc02cc488df5e, is folded big-endian
// against RFC 2289; the one here is what tcllib computes.
func TestResponsesWorkOnce(t *testing.T) {
	fresh, _ := ParseState("md5 499 ke1235:3712dcb4aa5316c1")
	for _, c := range []struct {
		algorithm      Algorithm
		response, next string
	}{
		{MD5, right, "md5 498 ke1234"},
		{MD5, "word:BOND FOGY DRAB NE RISE MART", "md5 498 ke1234"},
		{SHA1, "hex:1ef48366d04873e0", "sha1 498 ke1234"},
		{MD5, "init-hex:5bf075d9959d036f:md5 499 ke1235:3712dcb4aa5316c1", "md5 498 ke1235"},
		{MD5, Words.InitResponse(compute(t, Params{MD5, 499, "ke1234"}, phrase), fresh), "md5 498 ke1235"},
		{MD5, " WORD: bond\tfogy  drab ne rise mart\r\n", "md5 498 ke1234"},
		{MD5, "Hex:5B F0 7 5D9 959d036f ", "md5 498 ke1234"},
		{MD5, "bond fogy drab ne rise mart", "md5 498 ke1234"},
		{MD5, "5bf0 75d9 959d 036f", "md5 498 ke1234"},
	} {
		a, _ := enrol(t, c.algorithm, 500)
		if err := try(t, a, c.response); err != nil {
			t.Errorf("%q: %v", c.response, err)
		}
		if err := try(t, a, c.response); !errors.Is(err, ErrRefused) {
			t.Errorf("%q again: %v", c.response, err)
		}
		challenge, answer := ask(t.Context(), t, a, "tim")
		next, err := NewClient("tim", "", Passphrase(phrase)).Next([]byte(challenge))
		if err = errors.Join(err, answer(string(next))); err != nil || challenge != "otp-"+c.next+" ext" {
			t.Errorf("after %q: %q, %v", c.response, challenge, err)
		}
		if answer(string(next)) == nil || len(a.races) != 0 {
			t.Error("the exchange outlived its answer")
		}
	}
}

func TestResponseThatReadsBothWays(t *testing.T) {
	const ambiguous = "ABE ACE ADA ADD BAD A"
	for _, f := range []Format{Hex, Words} {
		p, err := f.parse(ambiguous)
		store := &memory{state: State{Params{MD5, 9, "a"}, MD5.hash(p[:])}}
		if err = errors.Join(err, try(t, NewAuthenticator(store, nil), ambiguous)); err != nil {
			t.Errorf("as %s: %v", f, err)
		}
	}
}

func TestBadResponsesChangeNothing(t *testing.T) {
	a, store := enrol(t, MD5, 500)
	before := store.state
	for _, response := range []string{
		"", "hex:", "hex:5bf075d9959d036e", right + "0", right + ":x", "foo:5bf075d9959d036f", "word:5bf075d9959d036f",
		"word:BOND FOGY DRAB NE RISE XYZZY", right + strings.Repeat(" ", maxResponse), Hex.Response(before.Last),
		"init-hex:5bf075d9959d036e:md5 499 ke1235:3712dcb4aa5316c1",
	} {
		if err := try(t, a, response); code(err) != beep.CodeAuthFailed || store.state != before || strings.Contains(err.Error(), "5bf0") {
			t.Errorf("%.40q: %v", response, err)
		}
	}
	for _, identities := range []string{"", "tim", "\x00", "\x00tim\x00", "\x00\xff", "\x00" + strings.Repeat("x", 256)} {
		if _, _, err := a.NewServer(t.Context(), allow).Next([]byte(identities)); code(err) != beep.CodeAuthFailed {
			t.Errorf("%.40q: %v", identities, err)
		}
	}
}

func TestFailedInitUsesUpThePassword(t *testing.T) {
	for _, next := range []string{"", ":md4 499 a:3712dcb4aa5316c1", ":md5 1 a:3712dcb4aa5316c1", ":md5 499 KE1234:3712dcb4aa5316c1", ":md5 499 a:37"} {
		a, store := enrol(t, MD5, 500)
		if err := try(t, a, "init-"+right+next); code(err) != beep.CodeParameterInvalid || store.state.Encode() != "md5 499 ke1234:5bf075d9959d036f" {
			t.Errorf("%q: %v, state %s", next, err, store.state.Encode())
		}
	}
}

func TestRacingLoginsHaveOneWinner(t *testing.T) {
	first, store := enrol(t, MD5, 500)
	var answers []func(string) error
	for _, a := range []*Authenticator{first, NewAuthenticator(store, nil)} {
		for range 10 {
			_, answer := ask(t.Context(), t, a, "tim")
			answers = append(answers, answer)
		}
	}
	var (
		wg      sync.WaitGroup
		winners atomic.Int32
	)
	for _, answer := range answers {
		wg.Go(func() {
			if answer(right) == nil {
				winners.Add(1)
			}
		})
	}
	if wg.Wait(); winners.Load() != 1 {
		t.Fatalf("%d winners", winners.Load())
	}
}

func TestRaceAttack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := enrol(t, MD5, 500)
		ctx, abandon := context.WithCancel(t.Context())
		ask(ctx, t, a, "tim") // the user, still typing
		if err := try(t, a, "hex:5bf075d9959d0300"); !errors.Is(err, ErrRefused) {
			t.Fatal(err)
		}
		if err := try(t, a, right); !errors.Is(err, ErrRaced) {
			t.Fatalf("the second guess: %v", err)
		}
		if err := try(t, a, Hex.Response(compute(t, Params{MD5, 498, "ke1234"}, phrase))); err != nil {
			t.Fatalf("the next password: %v", err)
		}
		abandon()
		if synctest.Wait(); len(a.races) != 0 {
			t.Fatal("an abandoned exchange is still counted")
		}
	})
}

func TestUnknownUser(t *testing.T) {
	a, store := enrol(t, MD5, 500)
	challenge, answer := ask(t.Context(), t, a, "nobody")
	restarted, _ := ask(t.Context(), t, NewAuthenticator(store, []byte("secret")), "nobody")
	otherSecret, _ := ask(t.Context(), t, NewAuthenticator(store, []byte("other")), "nobody")
	otherUser, _ := ask(t.Context(), t, a, "no one")
	if challenge != restarted || challenge == otherSecret || challenge == otherUser {
		t.Error(challenge, restarted, otherSecret, otherUser)
	}
	shape := regexp.MustCompile(`^otp-(sha1|md5) 4\d\d [a-z]{2}\d{6} ext$`)
	if !shape.MatchString(challenge) || !shape.MatchString(NewParams().Challenge()) {
		t.Error(challenge, NewParams().Challenge())
	}
	if err := answer(right); !errors.Is(err, ErrRefused) {
		t.Error(err)
	}
}

func TestStoreFailuresRefuse(t *testing.T) {
	a, store := enrol(t, MD5, 500)
	store.advanceErr = errors.New("disk full")
	if err := try(t, a, right); code(err) != beep.CodeAuthTemporary || !errors.Is(err, store.advanceErr) {
		t.Error(err)
	}
	store.loadErr = &beep.Error{Code: beep.CodeNotAuthorized}
	if _, _, err := a.NewServer(t.Context(), allow).Next([]byte("\x00tim")); code(err) != beep.CodeNotAuthorized {
		t.Error(err)
	}
}

func TestClientAnswersOneChallenge(t *testing.T) {
	c := NewClient("tim", "", Passphrase(phrase))
	if response, err := c.Next([]byte("otp-md5 499 ke1234 ext")); err != nil || string(response) != right {
		t.Fatalf("%s, %v", response, err)
	}
	if _, err := c.Next([]byte("otp-md5 498 ke1234 ext")); err == nil {
		t.Fatal("a second password was given")
	}
}

func TestAsAProfile(t *testing.T) {
	for _, d := range []beep.Dialect{beep.BEEP, beep.BXXP} {
		a, _ := enrol(t, SHA1, 3)
		var authorized string
		listener := beep.Config{Dialect: d, Mechanisms: []beep.Mechanism{{
			Name: Name, Cleartext: true,
			New: func(ctx context.Context, _ *beep.Login) sasl.Server {
				return a.NewServer(ctx, func(user, authzid string) error {
					authorized = user + "/" + authzid
					return nil
				})
			},
		}}}
		for _, c := range []struct {
			authzid, passphrase, authorized string
			code                            int
		}{
			{"", "not the pass phrase", "", beep.CodeAuthFailed}, {"tim", phrase, "tim/", 0},
			{"admin", phrase, "tim/admin", 0}, {"", phrase, "", beep.CodeAuthInsufficient},
		} {
			authorized = ""
			near, far := net.Pipe()
			served := make(chan error)
			go func() { served <- beep.Serve(t.Context(), far, listener) }()
			s, err := beep.Initiate(t.Context(), near, beep.Config{})
			if err != nil {
				t.Fatal(err)
			}
			err = s.Authenticate(t.Context(), NewClient("tim", c.authzid, Passphrase(c.passphrase)))
			if ended := errors.Join(s.Release(t.Context()), <-served); ended != nil || code(err) != c.code || authorized != c.authorized {
				t.Errorf("%s, %+v: %v, %v, authorized %q", d, c, err, ended, authorized)
			}
		}
	}
}

// Every password of the sequence follows from number 0 (RFC 2243, 4.3).
func TestClientNeverGivesPasswordZero(t *testing.T) {
	if response, err := NewClient("tim", "", Passphrase(phrase)).Next([]byte("otp-md5 0 ke1234 ext")); err == nil {
		t.Fatalf("gave %s", response)
	}
}
