// Package jwt is the identity source that verifies the JSON Web Tokens of a route's issuers.
package jwt

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/loader"
)

// clockSkew applies to the start of a token's life. Its end is exact, as the connection closes then.
const clockSkew = time.Minute

// signatureAlgorithms leaves out HMAC, with which a public key would do for a secret.
var signatureAlgorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

// issuer verifies the tokens of one issuer.
type issuer struct {
	label   string // "" for JWT_ISSUER
	options config.JWT
	file    []signingKey
	remote  *remoteKeys // nil with a file
}

// proof is what admitted a token, without the token.
type proof struct {
	label     string
	options   config.JWT
	audiences []string
	key       string
}

func (*proof) IsProof() {}

// newIssuer checks the settings and reads any file of keys.
func newIssuer(l *loader.Loader, files *loader.Files[*KeySet], label string, options config.JWT, observer Observer) *issuer {
	options.AudienceClaim = cmp.Or(options.AudienceClaim, "aud")
	options.NameClaim = cmp.Or(options.NameClaim, "sub")
	options.GroupsClaim = cmp.Or(options.GroupsClaim, "groups")
	t := &issuer{label: label, options: options}
	if len(options.Audiences) == 0 {
		l.Check(setting.JWTAudience, fmt.Errorf("is not set, so a token for any other service would get in; give the %s claim of tokens for this gateway", options.AudienceClaim))
	}
	if options.KeysFile != "" {
		if file, err := files.Load(string(options.KeysFile), loadKeys); l.Check(setting.JWTJWKSFile, err) {
			t.file = file.keys
			for _, key := range file.skipped {
				l.Warn(setting.JWTJWKSFile, key.String())
			}
		}
		return t
	}
	source := setting.JWTIssuer
	if options.KeysURL != "" {
		source = setting.JWTJWKSURL
	}
	if options.BearerFile != "" {
		_, err := readBearer(string(options.BearerFile))
		l.Check(setting.JWTBearerFile, err)
	}
	var err error
	t.remote, err = newRemoteKeys(options, l.Trust(setting.JWTCA, options.CA), observer)
	l.Check(source, err)
	return t
}

// verify checks a token whose claims have been read, and are not to be trusted yet.
func (t *issuer) verify(ctx context.Context, token *jwt.JSONWebToken, standard jwt.Claims, all claims) (auth.Identity, error) {
	key, err := t.signer(ctx, token)
	if err != nil {
		return auth.Identity{}, err
	}
	audiences, err := all.texts(t.options.AudienceClaim)
	if err != nil {
		return auth.Identity{}, err
	}
	if err := t.checkClaims(standard, audiences); err != nil {
		return auth.Identity{}, err
	}
	identity := auth.Identity{Expiry: standard.Expiry.Time(), Proof: &proof{t.label, t.options, audiences, key.thumbprint}}
	if identity.Name, err = all.name(t.options.NameClaim); err != nil {
		return auth.Identity{}, err
	}
	if identity.Groups, err = all.groups(t.options.GroupsClaim); err != nil {
		return auth.Identity{}, err
	}
	if t.label != "" {
		return identity.OfIssuer(t.label)
	}
	return identity, nil
}

// signer returns the key whose signature the token bears.
func (t *issuer) signer(ctx context.Context, token *jwt.JSONWebToken) (signingKey, error) {
	header := token.Headers[0]
	signed := func(key signingKey) bool {
		return (header.KeyID == "" || key.id == "" || key.id == header.KeyID) &&
			(key.algorithm == "" || key.algorithm == header.Algorithm) && token.Claims(key.public) == nil
	}
	keys := t.file
	if t.remote != nil {
		keys = t.remote.cached()
	}
	i := slices.IndexFunc(keys, signed)
	if i < 0 && t.remote != nil { // the issuer may have a new key
		var err error
		if keys, err = t.remote.refreshed(ctx); err != nil {
			return signingKey{}, err
		}
		i = slices.IndexFunc(keys, signed)
	}
	if i < 0 {
		return signingKey{}, auth.Denied(fmt.Sprintf("none of the issuer's keys signed the token (key ID %.80q)", header.KeyID))
	}
	return keys[i], nil
}

func (t *issuer) acceptsOneOf(audiences []string) bool {
	return slices.ContainsFunc(audiences, func(audience string) bool { return slices.Contains(t.options.Audiences, audience) })
}

func (t *issuer) checkClaims(c jwt.Claims, audiences []string) error {
	now := time.Now()
	switch {
	case c.Issuer != t.options.Issuer:
		return auth.Denied(fmt.Sprintf("the token's issuer is %.200q, not %q", c.Issuer, t.options.Issuer))
	case len(audiences) == 0:
		return auth.Denied(fmt.Sprintf("the token has no audience in the claim %q; if it has one elsewhere, as in client_id, set JWT_AUDIENCE_CLAIM", t.options.AudienceClaim))
	case !t.acceptsOneOf(audiences):
		return auth.Denied(fmt.Sprintf("the token's audience is %.200q, not %q", strings.Join(audiences, ","), strings.Join(t.options.Audiences, ",")))
	case c.Expiry == nil:
		return auth.Denied("the token has no expiry")
	case !now.Before(c.Expiry.Time()):
		return auth.Denied("the token expired at " + c.Expiry.Time().UTC().Format(time.RFC3339))
	case c.NotBefore != nil && now.Add(clockSkew).Before(c.NotBefore.Time()):
		return auth.Denied("the token is not valid until " + c.NotBefore.Time().UTC().Format(time.RFC3339))
	}
	return nil
}

var errNoLongerAccepted = auth.Denied("the token's issuer or audience is no longer accepted")

func (t *issuer) recheck(origin *proof) error {
	o := t.options
	switch {
	case origin.options.Issuer != o.Issuer || origin.options.AudienceClaim != o.AudienceClaim || !t.acceptsOneOf(origin.audiences):
		return errNoLongerAccepted
	case origin.options.NameClaim != o.NameClaim || origin.options.GroupsClaim != o.GroupsClaim:
		return auth.Denied("user names or groups are now read from a different claim of the token")
	case t.remote == nil && !slices.ContainsFunc(t.file, func(key signingKey) bool { return key.thumbprint == origin.key }):
		return auth.Denied("the key that signed the token was removed")
	}
	return nil
}
