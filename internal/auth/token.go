package auth

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// clockSkew applies to the start of a token's life. Its end is exact, as the connection closes then.
const clockSkew = time.Minute

// signatureAlgorithms leaves out HMAC, with which a public key would do for a secret.
var signatureAlgorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

// TokenOptions say which JWTs to accept.
type TokenOptions struct {
	Issuer      string
	Audiences   []string        // a token must name one of them
	KeysURL     string          // a JWKS; without it or KeysFile, OpenID Connect discovery at Issuer finds one
	KeysFile    string          // a JWKS, used in place of KeysURL
	CA          *tlslayer.Trust // for fetching; the system's roots if nil
	NameClaim   string          // "sub" if empty
	GroupsClaim string          // "groups" if empty
}

// Tokens verifies the JWTs of one issuer.
type Tokens struct {
	options TokenOptions
	file    []signingKey
	remote  *remoteKeys // nil with a file
}

// tokenOrigin is what admitted a token, without the token.
type tokenOrigin struct {
	options   TokenOptions
	audiences jwt.Audience
	key       string
}

// NewTokens checks the options and reads KeysFile. Remote keys are fetched at the first login.
func NewTokens(options TokenOptions) (*Tokens, error) {
	options.NameClaim = cmp.Or(options.NameClaim, "sub")
	options.GroupsClaim = cmp.Or(options.GroupsClaim, "groups")
	t := &Tokens{options: options}
	faults := OptionErrors{}
	if options.Issuer == "" {
		faults.add("Issuer", errors.New("is not set; give the iss claim of your tokens"))
	}
	if len(options.Audiences) == 0 {
		faults.add("Audiences", errors.New("is not set, so a token for any other service would get in; give the aud claim of tokens for this gateway"))
	}
	var err error
	switch {
	case options.KeysFile != "":
		t.file, err = loadKeys(options.KeysFile)
		faults.add("KeysFile", err)
	case options.KeysURL != "":
		t.remote, err = newRemoteKeys(options)
		faults.add("KeysURL", err)
	case options.Issuer != "":
		t.remote, err = newRemoteKeys(options)
		faults.add("Issuer", err)
	}
	if len(faults) > 0 {
		return nil, faults
	}
	return t, nil
}

// looksLikeToken tells a JWT, signed or encrypted, from a password with dots in it.
func looksLikeToken(password string) bool {
	encoded, rest, _ := strings.Cut(strings.TrimSpace(password), ".")
	header, err := base64.RawURLEncoding.DecodeString(encoded)
	var fields struct{ Alg string }
	return err == nil && strings.Contains(rest, ".") && json.Unmarshal(header, &fields) == nil && fields.Alg != ""
}

func (t *Tokens) verify(ctx context.Context, text string) (Identity, error) {
	token, err := jwt.ParseSigned(text, signatureAlgorithms)
	if unexpected, ok := errors.AsType[*jose.ErrUnexpectedSignatureAlgorithm](err); ok {
		return Identity{}, denied(fmt.Sprintf("the token's algorithm %.20q is not accepted; sign with RSA, ECDSA or Ed25519", unexpected.Got))
	}
	if err != nil {
		return Identity{}, denied("the token is not a signed JWT")
	}
	key, err := t.signer(ctx, token)
	if err != nil {
		return Identity{}, err
	}
	var standard jwt.Claims
	var all claims
	if err := token.UnsafeClaimsWithoutVerification(&standard, &all); err != nil { // signer has verified them
		return Identity{}, denied("the token's claims are malformed")
	}
	if err := t.checkClaims(standard); err != nil {
		return Identity{}, err
	}
	identity := Identity{Source: SourceToken, Expiry: standard.Expiry.Time(), token: &tokenOrigin{t.options, standard.Audience, key.thumbprint}}
	if identity.Name, err = all.name(t.options.NameClaim); err != nil {
		return Identity{}, err
	}
	identity.Groups, err = all.groups(t.options.GroupsClaim)
	return identity, err
}

// signer returns the key whose signature the token bears.
func (t *Tokens) signer(ctx context.Context, token *jwt.JSONWebToken) (signingKey, error) {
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
		return signingKey{}, denied(fmt.Sprintf("none of the issuer's keys signed the token (key ID %.80q)", header.KeyID))
	}
	return keys[i], nil
}

func (t *Tokens) checkClaims(c jwt.Claims) error {
	now := time.Now()
	switch {
	case c.Issuer != t.options.Issuer:
		return denied(fmt.Sprintf("the token's issuer is %.200q, not %q", c.Issuer, t.options.Issuer))
	case !slices.ContainsFunc(t.options.Audiences, c.Audience.Contains):
		return denied(fmt.Sprintf("the token's audience is %.200q, not %q", strings.Join(c.Audience, ","), strings.Join(t.options.Audiences, ",")))
	case c.Expiry == nil:
		return denied("the token has no expiry")
	case !now.Before(c.Expiry.Time()):
		return denied("the token expired at " + c.Expiry.Time().UTC().Format(time.RFC3339))
	case c.NotBefore != nil && now.Add(clockSkew).Before(c.NotBefore.Time()):
		return denied("the token is not valid until " + c.NotBefore.Time().UTC().Format(time.RFC3339))
	}
	return nil
}

func (t *Tokens) recheck(origin *tokenOrigin) error {
	o := t.options
	switch {
	case origin == nil || origin.options.Issuer != o.Issuer || !slices.ContainsFunc(o.Audiences, origin.audiences.Contains):
		return denied("the token's issuer or audience is no longer accepted")
	case origin.options.NameClaim != o.NameClaim || origin.options.GroupsClaim != o.GroupsClaim:
		return denied("names or groups now come from another claim")
	case t.remote == nil && !slices.ContainsFunc(t.file, func(key signingKey) bool { return key.thumbprint == origin.key }):
		return denied("the key that signed the token was removed")
	}
	return nil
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
		return "", denied(fmt.Sprintf("the token has no text claim %q to take the name from", claim))
	}
	if claim == "email" && strings.Trim(string(c["email_verified"]), `"`) == "false" {
		return "", denied("the issuer has not verified the token's e-mail address")
	}
	return name, nil
}

func (c claims) groups(claim string) (groups []string, err error) {
	value := c.find(claim)
	var text string
	switch {
	case value == nil && c.find("_claim_names."+claim) != nil: // OpenID Connect Core 5.6.2
		return nil, denied("the issuer left the groups out of the token, as it does when there are too many")
	case value == nil, json.Unmarshal(value, &groups) == nil:
		return groups, nil
	case json.Unmarshal(value, &text) != nil:
		return nil, denied(fmt.Sprintf("the token's claim %q is neither text nor a list of texts", claim))
	case claim == "scope", claim == "scp", text == "":
		return strings.Fields(text), nil
	}
	return []string{text}, nil
}
