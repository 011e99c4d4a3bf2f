package auth

import (
	"context"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"runtime"

	"github.com/xdg-go/scram"
	"golang.org/x/crypto/bcrypt"
)

// maxBcryptBytes is all that bcrypt reads of a password.
const maxBcryptBytes = 72

var (
	errUnknownUser   = denied("unknown user")
	errWrongPassword = denied("wrong password")

	// hashing is shared by all routes and reloads, so that logins leave half the processors to traffic.
	hashing   = make(chan struct{}, max(1, runtime.GOMAXPROCS(0)/2))
	toHashing lanes
)

// Users are the accounts of a users file.
type Users struct {
	accounts []*account
	byName   map[string]*account
	folded   map[string]bool
	byKind   map[string][]*account // those with each kind of SCRAM verifier
	decoyKey string
	warnings []string
}

type account struct {
	identity  Identity
	line      int
	bcrypt    string
	verifiers map[string]scram.StoredCredentials
}

// Account is what may be shown of an account.
type Account struct {
	Name   string   `json:"name"`
	Groups []string `json:"groups"`
	Hashes []string `json:"hashes"`
}

// Accounts lists the accounts in the file's order.
func (u *Users) Accounts() []Account {
	list := make([]Account, 0, len(u.accounts))
	for _, a := range u.accounts {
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
func (u *Users) Warnings() []string { return u.warnings }

// claims reports whether a name is an account's, in any spelling. Nil Users claim none.
func (u *Users) claims(name string) bool { return u != nil && u.folded[FoldName(name)] }

func (u *Users) allHave(kind string) bool {
	return len(u.accounts) > 0 && len(u.byKind[kind]) == len(u.accounts)
}

// decoy picks the account that an unknown name imitates, so that it costs what real ones cost.
func (u *Users) decoy(name string, among []*account) *account {
	choice := keyedDigest(u.decoyKey, name)
	return among[binary.BigEndian.Uint64(choice[:])%uint64(len(among))]
}

func (u *Users) check(ctx context.Context, user, password string) (Identity, error) {
	if len(u.accounts) == 0 {
		return Identity{}, errUnknownUser
	}
	a, known := u.byName[user]
	if !known {
		a = u.decoy(user, u.accounts)
	}
	select {
	case hashing <- struct{}{}:
		defer func() { <-hashing }()
	case <-ctx.Done():
		return Identity{}, fmt.Errorf("%w: too many passwords are being checked at once: %w", ErrUnavailable, ctx.Err())
	}
	matches := a.matches(password)
	switch {
	case !known:
		return Identity{}, errUnknownUser
	case a.bcrypt != "" && len(password) > maxBcryptBytes:
		return Identity{}, denied("the password is longer than the 72 bytes that bcrypt reads")
	case !matches:
		return Identity{}, errWrongPassword
	}
	return a.identity, nil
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
	client, err := scramHashes[kind].NewClient("user", password, "")
	if err != nil {
		return scram.StoredCredentials{}, err
	}
	return client.GetStoredCredentialsWithError(factors)
}

// verifier returns a user's SCRAM verifier. If there is none, it returns a look-alike that is
// the same every time, and the refusal to give once the client has sent its proof.
func (u *Users) verifier(user, kind string) (_ scram.StoredCredentials, refusal error) {
	// The look-alike is made for known users too, so that both take as long.
	model := scram.KeyFactors{Salt: string(make([]byte, saltBytes)), Iters: defaultIterations}
	if among := u.byKind[kind]; len(among) > 0 {
		model = u.decoy(user, among).verifiers[kind].KeyFactors
	}
	salt, err := hkdf.Key(sha256.New, []byte(u.decoyKey), nil, kind+" "+user, len(model.Salt))
	if err != nil {
		return scram.StoredCredentials{}, err
	}
	noKey := make([]byte, scramHashes[kind]().Size())
	fake := scram.StoredCredentials{KeyFactors: scram.KeyFactors{Salt: string(salt), Iters: model.Iters}, StoredKey: noKey, ServerKey: noKey}

	a, known := u.byName[user]
	if !known {
		return fake, errUnknownUser
	}
	if stored, ok := a.verifiers[kind]; ok {
		return stored, nil
	}
	return fake, denied("the account has no " + kind + " verifier; set its password with amqp-gw user add --scram")
}

func (u *Users) recheck(identity Identity) error {
	a, known := u.byName[identity.Name]
	switch {
	case !known:
		return denied("the account was removed")
	case a.identity.password != identity.password:
		return denied("the password was changed")
	}
	return nil
}
