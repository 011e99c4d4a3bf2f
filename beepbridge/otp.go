package beepbridge

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
)

const maxOTPResponse = 1024

// OpenOTP is [Bridge.Open] for a one-time password (RFC 2444), and the only login to a server that speaks BXXP.
//
// It calls respond at most once, with a challenge such as "otp-sha1 498 ke123456 ext", and passes
// the response on. From then on no other server is tried. Respond must return when ctx ends, and
// its error is returned as it is.
func (b *Bridge) OpenOTP(ctx context.Context, user string, respond func(challenge string) (response string, err error)) (*Session, error) {
	if err := checkName(user); err != nil {
		return nil, err
	}
	// The client sets the pace here, so it must hold none of the places that password logins wait for.
	leave, err := b.challenges.Enter(ctx, struct{}{})
	if err != nil {
		return nil, fmt.Errorf("%w: %d other logins are still waiting for a one-time password", ErrUnavailable, b.options.MaxLogins)
	}
	defer leave()
	var client *sacred.Client
	var used *realms
	err = b.reach(ctx, func(ctx context.Context, c *sacred.Client) (keep bool, err error) {
		client = c
		used, err = b.otpRealms(ctx, c)
		return err == nil, err
	})
	if err != nil {
		return nil, err
	}
	if err := b.relayOTP(ctx, client, used, user, respond); err != nil {
		client.Close()
		return nil, err
	}
	return &Session{client: client, owner: b.owner(b.Account(user))}, nil
}

// otpRealms makes a name mean what it does in a password login. OTP names no realm, so
// only a server with a single one leaves no doubt whose account it opens.
func (b *Bridge) otpRealms(ctx context.Context, client *sacred.Client) (*realms, error) {
	info, err := client.Info(ctx)
	if err != nil {
		return nil, err
	}
	used := b.realmsAmong(info.Realms)
	switch only := []string{used.home}; {
	case !slices.Contains(info.Mechanisms, otp.Name):
		return nil, sacred.ErrNoOTP
	case !slices.Equal(info.Realms, only) || !slices.Equal(used.offered, only):
		return nil, fmt.Errorf("%w: OTP needs servers whose only realm is %.100q", sacred.ErrRealm, used.home)
	}
	return used, nil
}

func (b *Bridge) relayOTP(ctx context.Context, client *sacred.Client, used *realms, name string, respond func(string) (string, error)) error {
	var unanswered error
	user, _ := used.split(name)
	err := client.LoginOTP(ctx, user, func(challenge otp.Params) (response string, _ error) {
		if response, unanswered = respond(challenge.Challenge()); unanswered == nil && len(response) > maxOTPResponse {
			unanswered = fmt.Errorf("%w: the response is longer than %d bytes", ErrDenied, maxOTPResponse)
		}
		return response, unanswered
	})
	if err == nil {
		err = b.fixRealms(used)
	}
	switch code := sacred.Code(err); {
	case unanswered != nil:
		return unanswered
	case err == nil:
		return nil
	case mayPass(err) || ctx.Err() != nil:
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	case isVerdict(err), code == beep.CodeAuthInsufficient, code == beep.CodeParameterInvalid, errors.Is(err, beep.ErrUnsupported):
		return fmt.Errorf("%w: %w", ErrDenied, err)
	}
	return fmt.Errorf("%w: %w", ErrMisconfigured, err)
}
