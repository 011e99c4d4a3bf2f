package users

import (
	"crypto/hmac"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/xdg-go/scram"
	"golang.org/x/crypto/bcrypt"

	"github.com/amqp-gw/amqp-gw/internal/auth"
)

// maxBcryptBytes is all that bcrypt reads of a password.
const maxBcryptBytes = 72

// stored is one password, as its hashes.
type stored struct {
	fields    []string // as in the file
	bcrypt    string
	verifiers map[string]scram.StoredCredentials
	proof     *passwordHashes // apart, to let the account go while a connection stays
}

// passwordHashes is the proof of a login: a digest of what its password was checked against.
type passwordHashes auth.Digest

func (*passwordHashes) IsProof() {}

// seal gives the password its proof, which is the same whether it is an account's current or its old one.
func (p *stored) seal() {
	slices.Sort(p.fields)
	p.proof = new(passwordHashes(auth.NewDigest(auth.ProcessKey, p.fields...)))
}

// admitted reports whether an identity comes from this password.
func (p *stored) admitted(identity auth.Identity) bool {
	earlier, ok := identity.Proof.(*passwordHashes)
	return ok && *earlier == *p.proof
}

func (p *stored) addHash(field string, first bool) error {
	const fix = "; set the password again with amqp-gw user add, or htpasswd -B"
	p.fields = append(p.fields, field)
	for _, kind := range verifierKinds {
		if text, ok := strings.CutPrefix(field, "{"+kind+"}"); ok {
			if _, twice := p.verifiers[kind]; twice {
				return fmt.Errorf("has two %s verifiers; remove one", kind)
			}
			if p.verifiers == nil {
				p.verifiers = map[string]scram.StoredCredentials{}
			}
			var err error
			p.verifiers[kind], err = parseVerifier(kind, text)
			return err
		}
	}
	switch {
	case bcryptHash.MatchString(field) && p.bcrypt != "":
		return errors.New("has two bcrypt hashes; remove one")
	case bcryptHash.MatchString(field):
		p.bcrypt = field
		return checkCost(bcryptCost(field))
	case !first:
		return errors.New("has a field that is neither a hash nor groups=a,b, locked, old=HASH or old-until=TIME; start a comment with a space and #")
	case strings.HasPrefix(field, "$2"):
		return errors.New("the bcrypt hash is damaged, perhaps by a shell that expanded its $ signs" + fix)
	case strings.HasPrefix(field, "$apr1$"), strings.HasPrefix(field, "$1$"):
		return errors.New("an MD5 hash is too weak" + fix)
	case strings.HasPrefix(field, "{SHA}"), strings.HasPrefix(field, "{SSHA}"), strings.HasPrefix(field, "{SCRAM-SHA-1}"):
		return errors.New("a SHA-1 hash is too weak" + fix)
	case cryptHash.MatchString(field):
		return errors.New("a crypt hash is not accepted" + fix)
	}
	return errors.New("the password is in the clear, or in an unknown form" + fix)
}

func (p *stored) matches(password string) bool {
	if p.bcrypt != "" {
		return bcrypt.CompareHashAndPassword([]byte(p.bcrypt), []byte(password[:min(len(password), maxBcryptBytes)])) == nil
	}
	for _, kind := range verifierKinds {
		if stored, ok := p.verifiers[kind]; ok {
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
