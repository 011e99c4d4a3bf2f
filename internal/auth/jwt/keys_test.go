package jwt

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/loader"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// changed returns a key with members added or replaced.
func changed(t *testing.T, key []byte, changes string) string {
	var members, more jwk
	if json.Unmarshal(key, &members) != nil || json.Unmarshal([]byte("{"+changes+"}"), &more) != nil {
		t.Fatalf("cannot change %s by %s", key, changes)
	}
	maps.Copy(members, more)
	return string(authtest.Must(json.Marshal(members)))
}

func TestWhichKeysAreSkippedAndWhy(t *testing.T) {
	private := authtest.Must(rsa.GenerateKey(rand.Reader, 2048))
	key := authtest.Must(json.Marshal(jose.JSONWebKey{Key: private.Public(), KeyID: "7"}))
	signer := authtest.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.RS256, Key: jose.JSONWebKey{Key: private, KeyID: "7"}}, nil))
	token := authtest.Must(authtest.Must(signer.Sign([]byte(`{"iss": "me", "aud": "you", "sub": "alice", "exp": 4000000000}`))).CompactSerialize())
	certificate := base64.StdEncoding.EncodeToString(devca.New("root").Server().Leaf.Raw)
	modulus := func(bytes int) string { return fmt.Sprintf(`"n": %q`, strings.Repeat("_", bytes/3*4)) }
	other := strings.TrimSuffix(strings.TrimPrefix(peers.StartIssuer(t).Keys(t), `{"keys":[`), "]}")
	for changes, reason := range map[string]string{
		fmt.Sprintf(`"x5c": [%q], "x5t#S256": %q`, certificate, strings.Repeat("A", 43)): "",
		`"x5c": ["not base64"]`:       "",
		`"x5c": "no list"`:            "",
		`"x5t": "short", "x5u": "::"`: "",
		`"x5t#S256": 1`:               "",
		`"d": "damaged", "p": 1`:      "",
		`"kid": 7, "key_ops": 1`:      "",
		`"use": null, "alg": null`:    "",
		`"use": "SIG"`:                "",
		fmt.Sprintf(`"n": %q`, base64.StdEncoding.EncodeToString(private.N.Bytes())): "",

		`"use": "enc"`:      "it is for encryption",
		`"use": "tls"`:      `its use is "tls", not sig`,
		`"alg": "RSA-OAEP"`: `its algorithm is "RSA-OAEP", and such a key signs with RS256`,
		`"alg": "ES256"`:    `its algorithm is "ES256"`,
		`"kty": "oct"`:      `its type is "oct"`,
		`"e": null`:         `it lacks the member "e"`,
		`"n": "!"`:          "it is damaged",
		modulus(255):        "it has 2040 bits, and RSA needs 2048",
		modulus(513):        "it has more than the limit of 4096 bits",
		`"kty": "EC", "crv": "secp256k1", "x": "AA", "y": "AA"`: `its curve is "secp256k1"`,
		`"kty": "OKP", "crv": "X25519", "x": "AA"`:              `its curve is "X25519"`,
		`"kty": "EC", "crv": "P-256", "x": "AA", "y": "AA"`:     "it is damaged",
	} {
		var l loader.Loader
		file := peers.WriteFile(t, "keys", `{"keys": [`+other+","+changed(t, key, changes)+"]}")
		settings := config.Identity{JWT: config.JWT{Issuer: "me", Audiences: []string{"you"}, KeysFile: config.Path(file)}}
		_, err := New(&l, new(loader.Files[*KeySet]), settings, nil, nil).CheckToken(t.Context(), token)
		warnings := strings.Join(l.Warnings, "\n")
		if reason == "" && (err != nil || warnings != "") || reason != "" && (err == nil || !strings.Contains(warnings, `the key "7" is skipped: `+reason)) {
			t.Errorf("%.60s: the login gave %v, and the warnings are %q", changes, err, warnings)
		}
	}
	_, err := parseKeys([]byte(`{"keys": [1]}`))
	authtest.WantText(t, fmt.Sprint(err), `no usable signing key; the key "#1" is skipped`)
}

// expire makes the next login wait for a fetch.
func (r *remoteKeys) expire() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.fetched, r.tried = time.Now().Add(-2*keysUsableFor), time.Now().Add(-fetchInterval)
}

func TestTheObserverHearsOfEachThingOnce(t *testing.T) {
	issuer := peers.StartIssuer(t)
	var document atomic.Value
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, document.Load()) }))
	defer site.Close()
	tokens := authtest.Must(load(config.JWT{Issuer: issuer.URL, Audiences: []string{peers.Audience}, KeysURL: site.URL}))
	with := func(keys string) string { return strings.Replace(issuer.Keys(t), "[", "["+keys+",", 1) }
	for _, step := range [][2]string{
		{with(`{"kid": "a", "use": "enc"}`), `the key "a" is skipped: it is for encryption`},
		{with(`{"kid": "a", "use": "enc"}`), ""},
		{with(`{"kid": "b", "kty": "RSA"}, {"kid": "a", "use": "enc"}`), `the key "b" is skipped: it lacks the member "n"`},
		{"{}", "fetched: identity source misconfigured"},
		{"{}", ""},
		{with(`{"kid": "a", "use": "enc"}`), "fetched: <nil>"},
	} {
		document.Store(step[0])
		remote := tokens.all[0].remote
		remote.expire()
		_, _ = tokens.CheckToken(t.Context(), issuer.Token(t, "alice", ""))
		if heard := remote.observer.(*notes).take(); !strings.HasPrefix(heard, step[1]) || strings.Contains(heard, "\n") || (heard == "") != (step[1] == "") {
			t.Errorf("heard %q, want %q", heard, step[1])
		}
	}
}

func TestTheBearerFileIsReadAtEachFetch(t *testing.T) {
	issuer := peers.StartIssuer(t)
	options, token := discovering(issuer), issuer.Token(t, "alice", "")
	issuer.Bearer.Store(new("first"))
	_, err := authtest.Must(load(options)).CheckToken(t.Context(), token)
	authtest.WantFailure(t, err, auth.ErrMisconfigured, "401; JWT_BEARER_FILE must")

	options.BearerFile = config.Path(peers.WriteFile(t, "token", "first"))
	tokens := authtest.Must(load(options))
	for _, step := range []struct{ wanted, written, result string }{
		{"first", "first", "alice []"},
		{"second", "first", "401"},
		{"second", "\ufeffsecond\r\n", "alice []"},
		{"second", "", "must hold one token"},
		{"second", "Bearer second", "must hold one token"},
		{strings.Repeat("x", maxBearerBytes), strings.Repeat("x", maxBearerBytes), "alice []"},
		{"second", strings.Repeat("x", maxBearerBytes+1), "limit of 64 KiB"},
	} {
		issuer.Bearer.Store(&step.wanted)
		if err := os.WriteFile(string(options.BearerFile), []byte(step.written), 0o600); err != nil {
			t.Fatal(err)
		}
		tokens.all[0].remote.expire()
		authtest.WantText(t, authtest.Summary(tokens.CheckToken(t.Context(), token)), step.result)
	}

	options.BearerFile = "the-token-itself"
	if _, err := load(options); err == nil || strings.Contains(err.Error(), "itself") {
		t.Errorf("a token in place of its file: %v", err)
	}
}

func TestTheBearerTokenFollowsNoRedirectToAnotherServer(t *testing.T) {
	issuer, shown := peers.StartIssuer(t), make(chan string, 3)
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		shown <- r.Header.Get("Authorization")
		fmt.Fprint(w, issuer.Keys(t))
	}))
	defer other.Close()
	first := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		shown <- r.Header.Get("Authorization")
		http.Redirect(w, r, map[string]string{"/": "/moved", "/moved": other.URL}[r.URL.Path], http.StatusFound)
	}))
	defer first.Close()
	options := config.JWT{Issuer: issuer.URL, Audiences: []string{peers.Audience}, KeysURL: first.URL, BearerFile: config.Path(peers.WriteFile(t, "token", "t"))}
	if _, err := authtest.Must(load(options)).CheckToken(t.Context(), issuer.Token(t, "alice", "")); err != nil {
		t.Fatal(err)
	}
	if got := [...]string{<-shown, <-shown, <-shown}; got != [...]string{"Bearer t", "Bearer t", ""} {
		t.Errorf("the servers were shown %q", got)
	}
}
