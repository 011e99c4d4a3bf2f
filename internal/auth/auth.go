// Package auth decides who a client is. It holds the SASL mechanisms that the gateway answers
// itself, the interfaces of the identity sources behind them, and the cache of logins.
//
// A login has two steps. [Authenticator.Begin] reads the first response and returns the name that
// the client claims. [Attempt.Verify] asks the source, and returns a [Login].
package auth

import (
	"crypto/tls"
	"errors"
	"fmt"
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
	ErrBusy          = errors.New("too many logins at once")       // sys-temp, and no fault of the source
)

// Denied returns an ErrDenied with a cause.
func Denied(cause string) error { return fmt.Errorf("%w: %s", ErrDenied, cause) }

// The denials that every source of passwords has.
var (
	ErrUnknownUser   = Denied("unknown user")
	ErrWrongPassword = Denied("wrong password")
)

// The mechanisms that package sasl has no name for.
const (
	OTP      = "OTP"
	SCRAM256 = "SCRAM-SHA-256"
	SCRAM512 = "SCRAM-SHA-512"

	scram256Plus = "SCRAM-SHA-256-PLUS"
	xoauth2      = "XOAUTH2"
)

// mechanisms are all that the gateway answers itself, best first.
var mechanisms = []string{sasl.External, scram256Plus, SCRAM512, SCRAM256, sasl.Plain, sasl.OAuthBearer, xoauth2, OTP, sasl.Anonymous}

// Peer is what is known of a client before SASL.
type Peer struct {
	Address netip.Addr           // one for all that count as the same source
	TLS     *tls.ConnectionState // nil without TLS
	Waiter  Waiter               // may be nil
}

func (p Peer) hasCertificate() bool { return p.TLS != nil && len(p.TLS.VerifiedChains) > 0 }

// Options are the identity sources of one route. Each may be left out.
type Options struct {
	Users           Accounts
	Directory       Directory
	Tokens          Issuer
	IssuerLabels    []string           // of the further issuers among Tokens
	CertificateName tlslayer.NameField // where EXTERNAL finds the name
	Anonymous       bool

	// Mechanisms are offered in this order. The default is those that suit every account.
	Mechanisms []string
	// Cache is how long a verified password is remembered.
	Cache time.Duration
	// NeedPassword rules out SCRAM and EXTERNAL, which leave no password to log in to the broker with.
	NeedPassword bool
}

// Authenticator answers SASL for one route. Its sources never change: a reload makes a new one.
type Authenticator struct {
	options Options
	offered []string
	cache   cache
}

// New checks that the sources support the mechanisms.
func New(options Options) (*Authenticator, error) {
	a := &Authenticator{options: options, cache: cache{keep: options.Cache, checks: map[string][]*check{}}}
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
		return nil, errors.New("no client could authenticate, because no identity source supports a SASL mechanism that the gateway can offer")
	}
	return a, nil
}

func isSCRAM(mechanism string) bool { return strings.HasPrefix(mechanism, "SCRAM-") }

// obstacle says why a mechanism cannot work, if so.
func (o Options) obstacle(mechanism string) string {
	_, checksOTP := o.Directory.(OTPDirectory)
	switch {
	case !slices.Contains(mechanisms, mechanism):
		return "is not one that the gateway verifies; choose from " + strings.Join(mechanisms, ", ")
	case o.NeedPassword && (isSCRAM(mechanism) || mechanism == sasl.External):
		return "leaves no password to pass to the broker; give the gateway its own broker login with UPSTREAM_LOGIN"
	case mechanism == sasl.External && o.CertificateName == "":
		return "needs client certificates (mTLS) as an identity source; set TLS_CLIENT_CA"
	case isSCRAM(mechanism) && o.Users == nil:
		return "needs a users file; set USERS_FILE"
	case mechanism == sasl.Plain && !o.hasPasswords() && o.Tokens == nil:
		return "needs a users file, a directory or a token issuer; set USERS_FILE, LDAP_URL, SACRED or JWT_ISSUER"
	case (mechanism == sasl.OAuthBearer || mechanism == xoauth2) && o.Tokens == nil:
		return "needs a token issuer; set JWT_ISSUER"
	case mechanism == OTP && !checksOTP:
		return "needs a SACRED server; set SACRED"
	case mechanism == sasl.Anonymous && !o.Anonymous:
		return "needs anonymous clients to be allowed; set ALLOW_ANONYMOUS=true"
	}
	return ""
}

func (o Options) hasPasswords() bool { return o.Users != nil || o.Directory != nil }

func (o Options) usersOwn(name string) bool { return o.Users != nil && o.Users.Owns(name) }

// offersByDefault holds SCRAM back unless every password has a verifier, since some
// clients prefer it whatever the order, and do not fall back. They prefer OTP too.
func (o Options) offersByDefault(mechanism string) bool {
	if mechanism == OTP || o.obstacle(mechanism) != "" {
		return false
	}
	return !isSCRAM(mechanism) || (o.Directory == nil && o.Tokens == nil && o.Users.AllHave(verifierKind(mechanism)))
}

// HasAccounts reports whether the route has a users file with an account in it.
func (a *Authenticator) HasAccounts() bool {
	return a.options.Users != nil && a.options.Users.Len() > 0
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
