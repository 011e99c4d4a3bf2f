package sacred

import (
	"context"
	"errors"
	"fmt"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
)

func isOTP(e *element) bool { return e.namespace == extensionNamespace && e.name.Local == "OTP" }

// sequence reads an OTP element, and returns its state in the one form that the store compares.
func (p *parser) sequence(e *element) string {
	text := p.trimmed(e)
	if text == "" {
		return ""
	}
	state, err := otp.ParseState(text)
	if err != nil || state.Remaining() == 0 {
		p.fail(refuse(beep.CodeParameterInvalid, fmt.Sprintf(
			`OTP must read like "sha1 499 seed:3712dcb4aa5316c1", with md5 or sha1 and a number from 2 to %d`, otp.MaxSequence)))
	}
	return state.Encode()
}

// checkNewSeed keeps used passwords from working again (RFC 2289 section 8.0).
func (s *session) checkNewSeed(ctx context.Context, next string) error {
	secrets, grant, err := s.server.options.Store.Secrets(ctx, s.active.Load().Identity())
	switch {
	case errors.As(err, new(store.Refusal)), err == nil && grant != s.grant:
		return store.ErrRevoked
	case err != nil || secrets.OTP == "" || next == "":
		return err
	}
	old, oldErr := otp.ParseState(secrets.OTP)
	fresh, err := otp.ParseState(next)
	if old.Seed == fresh.Seed {
		return refuse(beep.CodeParameterInvalid, "a new sequence needs a new seed")
	}
	return errors.Join(oldErr, err)
}

// loginKey finds the login in the context of an OTP exchange, since all of them share one otpStore.
type loginKey struct{}

func byOTP(ctx context.Context, l *login) sasl.Server {
	return l.session.server.otp.NewServer(context.WithValue(ctx, loginKey{}, l), actAsSelf)
}

type otpStore struct{ accounts *store.Store }

func (otpStore) Load(ctx context.Context, user string) (otp.State, bool, error) {
	secrets, err := ctx.Value(loginKey{}).(*login).lookup(ctx, user)
	if secrets.OTP == "" {
		return otp.State{}, false, err
	}
	state, err := otp.ParseState(secrets.OTP)
	return state, err == nil, err
}

// Advance goes by the grant from the challenge, so an account that has since been locked, reset or made again refuses it.
func (s otpStore) Advance(ctx context.Context, _ string, from, to otp.State) (bool, error) {
	l := ctx.Value(loginKey{}).(*login)
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	err := s.accounts.AdvanceOTP(ctx, l.grant, from.Encode(), to.Encode())
	if errors.As(err, new(store.Refusal)) {
		l.missing = err
		return false, nil
	}
	return err == nil, err
}

func otpOutcome(reply *beep.Error) LoginOutcome {
	switch {
	case reply == otp.ErrExhausted || reply == otp.ErrRaced:
		return LoginFailed
	case reply.Code == beep.CodeAuthTemporary:
		return LoginError
	}
	return LoginInvalid
}

// BeginOTP gives the account a new sequence of one-time passwords. Its password stays.
func (c *Client) BeginOTP(ctx context.Context, state otp.State) error {
	return c.enrol(ctx, request{op: opModify}, state.Encode())
}

// EndOTP takes the account's one-time passwords away.
func (c *Client) EndOTP(ctx context.Context) error { return c.enrol(ctx, request{op: opModify}, "") }

// enrol asks first, since another server may answer ok to an extension that it ignores.
func (c *Client) enrol(ctx context.Context, r request, state string) error {
	info, err := c.Info(ctx)
	if err != nil {
		return err
	}
	if !info.OTP {
		return errors.New("the SACRED server does not keep one-time passwords")
	}
	r.otp = &state
	return c.do(ctx, r)
}
