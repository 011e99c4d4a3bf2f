// Package jwt is the identity source that verifies the JSON Web Tokens of one issuer.
package jwt

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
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

// Issuer is an auth.Issuer.
type Issuer struct {
	options config.JWT
	file    []signingKey
	remote  *remoteKeys // nil with a file
}

// proof is what admitted a token, without the token.
type proof struct {
	options   config.JWT
	audiences jwt.Audience
	key       string
}

func (*proof) IsProof() {}

// New checks the settings and reads any file of keys. Remote keys are fetched at the first login.
// Until then it uses those that previous, which may be nil, has from the same place under the same trust.
func New(l *loader.Loader, files *loader.Files[*KeyFile], options config.JWT, previous *Issuer) *Issuer {
	options.NameClaim = cmp.Or(options.NameClaim, "sub")
	options.GroupsClaim = cmp.Or(options.GroupsClaim, "groups")
	t := &Issuer{options: options}
	if len(options.Audiences) == 0 {
		l.Check(setting.JWTAudience, errors.New("is not set, so a token for any other service would get in; give the aud claim of tokens for this gateway"))
	}
	if options.KeysFile != "" {
		if file, err := files.Load(string(options.KeysFile), loadKeys); l.Check(setting.JWTJWKSFile, err) {
			t.file = file.keys
		}
		return t
	}
	source := setting.JWTIssuer
	if options.KeysURL != "" {
		source = setting.JWTJWKSURL
	}
	var err error
	if t.remote, err = newRemoteKeys(options, l.Trust(setting.JWTCA, options.CA)); l.Check(source, err) && previous != nil {
		t.remote.takeOver(previous.remote)
	}
	return t
}

// CheckToken implements auth.Issuer.
func (t *Issuer) CheckToken(ctx context.Context, text string) (auth.Identity, error) {
	token, err := jwt.ParseSigned(text, signatureAlgorithms)
	if unexpected, ok := errors.AsType[*jose.ErrUnexpectedSignatureAlgorithm](err); ok {
		return auth.Identity{}, auth.Denied(fmt.Sprintf("the token's algorithm %.20q is not accepted; sign with RSA, ECDSA or Ed25519", unexpected.Got))
	}
	if err != nil {
		return auth.Identity{}, auth.Denied("the token is not a signed JWT")
	}
	key, err := t.signer(ctx, token)
	if err != nil {
		return auth.Identity{}, err
	}
	var standard jwt.Claims
	var all claims
	if err := token.UnsafeClaimsWithoutVerification(&standard, &all); err != nil { // signer has verified them
		return auth.Identity{}, auth.Denied("the token's claims are malformed")
	}
	if err := t.checkClaims(standard); err != nil {
		return auth.Identity{}, err
	}
	identity := auth.Identity{Expiry: standard.Expiry.Time(), Proof: &proof{t.options, standard.Audience, key.thumbprint}}
	if identity.Name, err = all.name(t.options.NameClaim); err != nil {
		return auth.Identity{}, err
	}
	identity.Groups, err = all.groups(t.options.GroupsClaim)
	return identity, err
}

// signer returns the key whose signature the token bears.
func (t *Issuer) signer(ctx context.Context, token *jwt.JSONWebToken) (signingKey, error) {
	header := token.Headers[0]
	signed := func(key signingKey) bool {
		return (header.KeyID == "" || key.KeyID == "" || key.KeyID == header.KeyID) &&
			(key.Algorithm == "" || key.Algorithm == header.Algorithm) && token.Claims(key.Key) == nil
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

func (t *Issuer) checkClaims(c jwt.Claims) error {
	now := time.Now()
	switch {
	case c.Issuer != t.options.Issuer:
		return auth.Denied(fmt.Sprintf("the token's issuer is %.200q, not %q", c.Issuer, t.options.Issuer))
	case !slices.ContainsFunc(t.options.Audiences, c.Audience.Contains):
		return auth.Denied(fmt.Sprintf("the token's audience is %.200q, not %q", strings.Join(c.Audience, ","), strings.Join(t.options.Audiences, ",")))
	case c.Expiry == nil:
		return auth.Denied("the token has no expiry")
	case !now.Before(c.Expiry.Time()):
		return auth.Denied("the token expired at " + c.Expiry.Time().UTC().Format(time.RFC3339))
	case c.NotBefore != nil && now.Add(clockSkew).Before(c.NotBefore.Time()):
		return auth.Denied("the token is not valid until " + c.NotBefore.Time().UTC().Format(time.RFC3339))
	}
	return nil
}

// Recheck implements auth.Issuer.
func (t *Issuer) Recheck(identity auth.Identity) (groups []string, err error) {
	origin, _ := identity.Proof.(*proof)
	o := t.options
	switch {
	case origin == nil || origin.options.Issuer != o.Issuer || !slices.ContainsFunc(o.Audiences, origin.audiences.Contains):
		return nil, auth.Denied("the token's issuer or audience is no longer accepted")
	case origin.options.NameClaim != o.NameClaim || origin.options.GroupsClaim != o.GroupsClaim:
		return nil, auth.Denied("names or groups now come from another claim")
	case t.remote == nil && !slices.ContainsFunc(t.file, func(key signingKey) bool { return key.thumbprint == origin.key }):
		return nil, auth.Denied("the key that signed the token was removed")
	}
	return identity.Groups, nil
}

type claims map[string]json.RawMessage

// find takes path as a claim's name or, failing that, as a dotted path into objects.
func (c claims) find(path string) json.RawMessage {
	if value, ok := c[path]; ok {
		return value
	}
	for i, r := range path {
		var inner claims
		if r == '.' && json.Unmarshal(c[path[:i]], &inner) == nil {
			return inner.find(path[i+1:])
		}
	}
	return nil
}

func (c claims) name(claim string) (name string, err error) {
	if json.Unmarshal(c.find(claim), &name) != nil {
		return "", auth.Denied(fmt.Sprintf("the token has no text claim %q to take the name from", claim))
	}
	if claim == "email" && strings.Trim(string(c["email_verified"]), `"`) == "false" {
		return "", auth.Denied("the issuer has not verified the token's e-mail address")
	}
	return name, nil
}

func (c claims) groups(claim string) (groups []string, err error) {
	value := c.find(claim)
	var text string
	switch {
	case value == nil && c.find("_claim_names."+claim) != nil: // OpenID Connect Core 5.6.2
		return nil, auth.Denied("the issuer left the groups out of the token, as it does when there are too many")
	case value == nil, json.Unmarshal(value, &groups) == nil:
		return groups, nil
	case json.Unmarshal(value, &text) != nil:
		return nil, auth.Denied(fmt.Sprintf("the token's claim %q is neither text nor a list of texts", claim))
	case claim == "scope", claim == "scp", text == "":
		return strings.Fields(text), nil
	}
	return []string{text}, nil
}
