package config

import (
	"fmt"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

const serviceRoute = "upstream: amqp://s:s@b\ntls_cert: c\n"

func TestFurtherIssuersInTheFileAndTheEnvironment(t *testing.T) {
	file := write(t, "gw.yaml", serviceRoute+`issuers:
  k8s: {jwt_issuer: k, jwt_audience: [a, b], jwt_bearer_file: token, jwt_ca: ca.pem}
routes:
  - {name: r, hostnames: r, upstream: 'amqp://s:s@b', issuers: {k8s: {jwt_issuer: other}}}
`)
	c := mustLoad(t, "CONFIG="+file, "ISSUERS_K8S_JWT_ISSUER=overridden", "ISSUERS_AWS_JWT_ISSUER=c", "ISSUERS_AWS_JWT_AUDIENCE_CLAIM=client_id",
		"ISSUERS_AWS_JWT_CA=", "ISSUERS_SERVICE_HOST=x")
	beside := func(name string) Path { return Path(filepath.Join(filepath.Dir(file), name)) }
	got := map[string]JWT{}
	for _, route := range c.AllRoutes() {
		for _, issuer := range route.Identity.Issuers {
			got[route.Name+"/"+issuer.Label] = issuer.JWT
		}
	}
	if want := (map[string]JWT{
		"default/aws": {Issuer: "c", AudienceClaim: "client_id"},
		"default/k8s": {Issuer: "overridden", Audiences: []string{"a", "b"}, BearerFile: beside("token"), CA: beside("ca.pem")},
		"r/k8s":       {Issuer: "other"},
	}); !reflect.DeepEqual(got, want) || len(c.Warnings) > 0 {
		t.Errorf("got %+v, and the warnings %q", got, c.Warnings)
	}
	if watched := strings.Join(c.Files, "\n"); strings.Contains(watched, string(beside("token"))) || !strings.Contains(watched, string(beside("ca.pem"))) {
		t.Errorf("the watched files are %q", c.Files)
	}
}

func TestFaultyIssuersGetOneClearProblem(t *testing.T) {
	wantOne := func(written string, err error, want string) {
		t.Helper()
		if text := fmt.Sprint(err); !strings.Contains(text, want) || strings.Contains(text, "\n") {
			t.Errorf("%s: got %q, want %q", written, text, want)
		}
	}
	for variables, want := range map[string]string{
		"ISSUERS=a":                     "AMQP_GW_ISSUERS: takes no value itself",
		"ISSUERS_JWT_ISSUER=x":          "has no label",
		"ISSUERS_k8s_JWT_ISSUER=x":      "has no label",
		"ISSUERS_0_JWT_ISSUER=x":        "has no label",
		"ISSUERS_MY_IDP_JWT_ISSUER=x":   "or its label has an underscore",
		"ISSUERS_A_ISSUER=x":            "the nearest is AMQP_GW_ISSUERS_A_JWT_ISSUER",
		"ISSUERS_A_JWT_GROUPS_CLAM=x":   "the nearest is AMQP_GW_ISSUERS_A_JWT_GROUPS_CLAIM",
		"ISSUERS_A_JWT_AUDIENCE=x":      "AMQP_GW_ISSUERS_A_JWT_ISSUER: is not set",
		`ISSUERS_A_JWT_ISSUER="quoted"`: "AMQP_GW_ISSUERS_A_JWT_ISSUER: the value is in quotes",
		"ISSUERS_A_JWT_ISSUER=x ISSUERS_A_JWT_JWKS_FILE=k ISSUERS_A_JWT_BEARER_FILE=t": "AMQP_GW_ISSUERS_A_JWT_BEARER_FILE: has no effect with JWT_JWKS_FILE",
	} {
		_, err := load(append(strings.Fields(variables), "UPSTREAM=amqp://s:s@b", "TLS_CERT=c")...)
		wantOne(variables, err, want)
	}
	for text, want := range map[string]string{
		"issuers:":                               "gw.yaml:3: issuers: expected a label",
		"issuers: [{jwt_issuer: x}]":             "expected a label",
		"issuers: {jwt_issuer: x}":               "jwt_issuer needs a label above it",
		"issuers: {my_idp: {jwt_issuer: x}}":     `the label "my_idp" must be`,
		"issuers: {A: {jwt_issuer: x}}":          `the label "A" must be`,
		"issuers: {a: https://x}":                "a: expected the issuer's settings",
		"issuers: {a: {issuer: x}}":              "the nearest is jwt_issuer",
		"issuers: {a: {users_file: x}}":          `"users_file" is no setting of an issuer`,
		"issuers: {a: {jwt_issuer: [x]}}":        "expected a plain value",
		"issuers: {a: {jwt_issuer: x}, a: {}}":   `"a" is already set`,
		"jwt_issuer: x\nissuers_a_jwt_issuer: x": "unknown key",
		"jwt_issuer: x\nroutes: [{name: r, hostnames: r, upstream: 'amqp://b', issuers: {a: {jwt_audience: x}}}]": `route "r": issuer "a": jwt_issuer: is not set`,
	} {
		_, err := load("CONFIG=" + write(t, "gw.yaml", serviceRoute+text))
		wantOne(text, err, want)
	}
	_, err := load("ISSUERS_A_JWT_ISSUER=x", "CONFIG="+write(t, "gw.yaml", "tls_cert: c\nroutes: [{name: r, hostnames: r, upstream: 'amqp://b'}]"))
	wantOne("beside routes", err, "AMQP_GW_ISSUERS_A_JWT_ISSUER: would have no effect")
}

func TestTheLimitOnFurtherIssuers(t *testing.T) {
	settings := []string{"UPSTREAM=amqp://s:s@b", "TLS_CERT=c"}
	for i := range 100 {
		settings = append(settings, fmt.Sprintf("ISSUERS_A%d_JWT_ISSUER=x", i))
	}
	mustLoad(t, settings...)
	_, err := load(append(settings, "ISSUERS_B_JWT_ISSUER=x")...)
	wantProblems(t, err, "limit of 100 further issuers")
}
