package auth

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/emersion/go-sasl"
)

// An Attempt is a login whose first response has been read, and nothing checked yet.
type Attempt struct {
	// User is the name that the client claims. Tokens and certificates claim none.
	User      string
	mechanism string
	verify    verifier
}

type verifier func(ctx context.Context, challenge Challenger) (Login, error)

// Begin reads a client's first response. It costs little, so that the caller can apply
// its back-off to the claimed name before it calls Verify.
func (a *Authenticator) Begin(mechanism string, peer Peer, response []byte) (attempt Attempt, err error) {
	if !a.offers(mechanism, peer) {
		return Attempt{}, Denied(fmt.Sprintf("mechanism %.40q was not offered", mechanism))
	}
	attempt.mechanism = mechanism
	switch mechanism {
	case sasl.Plain:
		attempt.User, attempt.verify, err = a.plain(peer, response)
	case SCRAM256, scram256Plus, SCRAM512:
		attempt.User, attempt.verify, err = a.scram(mechanism, peer, response)
	case OTP:
		attempt.User, attempt.verify, err = a.otp(peer, response)
	case sasl.OAuthBearer, xoauth2:
		attempt.verify, err = a.bearer(mechanism, response)
	case sasl.External:
		attempt.verify = func(context.Context, Challenger) (Login, error) {
			identity, err := a.certificateIdentity(peer)
			return Login{Identity: identity}, cmp.Or(err, checkAuthzid(identity, string(response)))
		}
	case sasl.Anonymous:
		attempt.verify = func(context.Context, Challenger) (Login, error) { return Login{Identity: Anonymous()}, nil }
	}
	return attempt, err
}

// Verify runs the rest of the mechanism, and returns soon after ctx ends. An error of challenge comes back unchanged.
func (a Attempt) Verify(ctx context.Context, challenge Challenger) (Login, error) {
	login, err := a.verify(ctx, challenge)
	if err != nil {
		return Login{}, err
	}
	login.Identity.mechanism = a.mechanism
	return login, nil
}

var errAuthzid = Denied("the SASL authorization identity is not the user's own name; have the client leave it empty")

func checkAuthzid(identity Identity, authzid string) error {
	if authzid != "" && authzid != identity.Name && authzid != identity.bareName() {
		return errAuthzid
	}
	return nil
}

func (a *Authenticator) plain(peer Peer, response []byte) (user string, _ verifier, err error) {
	user, password, err := splitPlain(response)
	if err != nil {
		return "", nil, err
	}
	// A token is never tried as a password, which would show it to the directory.
	if o := a.options; o.Tokens != nil && (!o.hasPasswords() || LooksLikeToken(password)) {
		return "", a.token(password, ""), nil
	}
	if err := checkClaimed(user); err != nil {
		return "", nil, err
	}
	return user, func(ctx context.Context, _ Challenger) (Login, error) {
		return a.checkPassword(ctx, peer, user, password)
	}, nil
}

// otp reads the first message of RFC 2444. Nothing of such a login is cached or shared.
func (a *Authenticator) otp(peer Peer, response []byte) (user string, _ verifier, err error) {
	authzid, user, ok := strings.Cut(string(response), "\x00")
	switch {
	case !ok:
		return "", nil, Denied("malformed first OTP message")
	case authzid != "" && authzid != user:
		return "", nil, errAuthzid
	}
	if err := checkClaimed(user); err != nil {
		return "", nil, err
	}
	return user, func(ctx context.Context, challenge Challenger) (Login, error) {
		login, err := a.options.Directory.(OTPDirectory).CheckOTP(ctx, peer.Address, user, func(data []byte) ([]byte, error) {
			// The client is challenged all the same, or it could tell who is in the file.
			response, err := challenge(data)
			if err == nil && a.options.usersOwn(user) {
				return nil, Denied("the name belongs to the users file, which has no one-time passwords")
			}
			return response, err
		})
		if err != nil {
			return Login{}, err
		}
		return a.fromDirectory(login)
	}, nil
}
