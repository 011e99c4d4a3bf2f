package kubernetes

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

func refuses(t *testing.T, values, want string) {
	t.Run(values, func(t *testing.T) {
		t.Parallel()
		if _, err := output(template(t, "amqp-gw", leastValues, values)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	})
}

func TestImpossibleValues(t *testing.T) {
	t.Parallel()
	const (
		sacred = "sacred: {enabled: true, existingSecret: s, tls: {existingSecret: s}"
		route  = "routes: [{name: a, hostnames: [a], upstream: 'amqp://a'"
	)
	for _, c := range [][2]string{
		{"replicas: 3", "'replicas' not allowed"},
		{"settings: {drain_grays: 5s}", "'drain_grays' not allowed"},
		{"settings: {drain_grace: soon}", "/settings/drain_grace"},
		{"settings: {drain_grace: 20}", "needs a unit"},
		{"listeners: {amqps: {containerPort: 443}}", "/listeners/amqps/containerPort"},
		{"podDisruptionBudget: {maxUnavailable: 0}", "/podDisruptionBudget/maxUnavailable"},
		{"image: {repository: ''}", "No image of amqp-gw is published"},
		{"image: {tag: ''}", "its tag or digest"},
		{"settings: {upstream: ''}", "name the broker"},
		{"settings: {listen: 'amqps://:1'}", "use listeners"},
		{"settings: {admin: 'off'}", "use adminPort"},
		{"settings: {tls_cert: a.pem}", "keep one of the two"},
		{"tls: {existingSecret: ''}", "need a certificate"},
		{"tls: {certManager: {enabled: true}}", "only one of"},
		{"tls: {existingSecret: '', certManager: {enabled: true}}", "issuerRef.name"},
		{"listeners: {amqps: {enabled: false}}", "enable one of listeners"},
		{"listeners: {ws: {enabled: true}}", "ws has no TLS"},
		{"listeners: {wss: {enabled: true, port: 5671}}", "listeners.wss has the same port as listeners.amqps"},
		{"adminPort: 5671", "same port as adminPort"},
		{"listeners: {amqps: {nodePort: 30000}}", "needs a service.type"},
		{"service: {loadBalancerSourceRanges: [192.0.2.0/24]}", "would keep nobody out"},
		{"extraEnv: [{name: AMQP_GW_DRAIN_GRACE, value: 1h}]", "move it to settings"},
		{"extraVolumes: [{name: tls}]", "is taken"},
		{"extraVolumeMounts: [{name: a, mountPath: /a}]", "no volume called a"},
		{"settings: {tls_client_ca: null}", "/settings/tls_client_ca"},
		{"policy: ''", "'/policy': minLength"},
		{"files: {amqp-gw.yaml: a}", "choose another name"},
		{"{policy: a, files: {policy.yaml: b}}", "keep one of them"},
		{"{policy: a, settings: {upstream: '', " + route + "}]}}", "routes do not inherit it"},
		{"settings: {policy_file: a.yaml}", "a.yaml, which is not in files"},
		{"settings: {users_file: /etc/amqp-gw/secrets/users}", "set existingSecret"},
		{"settings: {" + route + ", upstream_ca: /etc/amqp-gw/extra/a/ca.crt}]}", "settings.routes[0].upstream_ca names"},
		{"settings: {issuers: {a: {jwt_bearer_file: " + serviceAccountFolder + "/token}}}", "needs automountServiceAccountToken"},
		{"redis: {enabled: true}", "set redis.existingSecret"},
		{"{redis: {enabled: true}, settings: {redis_url: 'redis://a'}}", "keep one of the two"},
		{"sacred: {enabled: true}", "SACRED server needs a certificate"},
		{"sacred: {enabled: true, tls: {existingSecret: s}}", "set sacred.existingSecret"},
		{sacred + ", settings: {sacred_store_file: null}}", "postgres:// URL"},
		{"{" + sacred + "}, settings: {ldap_url: 'ldaps://a'}}", "sacred.checkLogins"},
		{"prometheusRule: {enabled: true}", "set serviceMonitor.enabled"},
		{"{serviceMonitor: {enabled: true}, prometheusRule: {enabled: true, disabled: [Down]}}", "no alert called Down"},
	} {
		refuses(t, c[0], c[1])
	}
}

func TestNoSecretGetsIntoAConfigMap(t *testing.T) {
	t.Parallel()
	const want = "must not be in a ConfigMap"
	for _, values := range []string{
		"settings: {upstream: ['amqp://a', 'amqp://user:pass/word@b']}",
		"settings: {redis_url: 'redis://a?master_name=m&sentinel_password=secret'}",
		"settings: {routes: [{name: a, hostnames: [a], upstream: 'amqp://a', upstream_password: secret}]}",
		"{settings: {users_file: users}, files: {users: a}}",
		"{settings: {tls_ticket_keys_file: /etc/amqp-gw/config/keys}, files: {keys: a}}",
		"files: {bundle.pem: '-----BEGIN EC PRIVATE KEY-----'}",
	} {
		refuses(t, values, want)
	}

	// The gateway's secrets are the settings that also have a _file form, so a new one is held to this too.
	var schema struct{ Properties map[string]json.RawMessage }
	must(t, json.Unmarshal([]byte(read(t, settingsSchema)), &schema))
	for name := range schema.Properties {
		switch {
		case schema.Properties[name+"_file"] == nil, name == "upstream_user":
		case strings.HasPrefix(name, "acme_"):
			refuses(t, fmt.Sprintf("settings: {%s: secret}", name), "use tls.certManager")
		case name == "upstream", name == "redis_url":
			refuses(t, fmt.Sprintf("settings: {%s: 'scheme://:secret@host'}", name), want)
		default:
			refuses(t, fmt.Sprintf("settings: {%s: secret}", name), want)
		}
	}
}
