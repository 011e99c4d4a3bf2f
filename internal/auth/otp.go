package auth

import (
	"context"
	"strings"
)

// OneTime carries the rest of an OTP exchange between the client and the directory, and returns
// what Directory.CheckPassword would. Its errors end the exchange unchanged.
//
// If refusal is not nil, it shows the client the challenge all the same, and returns refusal in
// place of passing the answer on.
type OneTime func(ctx context.Context, user string, refusal error) (Identity, error)

// otp reads the first message of RFC 2444. Nothing of such a login is remembered or shared.
func (e *exchange) otp(response []byte) ([]byte, error) {
	authzid, user, ok := strings.Cut(string(response), "\x00")
	switch {
	case !ok:
		return nil, denied("malformed first OTP message")
	case authzid != "" && authzid != user:
		return nil, errAuthzid
	}
	if err := checkClaimed(user); err != nil {
		return nil, err
	}
	if err := e.gate(user); err != nil {
		return nil, err
	}
	a := e.authenticator
	var refusal error
	if a.options.Users.claims(user) { // a missing challenge would tell who is in the file
		refusal = denied("the name belongs to the users file, which has no one-time passwords")
	}
	identity, err := a.options.OneTime(e.ctx, user, refusal)
	if err != nil {
		return nil, err
	}
	if identity, err = a.fromDirectory(identity, nil); err != nil {
		return nil, err
	}
	return nil, e.admit(identity, "")
}
