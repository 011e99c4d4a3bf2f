package peers

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// Audience is the audience of an Issuer's tokens.
const Audience = "amqp-gw"

// Issuer signs JWTs, and serves OpenID Connect discovery and its keys (at /keys) over TLS.
type Issuer struct {
	*httptest.Server
	CAFile  string
	Fetches atomic.Int64 // of the keys
	// Bearer, if set, is the token that every request must show, as at a Kubernetes API server.
	Bearer atomic.Pointer[string]

	key atomic.Pointer[jose.JSONWebKey]
}

// StartIssuer starts one with a key.
func StartIssuer(t testing.TB) *Issuer {
	t.Helper()
	ca, routes := devca.New("issuer CA"), http.NewServeMux()
	i := &Issuer{CAFile: CAFile(t, ca)}
	i.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if bearer := i.Bearer.Load(); bearer != nil && r.Header.Get("Authorization") != "Bearer "+*bearer {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		routes.ServeHTTP(w, r)
	}))
	routes.HandleFunc("/.well-known/openid-configuration", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"issuer": "https://%s", "jwks_uri": "https://%[1]s/keys"}`, r.Host)
	})
	routes.HandleFunc("/keys", func(w http.ResponseWriter, _ *http.Request) {
		i.Fetches.Add(1)
		fmt.Fprint(w, i.Keys(t))
	})
	i.Rotate(t)
	i.TLS = &tls.Config{Certificates: []tls.Certificate{ca.Server().TLS()}}
	i.Config.ErrorLog = log.New(io.Discard, "", 0)
	i.StartTLS()
	t.Cleanup(i.Close)
	return i
}

// Rotate replaces the key.
func (i *Issuer) Rotate(t testing.TB) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	i.key.Store(&jose.JSONWebKey{Key: key, KeyID: rand.Text(), Algorithm: "ES256", Use: "sig"})
}

// Keys returns the JSON Web Key Set.
func (i *Issuer) Keys(t testing.TB) string {
	document, err := json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{i.key.Load().Public()}})
	if err != nil {
		t.Error(err)
	}
	return string(document)
}

// Token returns a token for subject that lasts an hour. changes are JSON members,
// such as `"exp": null`, that add claims or replace them. With `"aud": null` it has no aud at all.
func (i *Issuer) Token(t testing.TB, subject, changes string) string {
	t.Helper()
	var changed map[string]json.RawMessage
	if err := json.Unmarshal([]byte("{"+changes+"}"), &changed); err != nil {
		t.Fatal(err)
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: i.key.Load()}, nil)
	if err != nil {
		t.Fatal(err)
	}
	claims := jwt.Claims{Issuer: i.URL, Subject: subject, Audience: jwt.Audience{Audience}, Expiry: jwt.NewNumericDate(time.Now().Add(time.Hour))}
	if string(changed["aud"]) == "null" {
		delete(changed, "aud")
		claims.Audience = nil
	}
	token, err := jwt.Signed(signer).Claims(claims).Claims(&rawClaims{changed}).Serialize()
	if err != nil {
		t.Fatal(err)
	}
	return token
}

// rawClaims is a struct because the JWT builder takes no other kind of map than its own.
type rawClaims struct{ members map[string]json.RawMessage }

func (c *rawClaims) MarshalJSON() ([]byte, error) { return json.Marshal(c.members) }
