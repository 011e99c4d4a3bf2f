package providers

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestKeycloakMintsWhatATestAsksFor(t *testing.T) {
	t.Parallel()
	realm := peers.SharedKeycloak(t).NewRealm(t)
	subjects := map[string]bool{}
	for _, content := range []peers.TokenContent{
		{Lifetime: 7 * time.Second, Audiences: []string{"a", "b"}, Scopes: []string{"rabbitmq.read:*/*", "x"}, Groups: []string{"dev", "ops"}},
		{Lifetime: time.Hour, Audiences: []string{"b"}, Scopes: []string{"x"}, Groups: []string{"ops"}},
	} {
		var claims struct {
			jwt.Claims
			Scope  string   `json:"scope"`
			Groups []string `json:"groups"`
		}
		token := authtest.Must(jwt.ParseSigned(realm.Token(t, "orders", content), []jose.SignatureAlgorithm{jose.RS256}))
		if err := token.UnsafeClaimsWithoutVerification(&claims); err != nil {
			t.Fatal(err)
		}
		subjects[claims.Subject] = true
		same := func(got, want []string, added ...string) bool {
			return slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(append(added, want...))))
		}
		// Keycloak reads the clock once for iat and again for exp.
		if (claims.Expiry.Time().Sub(claims.IssuedAt.Time())-content.Lifetime).Abs() > 2*time.Second || !same(claims.Groups, content.Groups) ||
			!same(claims.Audience, content.Audiences, "account") || !same(strings.Fields(claims.Scope), content.Scopes, "email", "profile") {
			t.Errorf("asked for %+v, and got %+v", content, claims)
		}
	}
	if len(subjects) != 1 {
		t.Errorf("one client has the subjects %v", subjects)
	}
}
