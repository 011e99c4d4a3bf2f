package auth

import (
	"context"
	"fmt"
)

// RenewToken verifies the new token of a client that logged in with one, and returns the identity that it now has.
func (a *Authenticator) RenewToken(ctx context.Context, earlier Identity, token string) (Identity, error) {
	if a == nil || a.options.Tokens == nil {
		return Identity{}, Denied("this route no longer takes tokens")
	}
	login, err := a.token(token, "")(ctx, nil)
	if err == nil && login.Identity.Name != earlier.Name {
		err = Denied(fmt.Sprintf("the token is for %.80q, and the connection belongs to %.80q", login.Identity.Name, earlier.Name))
	}
	login.Identity.mechanism = earlier.mechanism
	return login.Identity, err
}
