// Package auth decides who a client is. It holds the SASL mechanisms that the gateway
// answers itself and the sources of identity behind them.
package auth

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// Every failure wraps one of these, with a cause that is meant for the log and not for the client.
var (
	ErrDenied        = errors.New("login refused")                 // SASL outcome auth
	ErrUnavailable   = errors.New("identity source unavailable")   // sys-temp
	ErrMisconfigured = errors.New("identity source misconfigured") // sys-perm
)

func denied(cause string) error { return fmt.Errorf("%w: %s", ErrDenied, cause) }

// OptionErrors is the only error of NewLDAP and NewTokens: what is wrong with each
// faulty option, by the name of its field.
type OptionErrors map[string]error

func (e OptionErrors) Error() string {
	var lines []string
	for _, option := range slices.Sorted(maps.Keys(e)) {
		lines = append(lines, option+": "+e[option].Error())
	}
	return strings.Join(lines, "\n")
}

func (e OptionErrors) add(option string, err error) {
	if err != nil {
		e[option] = errors.Join(e[option], err)
	}
}

const (
	// OTP is the mechanism that Options.OneTime answers.
	OTP = "OTP"

	xoauth2      = "XOAUTH2"
	scram256     = "SCRAM-SHA-256"
	scram256Plus = "SCRAM-SHA-256-PLUS"
	scram512     = "SCRAM-SHA-512"
)

// mechanisms are all that the gateway answers itself, best first.
var mechanisms = []string{sasl.External, scram256Plus, scram512, scram256, sasl.Plain, sasl.OAuthBearer, xoauth2, OTP, sasl.Anonymous}

// Peer is what is known of a client before SASL.
type Peer struct {
	Address netip.Addr           // one for all that count as the same source
	TLS     *tls.ConnectionState // nil without TLS
}

func (p Peer) hasCertificate() bool { return p.TLS != nil && len(p.TLS.VerifiedChains) > 0 }

// Directory is a server that checks passwords.
type Directory interface {
	// CheckPassword returns the account's Name as the directory spells it, and its Groups and
	// Expiry if it has any. The password is never empty. It returns soon after ctx ends.
	// An error that wraps none of this package's counts as ErrUnavailable.
	CheckPassword(ctx context.Context, user, password string) (Identity, error)
}

// Options are the identity sources of one route. Each may be left out.
type Options struct {
	Users           *Users
	Directory       Directory
	OneTime         OneTime // needs Directory, whose accounts it opens
	Tokens          *Tokens
	CertificateName tlslayer.NameField // where EXTERNAL finds the name
	Anonymous       bool

	// Mechanisms are offered in this order. The default is those that suit every account.
	Mechanisms []string
	// Cache is how long a verified password is remembered.
	Cache time.Duration
	// DirectoryLogins is how many passwords the Directory checks at once; LDAP's number if zero.
	DirectoryLogins int
	// NeedPassword rules out SCRAM and EXTERNAL, which leave no password to log in to the broker with.
	NeedPassword bool
}

// Authenticator answers SASL for one route. Its sources never change: a reload makes a new one.
type Authenticator struct {
	options     Options
	offered     []string
	logins      logins
	toDirectory lanes
}

// New checks that the sources support the mechanisms.
func New(options Options) (*Authenticator, error) {
	a := &Authenticator{options: options}
	var problems []error
	for _, mechanism := range options.Mechanisms {
		mechanism = strings.ToUpper(mechanism)
		if obstacle := options.obstacle(mechanism); obstacle != "" {
			problems = append(problems, fmt.Errorf("mechanism %q %s", mechanism, obstacle))
		} else if !slices.Contains(a.offered, mechanism) {
			a.offered = append(a.offered, mechanism)
		}
	}
	if len(problems) > 0 {
		return nil, errors.Join(problems...)
	}
	if len(a.offered) == 0 {
		a.offered = slices.DeleteFunc(slices.Clone(mechanisms), func(m string) bool { return !options.offersByDefault(m) })
	}
	if len(a.offered) == 0 {
		return nil, errors.New("no identity source gives a mechanism to offer")
	}
	return a, nil
}

func isSCRAM(mechanism string) bool { return strings.HasPrefix(mechanism, "SCRAM-") }

// obstacle says why a mechanism cannot work, if so.
func (o Options) obstacle(mechanism string) string {
	switch {
	case !slices.Contains(mechanisms, mechanism):
		return "is not one that the gateway verifies; choose from " + strings.Join(mechanisms, ", ")
	case o.NeedPassword && (isSCRAM(mechanism) || mechanism == sasl.External):
		return "leaves no password to pass to the broker; give the gateway a login of its own there"
	case mechanism == sasl.External && o.CertificateName == "":
		return "needs client certificates as an identity source"
	case isSCRAM(mechanism) && o.Users == nil:
		return "needs a users file"
	case mechanism == sasl.Plain && !o.hasPasswords() && o.Tokens == nil:
		return "needs a users file, a directory or a token issuer"
	case (mechanism == sasl.OAuthBearer || mechanism == xoauth2) && o.Tokens == nil:
		return "needs a token issuer"
	case mechanism == OTP && o.OneTime == nil:
		return "needs a SACRED server"
	case mechanism == sasl.Anonymous && !o.Anonymous:
		return "needs anonymous clients to be allowed"
	}
	return ""
}

func (o Options) hasPasswords() bool { return o.Users != nil || o.Directory != nil }

// offersByDefault holds SCRAM back unless every password has a verifier, since some
// clients prefer it whatever the order, and do not fall back. They prefer OTP too.
func (o Options) offersByDefault(mechanism string) bool {
	if mechanism == OTP || o.obstacle(mechanism) != "" {
		return false
	}
	return !isSCRAM(mechanism) || (o.Directory == nil && o.Tokens == nil && o.Users.allHave(verifierKind(mechanism)))
}

// AllMechanisms returns what a peer with TLS and a certificate is offered.
func (a *Authenticator) AllMechanisms() []string { return slices.Clone(a.offered) }

// Mechanisms returns what to offer this peer, best first. That may be nothing.
func (a *Authenticator) Mechanisms(peer Peer) []string {
	return slices.DeleteFunc(a.AllMechanisms(), func(m string) bool { return !a.offers(m, peer) })
}

func (a *Authenticator) offers(mechanism string, peer Peer) bool {
	switch {
	case !slices.Contains(a.offered, mechanism):
		return false
	case mechanism == sasl.External:
		return peer.hasCertificate()
	case mechanism == scram256Plus:
		return channelBinding(peer).IsSupported()
	}
	return true
}

// Recheck tells, without the network, whether a client that an earlier Authenticator admitted
// would still get the same name, and returns the groups that it now has. It does not verify the
// peer's certificate chain, and cannot tell one Directory from another.
func (a *Authenticator) Recheck(identity Identity, peer Peer) (groups []string, err error) {
	if err := a.recheck(identity, peer); err != nil {
		return nil, err
	}
	if identity.Source == SourceUsers {
		identity = a.options.Users.byName[identity.Name].identity
	}
	return identity.Groups, nil
}

func (a *Authenticator) recheck(identity Identity, peer Peer) error {
	o := a.options
	if len(o.Mechanisms) > 0 && identity.mechanism != "" && !slices.Contains(a.offered, identity.mechanism) {
		return denied(identity.mechanism + " is no longer offered")
	}
	if !identity.Expiry.IsZero() && time.Now().After(identity.Expiry) {
		return denied("the credential has expired")
	}
	switch {
	case identity.Source == SourceAnonymous && o.Anonymous:
		return nil
	case identity.Source == SourceUsers && o.Users != nil:
		return o.Users.recheck(identity)
	case identity.Source == SourceDirectory && o.Directory != nil:
		if o.Users.claims(identity.Name) {
			return denied("the name now belongs to the users file")
		}
		return nil
	case identity.Source == SourceToken && o.Tokens != nil:
		if identity.prefix != a.prefix(SourceToken) {
			return denied("the prefix of token names has changed")
		}
		return o.Tokens.recheck(identity.token)
	case identity.Source == SourceCertificate && o.CertificateName != "" && peer.hasCertificate():
		current, err := a.certificateIdentity(peer)
		if err == nil && current.Name != identity.Name {
			return denied("the certificate now gives another name")
		}
		return err
	}
	return denied(fmt.Sprintf("the identity source %q is no longer accepted", identity.Source))
}
