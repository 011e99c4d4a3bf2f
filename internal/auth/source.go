package auth

import (
	"context"
	"crypto/tls"
	"net/netip"
	"time"

	"github.com/xdg-go/scram"
)

// A Source vouches for clients. Each lives in a package beneath this one, and
// plays one of the three roles below. Its errors wrap one of this package's.
type Source interface {
	// Recheck tells a reload, without the network, whether a client that an earlier source in
	// the same role admitted would still be admitted. It returns the groups that the client now has.
	Recheck(identity Identity) (groups []string, err error)
}

// A PasswordSource checks names and passwords.
type PasswordSource interface {
	Source
	// CheckPassword returns the account with its name as the source spells it. The password is
	// never empty. It returns soon after ctx ends.
	CheckPassword(ctx context.Context, user, password string) (Login, error)
	// Queue returns where clients wait for CheckPassword. It bounds the calls that run at once.
	Queue() *Queue
}

// Accounts is the role of a source that the gateway holds itself. Its names are decided by it alone.
type Accounts interface {
	PasswordSource
	// Len returns how many accounts there are.
	Len() int
	// Owns reports whether a name is an account's, in any spelling.
	Owns(name string) bool
	// AllHave reports whether every account has a verifier for a SCRAM mechanism.
	AllHave(mechanism string) bool
	// Verifiers returns a user's SCRAM verifiers, one for each password, all with the same salt and count. With
	// an error it returns a look-alike that is the same every time, so that the refusal can wait for the client's proof.
	Verifiers(user, mechanism string) ([]Verifier, error)
	// OldPassword returns the old password that an identity comes from, or nil.
	OldPassword(identity Identity) *OldPassword
	// OldPasswords returns those of all accounts, ended or not. The caller must not modify them.
	OldPasswords() []OldPassword
}

// A Verifier checks a SCRAM proof, and holds the identity that this gives.
type Verifier struct {
	scram.StoredCredentials
	Identity Identity
}

// Directory is the role of a server that checks the passwords of all other names.
type Directory interface {
	PasswordSource
	// Account returns one spelling for all the names that open the same account.
	Account(user string) string
}

// An OTPDirectory also checks one-time passwords.
type OTPDirectory interface {
	Directory
	// CheckOTP calls challenge at most once, and returns its error unchanged.
	CheckOTP(ctx context.Context, from netip.Addr, user string, challenge Challenger) (Login, error)
}

// Issuer is the role of a source that verifies bearer tokens.
type Issuer interface {
	Source
	CheckToken(ctx context.Context, token string) (Identity, error)
}

// A Challenger sends the client a SASL challenge and returns its response.
type Challenger func(challenge []byte) (response []byte, err error)

// Login is the result of a successful login. Only Identity is always set.
type Login struct {
	Identity Identity
	// Credential is the account's own login for the broker, where the source keeps one.
	// CredentialErr says why it could not be had, although the client proved who it is.
	Credential    *Credential
	CredentialErr error
	// OpenCredential, if set, gives the two fields above. The Authenticator calls it once the login has left
	// the source's queue, since the account's owner chooses how long it takes.
	OpenCredential func(context.Context) (*Credential, error)
	// Session is a live connection to the source, which the caller must use or close.
	// A login that holds one is never cached or shared.
	Session Session

	// The source sets the fields above, and the Authenticator those below.

	User, Password string    // the verified password or token, if the client sent one
	AdditionalData []byte    // for the SASL outcome
	Checked        time.Time // when the source checked the password, which a cached login has behind it
	old            bool      // it came with an account's old password
	check          *check    // its place in the cache
}

// Credential is a login for a broker: a name and password, or else a certificate.
type Credential struct {
	User, Password string
	Certificate    *tls.Certificate
	Expiry         time.Time // zero if there is none
}

// Session is a client's own connection to its source. Only the backend that goes with the source can use it.
type Session interface{ Close() }

// Close releases the session, if there is one.
func (l Login) Close() {
	if l.Session != nil {
		l.Session.Close()
	}
}
