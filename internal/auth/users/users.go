// Package users is the identity source whose accounts are in a file, and the editor of that file.
package users

import (
	"context"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"runtime"
	"slices"
	"time"

	"github.com/xdg-go/scram"

	"github.com/amqp-gw/amqp-gw/internal/auth"
)

// hashing is shared by all routes and reloads, so that logins leave half the processors to traffic.
var hashing = auth.NewQueue(max(1, runtime.GOMAXPROCS(0)/2))

// File holds the accounts of a users file. It is an auth.Accounts, and never changes.
type File struct {
	accounts []*account
	byName   map[string]*account
	folded   map[string]bool
	byKind   map[string][]*account // those with each kind of SCRAM verifier
	old      []auth.OldPassword
	decoyKey string
	warnings []string
	blank    bool // it has not even a comment
}

type account struct {
	identity auth.Identity // without a proof
	line     int
	locked   bool
	stored                    // its current password
	old      *stored          // nil outside a rotation
	grace    auth.OldPassword // how long old works
}

// passwords returns the current password, and then any old one.
func (a *account) passwords() []*stored {
	if a.old == nil {
		return []*stored{&a.stored}
	}
	return []*stored{&a.stored, a.old}
}

func (a *account) identityBy(p *stored) auth.Identity {
	identity := a.identity
	identity.Proof = p.proof
	return identity
}

// Account is what may be shown of an account.
type Account struct {
	Name        string       `json:"name"`
	Groups      []string     `json:"groups"`
	Hashes      []string     `json:"hashes"`
	Locked      bool         `json:"locked,omitempty"`
	OldPassword *OldPassword `json:"old_password,omitempty"`
}

// OldPassword is what may be shown of an account's old password.
type OldPassword struct {
	Until time.Time `json:"until,omitzero"`
	Ended bool      `json:"ended"`
}

// Accounts lists the accounts in the file's order.
func (f *File) Accounts() []Account {
	list := make([]Account, 0, len(f.accounts))
	for _, a := range f.accounts {
		shown := Account{Name: a.identity.Name, Groups: append([]string{}, a.identity.Groups...), Locked: a.locked}
		if a.old != nil {
			shown.OldPassword = &OldPassword{a.grace.Until, a.grace.Ended()}
		}
		if a.bcrypt != "" {
			shown.Hashes = []string{"bcrypt"}
		}
		for _, kind := range verifierKinds {
			if _, ok := a.verifiers[kind]; ok {
				shown.Hashes = append(shown.Hashes, kind)
			}
		}
		list = append(list, shown)
	}
	return list
}

// Warnings name what is weak in the file, and the fix.
func (f *File) Warnings() []string { return f.warnings }

// Queue implements auth.Accounts.
func (*File) Queue() *auth.Queue { return hashing }

// Len implements auth.Accounts.
func (f *File) Len() int { return len(f.accounts) }

// Owns implements auth.Accounts.
func (f *File) Owns(name string) bool { return f.folded[auth.FoldName(name)] }

// AllHave implements auth.Accounts.
func (f *File) AllHave(kind string) bool {
	return len(f.accounts) > 0 && len(f.byKind[kind]) == len(f.accounts)
}

// decoy picks the account that an unknown name imitates, so that it costs what real ones cost.
func (f *File) decoy(name string, among []*account) *account {
	choice := auth.NewDigest(f.decoyKey, name)
	return among[binary.BigEndian.Uint64(choice[:])%uint64(len(among))]
}

// CheckPassword implements auth.Accounts.
func (f *File) CheckPassword(_ context.Context, user, password string) (auth.Login, error) {
	if len(f.accounts) == 0 {
		return auth.Login{}, auth.ErrUnknownUser
	}
	a, known := f.byName[user]
	if !known {
		a = f.decoy(user, f.accounts)
	}
	passwords := a.passwords()
	match := slices.IndexFunc(passwords, func(p *stored) bool {
		// A login that is refused anyway tries every password, or its speed would show a right guess.
		return p.matches(password) && known && !a.locked
	})
	switch {
	case !known:
		return auth.Login{}, auth.ErrUnknownUser
	case a.locked:
		return auth.Login{}, errLocked
	case len(password) > maxBcryptBytes && passwords[max(0, match)].bcrypt != "":
		return auth.Login{}, auth.Denied("the password is longer than the 72 bytes that bcrypt reads")
	case match < 0:
		return auth.Login{}, auth.ErrWrongPassword
	}
	identity := a.identityBy(passwords[match])
	if _, err := f.Recheck(identity); err != nil {
		return auth.Login{}, err
	}
	return auth.Login{Identity: identity}, nil
}

// Verifiers implements auth.Accounts.
func (f *File) Verifiers(user, kind string) (verifiers []auth.Verifier, err error) {
	// The look-alike is made for known users too, so that both take as long.
	model := scram.KeyFactors{Salt: string(make([]byte, saltBytes)), Iters: defaultIterations}
	if among := f.byKind[kind]; len(among) > 0 {
		model = f.decoy(user, among).verifiers[kind].KeyFactors
	}
	salt, err := hkdf.Key(sha256.New, []byte(f.decoyKey), nil, kind+" "+user, len(model.Salt))
	if err != nil {
		return nil, err
	}
	noKey := make([]byte, auth.SCRAMHashes[kind]().Size())
	fake := scram.StoredCredentials{KeyFactors: scram.KeyFactors{Salt: string(salt), Iters: model.Iters}, StoredKey: noKey, ServerKey: noKey}
	lookAlike := []auth.Verifier{{StoredCredentials: fake}}

	a, known := f.byName[user]
	if !known {
		return lookAlike, auth.ErrUnknownUser
	}
	for _, p := range a.passwords() {
		if credentials, ok := p.verifiers[kind]; ok {
			verifiers = append(verifiers, auth.Verifier{StoredCredentials: credentials, Identity: a.identityBy(p)})
		}
	}
	switch {
	case verifiers == nil:
		return lookAlike, auth.Denied("the account has no " + kind + " verifier; set its password with amqp-gw user add --scram")
	case a.locked: // It keeps its salt, as a change would show the lock.
		return verifiers, errLocked
	}
	return verifiers, nil
}

var errLocked = auth.Denied("the account is locked")

// Recheck implements auth.Accounts.
func (f *File) Recheck(identity auth.Identity) (groups []string, err error) {
	switch a, known := f.byName[identity.Name]; {
	case !known:
		return nil, auth.Denied("the account was removed")
	case a.locked:
		return nil, errLocked
	case a.admitted(identity):
		return a.identity.Groups, nil
	case a.old == nil || !a.old.admitted(identity):
		return nil, auth.Denied("the password was changed")
	case a.grace.Ended():
		return nil, auth.Denied("the old password ended at " + a.grace.Until.Format(time.RFC3339))
	default:
		return a.identity.Groups, nil
	}
}

// OldPassword implements auth.Accounts.
func (f *File) OldPassword(identity auth.Identity) *auth.OldPassword {
	a := f.byName[identity.Name]
	if a == nil || a.old == nil || a.admitted(identity) || !a.old.admitted(identity) {
		return nil
	}
	return new(a.grace)
}

// OldPasswords implements auth.Accounts.
func (f *File) OldPasswords() []auth.OldPassword { return f.old }
