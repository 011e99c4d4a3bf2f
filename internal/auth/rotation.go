package auth

import "time"

// An OldPassword works beside an account's new one for a while.
type OldPassword struct {
	Until time.Time // zero if it works until the operator ends it
}

// Ended reports whether its time is over.
func (o OldPassword) Ended() bool { return !o.Until.IsZero() && !time.Now().Before(o.Until) }

// OldPassword returns the old password that a client logged in with, or nil if it used none.
func (a *Authenticator) OldPassword(identity Identity) *OldPassword {
	if identity.Kind != KindUsers || a.options.Users == nil {
		return nil
	}
	return a.options.Users.OldPassword(identity)
}

// OldPasswords returns those of all accounts.
func (a *Authenticator) OldPasswords() []OldPassword {
	if a.options.Users == nil {
		return nil
	}
	return a.options.Users.OldPasswords()
}
