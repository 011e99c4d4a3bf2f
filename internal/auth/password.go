package auth

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// slowestDenial hides which source refused a name, and how far a directory got with it.
const slowestDenial = 500 * time.Millisecond

func (a *Authenticator) checkPassword(ctx context.Context, peer Peer, user, password string) (Login, error) {
	login, err := a.cache.get(ctx, peer, user, password, func() (Login, error) {
		login, err := a.askSource(ctx, peer, user, password)
		login.old = a.OldPassword(login.Identity) != nil
		return login, err
	})
	if err == nil && login.old { // The cache must not outlive it.
		_, err = a.options.Users.Recheck(login.Identity)
	}
	if err != nil {
		return Login{}, err
	}
	login.User, login.Password = user, password
	return login, nil
}

// Forget drops a login from the cache, as when the broker has refused its credential.
func (a *Authenticator) Forget(login Login) {
	if login.check != nil {
		a.cache.forget(login.check)
	}
}

// Renew checks a cached login's password again, for a credential that may have been rotated.
func (a *Authenticator) Renew(ctx context.Context, peer Peer, login Login) (Login, error) {
	a.Forget(login)
	return a.checkPassword(ctx, peer, login.User, login.Password)
}

// ForgetAccount drops all that is cached about an account that has been changed.
func (a *Authenticator) ForgetAccount(name string) { a.cache.forgetAccount(name) }

// Account returns one spelling for all the names that open the same account.
func (a *Authenticator) Account(user string) string {
	if a.options.Directory == nil {
		return user
	}
	return a.options.Directory.Account(user)
}

func (a *Authenticator) askSource(ctx context.Context, peer Peer, user, password string) (login Login, err error) {
	o := a.options
	if o.Directory == nil {
		return inTurn(ctx, o.Users, hashingOverload, peer, user, password)
	}
	began := time.Now()
	if o.usersOwn(user) {
		login, err = inTurn(ctx, o.Users, hashingOverload, peer, user, password)
	} else if login, err = inTurn(ctx, o.Directory, directoryOverload, peer, user, password); err == nil {
		login, err = a.fromDirectory(login)
	}
	if open := login.OpenCredential; open != nil && err == nil {
		login.OpenCredential = nil // It holds the password, which the cache must not.
		login.Credential, login.CredentialErr = open(ctx)
	}
	switch {
	case errors.Is(err, ErrDenied):
		a.DelayDenial(ctx, began)
	case err != nil && !gaveUp(err) && !errors.Is(err, ErrUnavailable) && !errors.Is(err, ErrMisconfigured):
		err = fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return login, err
}

// DelayDenial returns when a password whose check began at that time would be denied at the earliest.
func (a *Authenticator) DelayDenial(ctx context.Context, began time.Time) {
	if a.options.Directory == nil {
		return
	}
	select {
	case <-time.After(time.Until(began.Add(slowestDenial))):
	case <-ctx.Done():
	}
}

// fromDirectory checks what a directory has said of an account.
func (a *Authenticator) fromDirectory(login Login) (_ Login, err error) {
	if name := login.Identity.Name; a.options.usersOwn(name) {
		err = Denied(fmt.Sprintf("the directory calls this user %q, a name that belongs to the users file", name))
	} else {
		login.Identity, err = a.qualify(login.Identity, KindDirectory)
	}
	if err != nil {
		login.Close()
		return Login{}, err
	}
	return login, nil
}
