package jwt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/loader"
)

// Issuers is an auth.Issuer for all the issuers of one route. Each token is judged by one of them alone,
// so that no issuer's keys or outage bear on another's tokens.
type Issuers struct{ all []*issuer }

// New checks the settings, which name at least one issuer, and reads any files of keys. Remote keys are fetched at the
// first login. Until then it uses those that previous, which may be nil, has from the same place under the same trust.
func New(l *loader.Loader, files *loader.Files[*KeySet], settings config.Identity, previous *Issuers, observer Observer) *Issuers {
	s := &Issuers{}
	route, written := l.Origin, settings.Issuers
	defer func() { l.Origin = route }()
	if settings.JWT.Issuer != "" {
		written = slices.Concat(config.Issuers{{Origin: route, JWT: settings.JWT}}, written)
	}
	for _, one := range written {
		if one.JWT.Issuer == "" { // That has been reported.
			continue
		}
		l.Origin = one.Origin
		t := newIssuer(l, files, one.Label, one.JWT, observer)
		if slices.ContainsFunc(s.all, t.competesWith) {
			l.Check(setting.JWTIssuer, errors.New("another issuer of the route has the same name and audience, and would get the tokens; give each an audience of its own"))
		}
		if earlier := previous.labelled(t.label); earlier != nil && t.remote != nil {
			t.remote.takeOver(earlier.remote)
		}
		s.all = append(s.all, t)
	}
	return s
}

func (t *issuer) competesWith(other *issuer) bool {
	return t.options.Issuer == other.options.Issuer && t.options.AudienceClaim == other.options.AudienceClaim && t.acceptsOneOf(other.options.Audiences)
}

// labelled returns nil if there is no such issuer, or s is nil.
func (s *Issuers) labelled(label string) *issuer {
	if s != nil {
		if i := slices.IndexFunc(s.all, func(t *issuer) bool { return t.label == label }); i >= 0 {
			return s.all[i]
		}
	}
	return nil
}

// CheckToken implements auth.Issuer. A further issuer's name and groups come with their prefix.
func (s *Issuers) CheckToken(ctx context.Context, text string) (auth.Identity, error) {
	token, err := jwt.ParseSigned(text, signatureAlgorithms)
	if unexpected, ok := errors.AsType[*jose.ErrUnexpectedSignatureAlgorithm](err); ok {
		return auth.Identity{}, auth.Denied(fmt.Sprintf("the token's algorithm %.20q is not accepted; sign with RSA, ECDSA or Ed25519", unexpected.Got))
	}
	if err != nil {
		return auth.Identity{}, auth.Denied("the token is not a signed JWT")
	}
	var standard jwt.Claims
	var all claims
	if err := token.UnsafeClaimsWithoutVerification(&standard, &all); err != nil { // They only choose who verifies them.
		return auth.Identity{}, auth.Denied("the token's claims are malformed")
	}
	t, err := s.choose(standard.Issuer, all)
	if err != nil {
		return auth.Identity{}, err
	}
	identity, err := t.verify(ctx, token, standard, all)
	if err != nil && t.label != "" {
		err = fmt.Errorf("%w (issuer %s)", err, t.label)
	}
	return identity, err
}

// choose returns the first issuer of this name that takes the token's audience, or else the one to explain the refusal.
// Issuers may share a name, as Kubernetes clusters do by default.
func (s *Issuers) choose(name string, all claims) (chosen *issuer, err error) {
	if len(s.all) == 1 {
		return s.all[0], nil
	}
	var names []string
	for _, t := range s.all {
		if names = append(names, t.options.Issuer); t.options.Issuer != name {
			continue
		}
		if audiences, _ := all.texts(t.options.AudienceClaim); t.acceptsOneOf(audiences) {
			return t, nil
		}
		chosen = cmp.Or(chosen, t)
	}
	if chosen == nil {
		return nil, auth.Denied(fmt.Sprintf("the token's issuer is %.200q, not one of %.1000q", name, strings.Join(names, ",")))
	}
	return chosen, nil
}

// Recheck implements auth.Issuer.
func (s *Issuers) Recheck(identity auth.Identity) (groups []string, err error) {
	origin, _ := identity.Proof.(*proof)
	if origin == nil || s.labelled(origin.label) == nil {
		return nil, errNoLongerAccepted
	}
	if err := s.labelled(origin.label).recheck(origin); err != nil {
		return nil, err
	}
	return identity.Groups, nil
}
