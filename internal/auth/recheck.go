package auth

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

// ErrOtherDirectory is Recheck's answer for a client that may well be admitted if it logs in again.
var ErrOtherDirectory = errors.New("the directory that authenticated this user has been replaced by another")

// Recheck tells, without the network, whether a client that an earlier Authenticator admitted
// would still get the same name, and returns the groups that it now has. It does not verify the
// peer's certificate chain.
func (a *Authenticator) Recheck(identity Identity, peer Peer) (groups []string, err error) {
	o := a.options
	if err := a.checkIssuerPrefixes(identity); err != nil {
		return nil, err
	}
	switch kind := identity.Kind; {
	case len(o.Mechanisms) > 0 && identity.mechanism != "" && !slices.Contains(a.offered, identity.mechanism):
		return nil, Denied(identity.mechanism + " is no longer offered")
	case !identity.Expiry.IsZero() && time.Now().After(identity.Expiry):
		return nil, Denied("the credential has expired")
	case kind == KindAnonymous && o.Anonymous:
		return nil, nil
	case kind == KindUsers && o.Users != nil:
		return o.Users.Recheck(identity)
	case kind == KindDirectory && o.Directory != nil:
		if o.usersOwn(identity.Name) {
			return nil, Denied("the users file now has an account of this name, which takes precedence over the directory")
		}
		return o.Directory.Recheck(identity)
	case kind == KindToken && o.Tokens != nil:
		if identity.prefix != a.prefix(KindToken) && !identity.isOfFurtherIssuer() {
			return nil, Denied("the prefix for the names of users who log in with a token has changed")
		}
		return o.Tokens.Recheck(identity)
	case kind == KindCertificate && o.CertificateName != "" && peer.hasCertificate():
		current, err := a.certificateIdentity(peer)
		if err == nil && current.Name != identity.Name {
			return nil, Denied("the client certificate now maps to a different user name")
		}
		return identity.Groups, err
	}
	return nil, Denied(fmt.Sprintf("the identity source %q is no longer accepted", identity.Kind))
}

// Replicas is what decides whom a directory's name stands for. A Directory embeds it for its Recheck.
type Replicas struct {
	URLs  []string // of the servers
	Scope []string // the settings that choose the accounts and groups on them
}

// Proof returns what to keep with each identity from these servers. It holds no more of the directory.
func (r *Replicas) Proof() Proof { return Replicas{r.URLs, r.Scope} }

// IsProof implements Proof.
func (Replicas) IsProof() {}

// Recheck takes two lists with a server in common for replicas of one directory.
func (r *Replicas) Recheck(identity Identity) (groups []string, err error) {
	earlier, _ := identity.Proof.(Replicas)
	if !slices.Equal(r.Scope, earlier.Scope) || !slices.ContainsFunc(r.URLs, func(url string) bool { return slices.Contains(earlier.URLs, url) }) {
		return identity.Groups, ErrOtherDirectory
	}
	return identity.Groups, nil
}
