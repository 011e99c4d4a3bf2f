package auth

import (
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// Kind says what vouched for an Identity.
type Kind string

// The kinds of identity.
const (
	KindUsers       Kind = "users"
	KindDirectory   Kind = "directory"
	KindCertificate Kind = "certificate"
	KindToken       Kind = "token"
	KindAnonymous   Kind = "anonymous"
	KindBroker      Kind = "broker" // the broker checked the login, and no Authenticator did
)

const (
	certificatePrefix = "cert:"
	tokenPrefix       = "jwt:"
	anonymousName     = "anonymous:"

	maxNameBytes = 1024
)

// Identity is who a client turned out to be.
type Identity struct {
	Name   string
	Kind   Kind
	Groups []string  // shared between logins: do not modify
	Expiry time.Time // zero if there is none
	Proof  Proof

	mechanism string
	prefix    string // of Name and of each group
}

// Proof is what a source keeps of a login for its Recheck. It holds no password or token.
type Proof interface{ IsProof() }

// Anonymous is the identity of a client that proved nothing, with or without SASL.
func Anonymous() Identity { return Identity{Name: anonymousName, Kind: KindAnonymous} }

// prefix keeps a source's names apart from those of the route's other sources.
func (a *Authenticator) prefix(kind Kind) string {
	o := a.options
	switch {
	case kind == KindCertificate && (o.hasPasswords() || o.Tokens != nil):
		return certificatePrefix
	case kind == KindToken && (o.hasPasswords() || o.CertificateName != ""):
		return tokenPrefix
	}
	return ""
}

// qualify checks what a source has said and adds the source's prefix, unless it has one.
func (a *Authenticator) qualify(identity Identity, kind Kind) (_ Identity, err error) {
	if identity.isOfFurtherIssuer() {
		return identity, nil
	}
	if identity, err = withPrefix(identity, kind, a.prefix(kind)); err != nil {
		return Identity{}, err
	}
	return identity, a.checkIssuerPrefixes(identity)
}

// withPrefix refuses the login over a bad group, since dropping it could lift a rule that denies.
func withPrefix(identity Identity, kind Kind, prefix string) (Identity, error) {
	identity.Kind, identity.prefix = kind, prefix
	if err := CheckName(identity.Name); err != nil {
		return Identity{}, fmt.Errorf("%w: the %s's name %.80q %w", ErrDenied, kind, identity.Name, err)
	}
	var groups []string
	for _, group := range identity.Groups {
		if err := CheckName(group); err != nil {
			return Identity{}, fmt.Errorf("%w: the %s's group %.80q %w", ErrDenied, kind, group, err)
		}
		groups = append(groups, identity.prefix+group)
	}
	identity.Name, identity.Groups = identity.prefix+identity.Name, groups
	return identity, nil
}

// bareName is the name as its source gave it.
func (i Identity) bareName() string { return strings.TrimPrefix(i.Name, i.prefix) }

// CheckName refuses a name or group that no source may yield. Its error is the rest of a sentence that starts with the name.
func CheckName(name string) error {
	if len(name) > maxNameBytes {
		return fmt.Errorf("is longer than %d bytes", maxNameBytes)
	}
	if !utf8.ValidString(name) {
		return errors.New("is not UTF-8")
	}
	if strings.ContainsFunc(name, func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp) }) {
		return errors.New("holds a control character")
	}
	folded := FoldName(name)
	if folded == "" {
		return errors.New("is empty")
	}
	for _, prefix := range []string{certificatePrefix, tokenPrefix, anonymousName} {
		if strings.HasPrefix(folded, prefix) {
			return fmt.Errorf("starts with the reserved prefix %q", prefix)
		}
	}
	return nil
}

// FoldName gives one result for the spellings that a directory may take for one name: they differ
// in case, width, invisible characters or runs of spaces (RFC 4518).
func FoldName(name string) string {
	visible := strings.Map(func(r rune) rune {
		if r >= utf8.RuneSelf && unicode.In(r, unicode.Cf, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point) {
			return -1
		}
		return r
	}, name)
	folded := norm.NFKC.String(cases.Fold().String(norm.NFKC.String(visible)))
	return strings.Join(strings.Fields(folded), " ")
}

func (a *Authenticator) certificateIdentity(peer Peer) (Identity, error) {
	certificate := peer.TLS.VerifiedChains[0][0]
	name, err := a.options.CertificateName.Of(certificate)
	if err != nil {
		return Identity{}, fmt.Errorf("%w: %w", ErrDenied, err)
	}
	return a.qualify(Identity{Name: name, Groups: certificate.Subject.OrganizationalUnit, Expiry: certificate.NotAfter}, KindCertificate)
}
