// Package users is the identity source whose accounts are in a file, and the editor of that file.
package users

import (
	"context"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"runtime"

	"github.com/xdg-go/scram"
	"golang.org/x/crypto/bcrypt"

	"github.com/amqp-gw/amqp-gw/internal/auth"
)

// maxBcryptBytes is all that bcrypt reads of a password.
const maxBcryptBytes = 72

// hashing is shared by all routes and reloads, so that logins leave half the processors to traffic.
var hashing = auth.NewQueue(max(1, runtime.GOMAXPROCS(0)/2))

// File holds the accounts of a users file. It is an auth.Accounts, and never changes.
type File struct {
	accounts []*account
	byName   map[string]*account
	folded   map[string]bool
	byKind   map[string][]*account // those with each kind of SCRAM verifier
	decoyKey string
	warnings []string
}

type account struct {
	identity  auth.Identity
	hashes    passwordHashes
	line      int
	bcrypt    string
	verifiers map[string]scram.StoredCredentials
}

// passwordHashes is the proof of a login: a digest of what its password was checked against.
type passwordHashes auth.Digest

func (*passwordHashes) IsProof() {}

// Account is what may be shown of an account.
type Account struct {
	Name   string   `json:"name"`
	Groups []string `json:"groups"`
	Hashes []string `json:"hashes"`
}

// Accounts lists the accounts in the file's order.
func (f *File) Accounts() []Account {
	list := make([]Account, 0, len(f.accounts))
	for _, a := range f.accounts {
		shown := Account{Name: a.identity.Name, Groups: append([]string{}, a.identity.Groups...)}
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
	matches := a.matches(password)
	switch {
	case !known:
		return auth.Login{}, auth.ErrUnknownUser
	case a.bcrypt != "" && len(password) > maxBcryptBytes:
		return auth.Login{}, auth.Denied("the password is longer than the 72 bytes that bcrypt reads")
	case !matches:
		return auth.Login{}, auth.ErrWrongPassword
	}
	return auth.Login{Identity: a.identity}, nil
}

func (a *account) matches(password string) bool {
	if a.bcrypt != "" {
		return bcrypt.CompareHashAndPassword([]byte(a.bcrypt), []byte(password[:min(len(password), maxBcryptBytes)])) == nil
	}
	for _, kind := range verifierKinds {
		if stored, ok := a.verifiers[kind]; ok {
			derived, err := deriveVerifier(kind, password, stored.KeyFactors)
			return err == nil && hmac.Equal(derived.StoredKey, stored.StoredKey)
		}
	}
	return false
}

func deriveVerifier(kind, password string, factors scram.KeyFactors) (scram.StoredCredentials, error) {
	client, err := auth.SCRAMHashes[kind].NewClient("user", password, "")
	if err != nil {
		return scram.StoredCredentials{}, err
	}
	return client.GetStoredCredentialsWithError(factors)
}

// Verifier implements auth.Accounts.
func (f *File) Verifier(user, kind string) (scram.StoredCredentials, auth.Identity, error) {
	// The look-alike is made for known users too, so that both take as long.
	model := scram.KeyFactors{Salt: string(make([]byte, saltBytes)), Iters: defaultIterations}
	if among := f.byKind[kind]; len(among) > 0 {
		model = f.decoy(user, among).verifiers[kind].KeyFactors
	}
	salt, err := hkdf.Key(sha256.New, []byte(f.decoyKey), nil, kind+" "+user, len(model.Salt))
	if err != nil {
		return scram.StoredCredentials{}, auth.Identity{}, err
	}
	noKey := make([]byte, auth.SCRAMHashes[kind]().Size())
	fake := scram.StoredCredentials{KeyFactors: scram.KeyFactors{Salt: string(salt), Iters: model.Iters}, StoredKey: noKey, ServerKey: noKey}

	a, known := f.byName[user]
	if !known {
		return fake, auth.Identity{}, auth.ErrUnknownUser
	}
	if stored, ok := a.verifiers[kind]; ok {
		return stored, a.identity, nil
	}
	return fake, auth.Identity{}, auth.Denied("the account has no " + kind + " verifier; set its password with amqp-gw user add --scram")
}

// Recheck implements auth.Accounts.
func (f *File) Recheck(identity auth.Identity) (groups []string, err error) {
	a, known := f.byName[identity.Name]
	if !known {
		return nil, auth.Denied("the account was removed")
	}
	if earlier, ok := identity.Proof.(*passwordHashes); !ok || *earlier != a.hashes {
		return nil, auth.Denied("the password was changed")
	}
	return a.identity.Groups, nil
}
