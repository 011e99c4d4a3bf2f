package providers

import (
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/amqp-gw/amqp-gw/saslframe"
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

// followRecipe does the manual's steps in a realm. The client orders has the scope, and the client other does not.
// ann is a contractor through her group's parent, and the service account of orders through a composite role.
func followRecipe(t *testing.T, realm *peers.Realm) {
	realm.Admin(t, "POST", "/client-scopes", `{"name": "amqp-gw", "protocol": "openid-connect", "protocolMappers": [
		{"name": "audience", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper",
		 "config": {"included.custom.audience": "amqp-gw", "access.token.claim": "true"}}]}`)
	person := func(name, groups string) string {
		return fmt.Sprintf(`{"username": %q, "enabled": true, "email": "%[1]s@example.org", "firstName": "A", "lastName": "B", "groups": [%s],
			"credentials": [{"type": "password", "value": "secret"}]}`, name, groups)
	}
	client := func(name, more string) string {
		return fmt.Sprintf(`{"clientId": %q, "secret": "secret", "serviceAccountsEnabled": true, "directAccessGrantsEnabled": true, %s}`, name, more)
	}
	const scopes = `"defaultClientScopes": ["basic", "profile", "roles", "amqp-gw"]`
	for _, body := range []string{client("orders", scopes), client("other", `"enabled": true`), client("narrow", scopes+`, "fullScopeAllowed": false`)} {
		realm.Admin(t, "POST", "/clients", body)
	}
	realm.Admin(t, "POST", "/partialImport", `{
		"roles": {"realm": [{"name": "contractors"}, {"name": "agency", "composite": true, "composites": {"realm": ["contractors"]}}]},
		"groups": [{"name": "outside", "path": "/outside", "realmRoles": ["contractors"], "subGroups": [{"name": "acme"}]}],
		"users": [`+person("ann", `"/outside/acme"`)+","+person("ben", "")+"]}")
	account := realm.IDs(t, "/users?exact=true&username=service-account-orders")[0]
	realm.Admin(t, "POST", "/users/"+account+"/role-mappings/realm", "["+string(realm.Admin(t, "GET", "/roles/agency", ""))+"]")
}

// tokenOf returns a user's token from a client, or the client's own.
func tokenOf(t *testing.T, realm *peers.Realm, client, user string) string {
	form := url.Values{"client_id": {client}, "client_secret": {"secret"}, "grant_type": {"client_credentials"}}
	if user != "" {
		form["grant_type"], form["username"], form["password"] = []string{"password"}, []string{user}, []string{"secret"}
	}
	return realm.Grant(t, form)
}

func TestKeycloakByTheRecipe(t *testing.T) {
	t.Parallel()
	realm := peers.SharedKeycloak(t).NewRealm(t)
	followRecipe(t, realm)
	realm.Admin(t, "PUT", "", `{"accessTokenLifespan": 3600}`)
	g := startGateway(t, peers.Settings{"CONFIG": recipe(t, "tokens.md", "Keycloak"), "JWT_ISSUER": realm.Issuer, "JWT_CA": realm.CAFile}, contractorsDenied...)

	old := tokenOf(t, realm, "orders", "ben")
	ben, ann := g.admits(t, "-", old, "ben"), g.admits(t, "-", tokenOf(t, realm, "orders", "ann"), "ann")
	wantSend(t, ben, "payroll", true)
	wantSend(t, ann, "payroll", false)
	wantSend(t, ann, "orders", true)
	wantSend(t, g.admits(t, "-", tokenOf(t, realm, "orders", ""), "service-account-orders"), "payroll", false)
	g.refuses(t, "-", tokenOf(t, realm, "other", ""), saslframe.Auth, `audience is "account"`)
	wantSend(t, g.admits(t, "-", tokenOf(t, realm, "narrow", "ann"), "ann"), "payroll", true) // as the manual warns
	g.WaitLog(t, "issuer's key skipped", "issuer", realm.Issuer, "reason", "it is for encryption", "level", "info")

	for i, provider := range []string{"ecdsa-generated", "eddsa-generated"} {
		algorithm := []string{"ES256", "EdDSA"}[i]
		realm.Admin(t, "POST", "/components", fmt.Sprintf(`{"name": %q, "providerId": %[1]q, "providerType": "org.keycloak.keys.KeyProvider", "config": {}}`, provider))
		realm.Admin(t, "PUT", "", fmt.Sprintf(`{"defaultSignatureAlgorithm": %q}`, algorithm))
		renewed := tokenOf(t, realm, "orders", "")
		authtest.Must(jwt.ParseSigned(renewed, []jose.SignatureAlgorithm{jose.SignatureAlgorithm(algorithm)}))
		g.WaitUntil(t, "the new key to be fetched", func() bool { _, err := peers.GoAMQP.Connect(t, g.Dial("-", renewed)); return err == nil })
	}
	wantSend(t, ben, "payroll", true)
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		client.MustConnect(t, g.Dial("-", old)).RoundTrip(peers.Queue(), "hello")
	})
}

func TestSeveralRealmsOnOneRoute(t *testing.T) {
	t.Parallel()
	keycloak := peers.SharedKeycloak(t)
	staff, partner, agency := keycloak.NewRealm(t), keycloak.NewRealm(t), keycloak.NewRealm(t)
	token := func(realm *peers.Realm, client string, groups ...string) string {
		return realm.Token(t, client, peers.TokenContent{Groups: groups})
	}
	issuer := func(realm *peers.Realm) string {
		return fmt.Sprintf("jwt_issuer: %q, jwt_ca: %q, jwt_audience: amqp-gw, jwt_name_claim: client_id", realm.Issuer, realm.CAFile)
	}
	file := peers.WriteFile(t, "gw.yaml", fmt.Sprintf("{%s, issuers: {partner: {%s}}}", issuer(staff), issuer(partner)))
	g := startGateway(t, peers.Settings{
		"CONFIG": file, "ISSUERS_AGENCY_JWT_ISSUER": agency.Issuer, "ISSUERS_AGENCY_JWT_CA": agency.CAFile,
		"ISSUERS_AGENCY_JWT_AUDIENCE": "amqp-gw", "ISSUERS_AGENCY_JWT_NAME_CLAIM": "client_id",
	}, "groups: [ops], send: [staff]", "groups: ['jwt-partner:ops'], send: [partner]", "users: ['jwt-agency:orders'], send: [agency]")
	conns := map[string]*peers.Conn{
		"staff":   g.admits(t, "-", token(staff, "orders", "ops"), "orders"),
		"partner": g.admits(t, "-", token(partner, "orders", "ops"), "jwt-partner:orders"),
		"agency":  g.admits(t, "-", token(agency, "orders", "ops", "jwt-partner:ops"), "jwt-agency:orders"),
	}
	for own, conn := range conns {
		for address := range conns {
			wantSend(t, conn, address, address == own)
		}
	}
	g.refuses(t, "-", token(staff, "jwt-agency:orders"), saslframe.Auth, "prefix of the issuer agency")
	g.refuses(t, "-", token(staff, "orders", "jwt-partner:ops"), saslframe.Auth, "prefix of the issuer partner")

	if err := os.Rename(peers.WriteFile(t, "next.yaml", "{"+issuer(staff)+"}"), file); err != nil {
		t.Fatal(err)
	}
	if failure := conns["partner"].WaitClosed(); failure == nil || !strings.Contains(failure.Description, "no longer accepted") {
		t.Errorf("the partner's connection ended with %v", failure)
	}
	g.refuses(t, "-", token(partner, "orders", "ops"), saslframe.Auth, "not one of")
	wantSend(t, conns["staff"], "staff", true)
	wantSend(t, conns["agency"], "agency", true)
}
