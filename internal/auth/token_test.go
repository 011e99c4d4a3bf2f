package auth

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/emersion/go-sasl"
	"github.com/go-jose/go-jose/v4"

	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

func discovering(issuer *peers.Issuer) TokenOptions {
	return TokenOptions{Issuer: issuer.URL, Audiences: []string{"another", peers.Audience}, CA: must(tlslayer.LoadTrust(issuer.CAFile))}
}

func tokenRoute(options TokenOptions) *Authenticator {
	return must(New(Options{Tokens: must(NewTokens(options))}))
}

func TestClaims(t *testing.T) {
	issuer, now := peers.StartIssuer(t), time.Now().Unix()
	for _, c := range []struct{ name, groups, changes, want string }{
		{"", "", `"groups": ["a", "b"], "aud": ["x", "amqp-gw"]`, "alice [a b]"},
		{"", "", `"groups": "a"`, "alice [a]"},
		{"", "scope", `"scope": "a  b"`, "alice [a b]"},
		{"", "realm_access.roles", `"realm_access": {"roles": ["a"]}`, "alice [a]"},
		{"kubernetes.io.pod.name", "https://x.org/g", `"kubernetes.io": {"pod": {"name": "p"}}, "https://x.org/g": ["a"]`, "p [a]"},
		{"email", "", `"email": "a@x", "email_verified": true`, "a@x []"},
		{"email", "", `"email": "a@x", "email_verified": false`, "not verified"},
		{"email", "", ``, `no text claim "email"`},
		{"", "", fmt.Sprintf(`"nbf": %d`, now+30), "alice []"},
		{"", "", fmt.Sprintf(`"nbf": %d`, now+3000), "not valid until"},
		{"", "", fmt.Sprintf(`"exp": %d`, now), "expired at"},
		{"", "", `"exp": null`, "no expiry"},
		{"", "", `"exp": "soon"`, "malformed"},
		{"", "", `"aud": "x"`, "audience"},
		{"", "", `"aud": []`, "audience"},
		{"", "", `"iss": "https://other"`, "issuer is"},
		{"", "", `"sub": ""`, "is empty"},
		{"", "", `"sub": "cert:alice"`, "reserved prefix"},
		{"", "", `"groups": ["a", 1]`, "neither text nor"},
		{"", "", `"_claim_names": {"groups": "src1"}`, "left the groups out"},
	} {
		options := discovering(issuer)
		options.NameClaim, options.GroupsClaim = c.name, c.groups
		wantText(t, summary(plain(t, tokenRoute(options), "", issuer.Token(t, "alice", c.changes))), c.want)
	}
}

func TestWaysToSendAToken(t *testing.T) {
	issuer, d := peers.StartIssuer(t), &directory{}
	a := must(New(Options{Tokens: must(NewTokens(discovering(issuer))), Directory: d}))
	token := issuer.Token(t, "alice", `"groups": ["ops"], "exp": 4000000000`)
	_, bearer, _ := sasl.NewOAuthBearerClient(&sasl.OAuthBearerOptions{Username: "alice", Token: token, Host: "h", Port: 1}).Start()
	const admitted = "jwt:alice [jwt:ops]"
	for _, c := range [][3]string{
		{"PLAIN", "\x00root\x00" + token + "\n", admitted},
		{"PLAIN", "\x00root\x00" + token[:len(token)-4], "none of the issuer's keys"},
		{"XOAUTH2", "user=root\x01auth=Bearer " + token + "\x01\x01", admitted},
		{"XOAUTH2", "user=root\x01auth=Basic " + token + "\x01\x01", "malformed"},
		{"OAUTHBEARER", string(bearer), admitted},
		{"OAUTHBEARER", "n,,\x01auth=bearer " + token + "\x01\x01", admitted},
		{"OAUTHBEARER", "n,a=root,\x01auth=Bearer " + token + "\x01\x01", "authorization identity"},
		{"OAUTHBEARER", "p=tls-exporter,,\x01auth=Bearer " + token + "\x01\x01", "malformed"},
		{"OAUTHBEARER", "n,,\x01auth=Bearer " + token + "\x01auth=Bearer x\x01\x01", "malformed"},
		{"OAUTHBEARER", "\x01", "malformed"},
	} {
		identity, err := respond(t, a, c[0], Peer{}, c[1])
		wantText(t, summary(identity, err), c[2])
		if err == nil && identity.Expiry.Unix() != 4000000000 {
			t.Errorf("got the expiry %v", identity.Expiry)
		}
	}
	if d.calls.Load() > 0 {
		t.Error("the directory saw a token")
	}
	d.other = "eyJ9.with.dots"
	wantText(t, summary(plain(t, a, "bob", d.other)), "bob []")
}

func TestAlgorithms(t *testing.T) {
	strong, weak := must(rsa.GenerateKey(rand.Reader, 2048)), must(rsa.GenerateKey(rand.Reader, 1024))
	edwards, secret := ed25519.NewKeyFromSeed(make([]byte, 32)), make([]byte, 32)
	set := string(must(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{
		{Key: strong.Public(), Algorithm: "RS256"}, {Key: weak.Public()}, {Key: edwards}, {Key: secret}, {Key: strong.Public(), Use: "enc"},
	}})))
	file := peers.WriteFile(t, "keys.json", "\ufeff"+strings.Replace(set, "[", `[{"kty": "future"},`, 1))
	a := tokenRoute(TokenOptions{Issuer: "me", Audiences: []string{"you"}, KeysFile: file})
	payload := []byte(`{"iss": "me", "aud": "you", "sub": "alice", "exp": 4000000000}`)
	for _, c := range []struct {
		key  jose.SigningKey
		want string
	}{
		{jose.SigningKey{Algorithm: jose.RS256, Key: strong}, "alice []"},
		{jose.SigningKey{Algorithm: jose.EdDSA, Key: edwards}, "alice []"},
		{jose.SigningKey{Algorithm: jose.PS256, Key: strong}, "none of the issuer's keys"},
		{jose.SigningKey{Algorithm: jose.RS256, Key: weak}, "none of the issuer's keys"},
		{jose.SigningKey{Algorithm: jose.HS256, Key: secret}, `algorithm "HS256" is not accepted`},
	} {
		token := must(must(must(jose.NewSigner(c.key, nil)).Sign(payload)).CompactSerialize())
		wantText(t, summary(plain(t, a, "", token)), c.want)
	}
	encode := base64.RawURLEncoding.EncodeToString
	wantText(t, summary(plain(t, a, "", encode([]byte(`{"alg":"none"}`))+"."+encode(payload)+".")), `algorithm "none"`)
}

func TestKeyRotation(t *testing.T) {
	issuer := peers.StartIssuer(t)
	a := tokenRoute(discovering(issuer))
	remote := a.options.Tokens.remote
	age := func(fetched, tried time.Duration) {
		remote.mu.Lock()
		defer remote.mu.Unlock()
		remote.fetched, remote.tried = time.Now().Add(-fetched), time.Now().Add(-tried)
	}
	try := func(token, want string, fetches int64) {
		t.Helper()
		wantText(t, summary(plain(t, a, "", token)), want)
		if got := issuer.Fetches.Swap(0); got != fetches {
			t.Errorf("got %d fetches, want %d", got, fetches)
		}
	}
	first := issuer.Token(t, "alice", "")
	try(first, "alice []", 1)
	issuer.Rotate(t)
	second := issuer.Token(t, "alice", "")
	age(0, -time.Hour) // however slowly the test runs
	try(second, "none of the issuer's keys", 0)
	age(fetchInterval, fetchInterval)
	try(first, "alice []", 0)
	try(second, "alice []", 1)

	issuer.Rotate(t)
	third := issuer.Token(t, "alice", "")
	age(2*keysFreshFor, 2*keysFreshFor)
	peers.Wait(t, "a withdrawn key to be dropped", func() bool { _, err := plain(t, a, "", second); return err != nil })

	issuer.Close()
	issuer.Fetches.Store(0)
	age(2*keysFreshFor, 2*keysFreshFor)
	try(second, ErrUnavailable.Error(), 0)
	try(third, "alice []", 0)
	age(2*keysUsableFor, fetchInterval)
	try(third, ErrUnavailable.Error(), 0)
}

func TestMisbehavingIssuers(t *testing.T) {
	issuer := peers.StartIssuer(t)
	token := issuer.Token(t, "alice", "")
	untrusting := discovering(issuer)
	untrusting.CA = nil
	_, err := plain(t, tokenRoute(untrusting), "", token)
	wantFailure(t, err, ErrMisconfigured, "certificate")

	say := func(format string) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, strings.ReplaceAll(format, "HOST", r.Host))
		}
	}
	for _, c := range []struct {
		handler http.HandlerFunc
		kind    error
		want    string
	}{
		{http.NotFound, ErrMisconfigured, "404"},
		{func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) }, ErrUnavailable, "502"},
		{func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/again", http.StatusFound) }, ErrUnavailable, "too many redirects"},
		{say(strings.Repeat(" ", 2*maxDocumentBytes)), ErrMisconfigured, "limit of 1 MiB"},
		{say("<html>"), ErrMisconfigured, "not an OpenID configuration"},
		{say(`{"issuer": "other"}`), ErrMisconfigured, "calls itself"},
		{say(`{"issuer": "http://HOST", "jwks_uri": "ftp://HOST"}`), ErrMisconfigured, "not an https:// URL"},
		{say(`{"issuer": "http://HOST", "jwks_uri": "http://HOST", "keys": []}`), ErrMisconfigured, "no usable signing key"},
	} {
		server := httptest.NewServer(c.handler)
		_, err := plain(t, tokenRoute(TokenOptions{Issuer: server.URL, Audiences: []string{"x"}}), "", token)
		wantFailure(t, err, c.kind, c.want)
		server.Close()
	}

	ctx, cancel := context.WithCancel(t.Context())
	silent := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { cancel(); <-t.Context().Done() }))
	t.Cleanup(silent.Close)
	_, err = must(NewTokens(TokenOptions{Issuer: silent.URL, Audiences: []string{"x"}})).verify(ctx, token)
	wantFailure(t, err, ErrUnavailable, "waiting for the issuer's keys")
}

func TestBadTokenOptions(t *testing.T) {
	audiences := []string{"x"}
	for want, options := range map[string]TokenOptions{
		"Issuer: is not set":     {Audiences: audiences},
		"Audiences: is not set":  {Issuer: "https://localhost"},
		"not an https:// URL":    {Issuer: "http://issuer.invalid", Audiences: audiences},
		"holds a password":       {Issuer: "me", Audiences: audiences, KeysURL: "https://a:b@localhost"},
		"is not JSON: line 2":    {Issuer: "me", Audiences: audiences, KeysFile: peers.WriteFile(t, "keys", "{\n,}")},
		"not a JSON Web Key Set": {Issuer: "me", Audiences: audiences, KeysFile: peers.WriteFile(t, "keys", "{}")},
	} {
		_, err := NewTokens(options)
		wantText(t, fmt.Sprint(err), want)
	}
	secure := must(newRemoteKeys(TokenOptions{Issuer: "https://localhost"}))
	if secure.checkURL("http://localhost/keys") == nil {
		t.Error("an issuer under TLS may point to plain HTTP")
	}
}
