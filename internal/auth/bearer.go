package auth

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"strings"

	"github.com/emersion/go-sasl"
)

// base64Variants brings every spelling of base64 that some reader takes to the one of RFC 7515.
var base64Variants = strings.NewReplacer("+", "-", "/", "_", "=", "", " ", "", "\t", "")

// LooksLikeToken tells a JWT, signed or encrypted, from a password with dots in it. It is at
// least as lax as a broker that takes tokens, so that none can pass for a password.
func LooksLikeToken(password string) bool {
	encoded, rest, _ := strings.Cut(strings.TrimSpace(password), ".")
	return strings.Contains(rest, ".") && tokenField(encoded, "alg") != nil
}

// TokenSubject returns a JWT's sub claim without verifying it, or "" if it shows none.
func TokenSubject(token string) (subject string) {
	_, rest, _ := strings.Cut(token, ".")
	claims, _, _ := strings.Cut(rest, ".")
	if json.Unmarshal(tokenField(claims, "sub"), &subject) != nil || len(subject) > maxNameBytes {
		return ""
	}
	return subject
}

// tokenField returns a member of a JWT's header or claims, or nil.
func tokenField(encoded, name string) json.RawMessage {
	object, _ := base64.RawURLEncoding.DecodeString(base64Variants.Replace(encoded)) // What precedes a fault counts too.
	var fields map[string]json.RawMessage
	if json.NewDecoder(bytes.NewReader(object)).Decode(&fields) != nil {
		return nil
	}
	return fields[name]
}

// bearer reads OAUTHBEARER (RFC 7628 section 3.1) and XOAUTH2. A failure goes straight
// to the outcome, since rhea throws on the error challenge.
func (a *Authenticator) bearer(mechanism string, response []byte) (verifier, error) {
	malformed := Denied("malformed " + mechanism + " response")
	pairs, ok := strings.CutSuffix(string(response), "\x01\x01")
	var authzid string
	if ok && mechanism == sasl.OAuthBearer {
		var flag string
		flag, authzid, pairs, ok = cutGS2Header(pairs)
		ok = ok && (flag == "n" || flag == "y") && strings.HasPrefix(pairs, "\x01")
	}
	var credentials []string
	for pair := range strings.SplitSeq(pairs, "\x01") {
		if value, ok := strings.CutPrefix(pair, "auth="); ok {
			credentials = append(credentials, value)
		}
	}
	if !ok || len(credentials) != 1 {
		return nil, malformed
	}
	scheme, token, _ := strings.Cut(credentials[0], " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return nil, malformed
	}
	return a.token(token, authzid), nil
}

func (a *Authenticator) token(token, authzid string) verifier {
	token = strings.TrimSpace(token) // One that was read from a file has a line end.
	return func(ctx context.Context, _ Challenger) (Login, error) {
		identity, err := a.options.Tokens.CheckToken(ctx, token)
		if err == nil {
			identity, err = a.qualify(identity, KindToken)
		}
		if err != nil {
			return Login{}, err
		}
		return Login{Identity: identity, User: identity.bareName(), Password: token}, checkAuthzid(identity, authzid)
	}
}
