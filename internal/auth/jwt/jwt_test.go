package jwt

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
	"sync"
	"testing"
	"time"

	"github.com/emersion/go-sasl"
	"github.com/go-jose/go-jose/v4"
	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/loader"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func discovering(issuer *peers.Issuer) config.JWT {
	return config.JWT{Issuer: issuer.URL, Audiences: []string{"another", peers.Audience}, CA: config.Path(issuer.CAFile)}
}

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// notes is an Observer.
type notes struct {
	mu    sync.Mutex
	lines []string
}

func (n *notes) add(line string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.lines = append(n.lines, line)
}

func (n *notes) KeySkipped(_ string, key SkippedKey) { n.add(key.String()) }
func (n *notes) Fetched(_ string, problem error)     { n.add(fmt.Sprint("fetched: ", problem)) }

// take returns the lines since it was last called.
func (n *notes) take() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	text := strings.Join(n.lines, "\n")
	n.lines = nil
	return text
}

func load(settings config.JWT, further ...config.Issuer) (*Issuers, error) {
	var l loader.Loader
	return New(&l, new(loader.Files[*KeySet]), config.Identity{JWT: settings, Issuers: further}, nil, new(notes)), l.Err()
}

func tokenRoute(settings config.JWT) *auth.Authenticator {
	return authtest.Route(auth.Options{Tokens: authtest.Must(load(settings))})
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
		{"", "", `"_claim_names": {"groups": "src1"}, "groups": ["a"]`, "left the groups out"},
		{"", "", `"_claim_names": {"groups": "src1"}, "groups": null`, "left the groups out"},
		{"", "", `"_claim_names": "groups"`, "left the groups out"},
		{"", "", `"_claim_names": {"group": "src1", "address": "src1"}`, "alice []"},
		{"", "realm_access.roles", `"_claim_names": {"realm_access": "src1"}`, "left the groups out"},
		{"", "", `"hasgroups": true`, `left the groups out of the token (it has "hasgroups")`},
		{"", "", `"hasgroups": "true"`, "left the groups out"},
		{"", "", `"hasgroups": true, "groups": []`, "left the groups out"},
		{"", "", `"hasgroups": true, "groups": null`, "left the groups out"},
		{"", "", `"hasgroups": true, "groups": ["a"]`, "alice [a]"},
		{"", "", `"hasgroups": false`, "alice []"},
		{"", "", `"groups:src1": {"endpoint": "x"}`, "left the groups out"},
		{"", "", `"http://schemas.microsoft.com/claims/groups.link": "x"`, "left the groups out"},
		{"", "roles", `"hasgroups": true`, "left the groups out"},
		{"", "roles", `"_claim_names": {"groups": "src1"}`, "left the groups out"},
		{"", "roles", `"_claim_names": {"roles": "src1"}, "roles": ["a"]`, "left the groups out"},
		{"", "roles", `"_claim_names": {"groups": "src1"}, "hasgroups": true, "roles": ["a"]`, "alice [a]"},
		{"", "", `"aud": null, "client_id": "amqp-gw"`, "set JWT_AUDIENCE_CLAIM"},
	} {
		options := discovering(issuer)
		options.NameClaim, options.GroupsClaim = c.name, c.groups
		authtest.WantText(t, authtest.Summary(authtest.Plain(t, tokenRoute(options), "", issuer.Token(t, "alice", c.changes))), c.want)
	}
}

func TestWaysToSendAToken(t *testing.T) {
	issuer, d := peers.StartIssuer(t), &authtest.Directory{}
	a := authtest.Route(auth.Options{Tokens: authtest.Must(load(discovering(issuer))), Directory: d})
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
		identity, err := authtest.Respond(t, a, c[0], auth.Peer{}, c[1])
		authtest.WantText(t, authtest.Summary(identity, err), c[2])
		if err == nil && identity.Expiry.Unix() != 4000000000 {
			t.Errorf("got the expiry %v", identity.Expiry)
		}
	}
	if d.Calls.Load() > 0 {
		t.Error("the directory saw a token")
	}
	d.Other = "eyJ9.with.dots"
	authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, "bob", d.Other)), "bob []")
}

func TestAlgorithms(t *testing.T) {
	strong, weak := authtest.Must(rsa.GenerateKey(rand.Reader, 2048)), authtest.Must(rsa.GenerateKey(rand.Reader, 1024))
	edwards, secret := ed25519.NewKeyFromSeed(make([]byte, 32)), make([]byte, 32)
	set := string(authtest.Must(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{
		{Key: strong.Public(), Algorithm: "RS256"}, {Key: weak.Public()}, {Key: edwards}, {Key: secret}, {Key: strong.Public(), Use: "enc"},
	}})))
	file := peers.WriteFile(t, "keys.json", "\ufeff"+strings.Replace(set, "[", `[{"kty": "future"},`, 1))
	a := tokenRoute(config.JWT{Issuer: "me", Audiences: []string{"you"}, KeysFile: config.Path(file)})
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
		token := authtest.Must(authtest.Must(authtest.Must(jose.NewSigner(c.key, nil)).Sign(payload)).CompactSerialize())
		authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, "", token)), c.want)
	}
	encode := base64.RawURLEncoding.EncodeToString
	authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, "", encode([]byte(`{"alg":"none"}`))+"."+encode(payload)+".")), `algorithm "none"`)
}

func TestKeyRotation(t *testing.T) {
	issuer := peers.StartIssuer(t)
	tokens := authtest.Must(load(discovering(issuer)))
	a, remote := authtest.Route(auth.Options{Tokens: tokens}), tokens.all[0].remote
	age := func(fetched, tried time.Duration) {
		remote.mu.Lock()
		defer remote.mu.Unlock()
		remote.fetched, remote.tried = time.Now().Add(-fetched), time.Now().Add(-tried)
	}
	try := func(token, want string, fetches int64) {
		t.Helper()
		authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, "", token)), want)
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
	peers.Wait(t, "a withdrawn key to be dropped", func() bool { _, err := authtest.Plain(t, a, "", second); return err != nil })

	issuer.Close()
	issuer.Fetches.Store(0)
	age(2*keysFreshFor, 2*keysFreshFor)
	try(second, auth.ErrUnavailable.Error(), 0)
	try(third, "alice []", 0)
	age(2*keysUsableFor, fetchInterval)
	try(third, auth.ErrUnavailable.Error(), 0)
}

func TestMisbehavingIssuers(t *testing.T) {
	issuer := peers.StartIssuer(t)
	token := issuer.Token(t, "alice", "")
	untrusting := discovering(issuer)
	untrusting.CA = ""
	_, err := authtest.Plain(t, tokenRoute(untrusting), "", token)
	authtest.WantFailure(t, err, auth.ErrMisconfigured, "certificate")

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
		{http.NotFound, auth.ErrMisconfigured, "404"},
		{func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) }, auth.ErrUnavailable, "502"},
		{func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/again", http.StatusFound) }, auth.ErrUnavailable, "too many redirects"},
		{say(strings.Repeat(" ", 2*maxDocumentBytes)), auth.ErrMisconfigured, "limit of 1 MiB"},
		{say("<html>"), auth.ErrMisconfigured, "not an OpenID configuration"},
		{say(`{"issuer": "other"}`), auth.ErrMisconfigured, "calls itself"},
		{say(`{"issuer": "http://HOST", "jwks_uri": "ftp://HOST"}`), auth.ErrMisconfigured, "not an https:// URL"},
		{say(`{"issuer": "http://HOST", "jwks_uri": "http://HOST", "keys": []}`), auth.ErrMisconfigured, "no usable signing key"},
	} {
		server := httptest.NewServer(c.handler)
		_, err := authtest.Plain(t, tokenRoute(config.JWT{Issuer: server.URL, Audiences: []string{"x"}}), "", token)
		authtest.WantFailure(t, err, c.kind, c.want)
		server.Close()
	}

	ctx, cancel := context.WithCancel(t.Context())
	silent := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { cancel(); <-t.Context().Done() }))
	t.Cleanup(silent.Close)
	_, err = authtest.Must(load(config.JWT{Issuer: silent.URL, Audiences: []string{"x"}})).CheckToken(ctx, token)
	authtest.WantFailure(t, err, auth.ErrUnavailable, "waiting for the issuer's keys")
}

func TestBadTokenOptions(t *testing.T) {
	audiences := []string{"x"}
	for want, options := range map[string]config.JWT{
		"JWT_AUDIENCE: is not set": {Issuer: "https://localhost"},
		"not an https:// URL":      {Issuer: "http://issuer.invalid", Audiences: audiences},
		"holds a password":         {Issuer: "me", Audiences: audiences, KeysURL: "https://a:b@localhost"},
		"is not JSON: line 2":      {Issuer: "me", Audiences: audiences, KeysFile: config.Path(peers.WriteFile(t, "keys", "{\n,}"))},
		"not a JSON Web Key Set":   {Issuer: "me", Audiences: audiences, KeysFile: config.Path(peers.WriteFile(t, "keys", "{}"))},
	} {
		_, err := load(options)
		authtest.WantText(t, fmt.Sprint(err), want)
	}
	secure := authtest.Must(newRemoteKeys(config.JWT{Issuer: "https://localhost"}, nil, nil))
	if secure.checkURL("http://localhost/keys") == nil {
		t.Error("an issuer under TLS may point to plain HTTP")
	}
}
