package jwt

import (
	"fmt"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func routeOf(o auth.Options, first config.JWT, further ...config.Issuer) *auth.Authenticator {
	o.Tokens = authtest.Must(load(first, further...))
	for _, issuer := range further {
		o.IssuerLabels = append(o.IssuerLabels, issuer.Label)
	}
	return authtest.Route(o)
}

func TestNoIssuerPassesForAnother(t *testing.T) {
	first, a, b := peers.StartIssuer(t), peers.StartIssuer(t), peers.StartIssuer(t)
	further := []config.Issuer{{Label: "a", JWT: discovering(a)}, {Label: "b", JWT: discovering(b)}}
	alone := routeOf(auth.Options{}, discovering(first), further...)
	withDirectory := routeOf(auth.Options{Directory: &authtest.Directory{}}, discovering(first), further...)
	const reserved, unsigned = "starts with the prefix of the issuer a", "none of the issuer's keys"
	for _, c := range []struct{ token, alone, withDirectory string }{
		{first.Token(t, "ann", `"groups": "ops"`), "ann [ops]", "jwt:ann [jwt:ops]"},
		{a.Token(t, "ann", `"groups": "ops"`), "jwt-a:ann [jwt-a:ops]", "jwt-a:ann [jwt-a:ops]"},
		{b.Token(t, "jwt-a:ann", `"groups": "jwt-a:ops"`), "jwt-b:jwt-a:ann [jwt-b:jwt-a:ops]", "jwt-b:jwt-a:ann [jwt-b:jwt-a:ops]"},
		{first.Token(t, "jwt-a:ann", ""), reserved, "jwt:jwt-a:ann []"},
		{first.Token(t, " JWT-A：ann", ""), reserved, "jwt: JWT-A：ann []"},
		{first.Token(t, "ann", `"groups": "jwt-a:ops"`), reserved, "jwt:ann [jwt:jwt-a:ops]"},
		{first.Token(t, "jwt-c:ann", `"groups": ["jwt-a", "a:ops"]`), "jwt-c:ann [jwt-a a:ops]", "jwt:jwt-c:ann [jwt:jwt-a jwt:a:ops]"},
		{a.Token(t, " ", ""), "is empty", "is empty"},
		{a.Token(t, "ann", `"groups": "\n"`), "control character", "control character"},
		{a.Token(t, "ann", fmt.Sprintf(`"iss": %q`, first.URL)), unsigned, unsigned},
		{first.Token(t, "ann", fmt.Sprintf(`"iss": %q`, b.URL)), unsigned, "(issuer b)"},
		{a.Token(t, "ann", `"iss": "nobody"`), "not one of", "not one of"},
	} {
		authtest.WantText(t, authtest.Summary(authtest.Plain(t, alone, "", c.token)), c.alone)
		authtest.WantText(t, authtest.Summary(authtest.Plain(t, withDirectory, "", c.token)), c.withDirectory)
	}
	authtest.WantText(t, authtest.Summary(authtest.Plain(t, withDirectory, "jwt-a:ann", "secret")), reserved)

	for i, issuer := range []*peers.Issuer{first, a, b} {
		earlier := authtest.Must(authtest.Plain(t, alone, "", issuer.Token(t, "ann", "")))
		for j, renewer := range []*peers.Issuer{first, a, b} {
			if _, err := alone.RenewToken(t.Context(), earlier, renewer.Token(t, "ann", "")); (err == nil) != (i == j) {
				t.Errorf("issuer %d renewed the token of %s: %v", j, earlier.Name, err)
			}
		}
	}
}

func TestIssuersOfOneNameAreToldApartByAudience(t *testing.T) {
	east, west := peers.StartIssuer(t), peers.StartIssuer(t)
	cluster := func(issuer *peers.Issuer, audience string) config.JWT {
		return config.JWT{Issuer: "cluster", Audiences: []string{audience}, KeysURL: issuer.URL + "/keys", CA: config.Path(issuer.CAFile)}
	}
	a := routeOf(auth.Options{}, config.JWT{}, config.Issuer{Label: "east", JWT: cluster(east, "e")}, config.Issuer{Label: "west", JWT: cluster(west, "w")})
	try := func(issuer *peers.Issuer, audience, want string) {
		t.Helper()
		authtest.WantText(t, authtest.Summary(authtest.Plain(t, a, "", issuer.Token(t, "ann", `"iss": "cluster", "aud": `+audience))), want)
	}
	try(east, `"w"`, "none of the issuer's keys")
	try(west, `"w"`, "jwt-west:ann []")
	if east.Fetches.Load() > 0 {
		t.Error("tokens for the west had the east's keys fetched")
	}
	try(east, `["w", "e"]`, "jwt-east:ann []")
	try(east, `"x"`, "the token's audience is")

	_, err := load(cluster(east, "e"), config.Issuer{Label: "west", JWT: cluster(west, "e")})
	authtest.WantText(t, fmt.Sprint(err), "give each an audience of its own")
}

func TestTheAudienceClaim(t *testing.T) {
	issuer := peers.StartIssuer(t)
	for _, c := range [][3]string{
		{"client_id", `"aud": null, "client_id": "amqp-gw"`, "alice []"},
		{"client_id", `"client_id": "other"`, `audience is "other"`},
		{"client_id", ``, `no audience in the claim "client_id"`},
		{"client_id", `"client_id": 7`, "neither text nor"},
		{"scope", `"scope": "read amqp-gw"`, "alice []"},
		{"app.ids", `"app": {"ids": ["x", "amqp-gw"]}`, "alice []"},
	} {
		options := discovering(issuer)
		options.AudienceClaim = c[0]
		authtest.WantText(t, authtest.Summary(authtest.Plain(t, tokenRoute(options), "", issuer.Token(t, "alice", c[1]))), c[2])
	}
}

func TestAReloadJudgesEachTokenByItsOwnIssuer(t *testing.T) {
	first, second := peers.StartIssuer(t), peers.StartIssuer(t)
	byClient := discovering(second)
	byClient.AudienceClaim = "client_id"
	further := config.Issuer{Label: "a", JWT: discovering(second)}
	before := routeOf(auth.Options{}, discovering(first), further)
	ofFirst := authtest.Must(authtest.Plain(t, before, "", first.Token(t, "jwt-b:ann", "")))
	ofSecond := authtest.Must(authtest.Plain(t, before, "", second.Token(t, "ann", "")))
	for name, c := range map[string]struct {
		after *auth.Authenticator
		stay  [2]bool
	}{
		"nothing changes":           {routeOf(auth.Options{}, discovering(first), further), [2]bool{true, true}},
		"the further issuer goes":   {routeOf(auth.Options{}, discovering(first)), [2]bool{true, false}},
		"the first issuer goes":     {routeOf(auth.Options{}, config.JWT{}, further), [2]bool{false, true}},
		"they change places":        {routeOf(auth.Options{}, discovering(second), config.Issuer{Label: "a", JWT: discovering(first)}), [2]bool{}},
		"the label takes a name":    {routeOf(auth.Options{}, discovering(first), config.Issuer{Label: "b", JWT: further.JWT}), [2]bool{}},
		"another claim is audience": {routeOf(auth.Options{}, discovering(first), config.Issuer{Label: "a", JWT: byClient}), [2]bool{true, false}},
		"a directory is added":      {routeOf(auth.Options{Directory: &authtest.Directory{}}, discovering(first), further), [2]bool{false, true}},
	} {
		for i, identity := range []auth.Identity{ofFirst, ofSecond} {
			if _, err := c.after.Recheck(identity, auth.Peer{}); (err == nil) != c.stay[i] {
				t.Errorf("%s: %s gets %v", name, identity.Name, err)
			}
		}
	}
}
