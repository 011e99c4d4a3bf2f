package kubernetes

import (
	"net/url"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"k8s.io/pod-security-admission/api"
	security "k8s.io/pod-security-admission/policy"
	"sigs.k8s.io/yaml"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestSetsOfValues(t *testing.T) {
	t.Parallel()
	sets := map[string][]string{
		"least":       {leastValues},
		"every value": {read(t, "testdata/every-value.yaml")},
		"plaintext": {leastValues, `
tls: {existingSecret: ""}
settings: {allow_plaintext: true}
listeners: {amqps: {enabled: false}, amqp: {enabled: true}, ws: {enabled: true}}`},
		"certificates in the settings": {leastValues, `
tls: {existingSecret: ""}
extraSecrets: [amqp-gw-tls, broker-tls]
settings:
  tls_cert: [/etc/amqp-gw/extra/amqp-gw-tls/tls.crt, /etc/amqp-gw/extra/broker-tls/tls.crt]
  tls_key: /etc/amqp-gw/extra/amqp-gw-tls/tls.key, ../extra/broker-tls/tls.key`},
		"SACRED for one route": {`
image: {repository: amqp-gw, tag: local}
tls: {existingSecret: amqp-gw-tls}
settings:
  routes:
    - {name: keys, hostnames: ["*"], upstream: "sacred://amqp-gw-sacred.messaging.svc:1118", sacred_ca: /etc/amqp-gw/sacred/ca.crt}
sacred: {enabled: true, existingSecret: amqp-gw-sacred, tls: {existingSecret: sacred-tls}, settings: {sacred_store_key_file: null}}`},
	}
	paths, err := filepath.Glob(examples + "*")
	must(t, err)
	for _, path := range paths {
		sets[filepath.Base(path)] = []string{read(t, path)}
	}
	for name, values := range sets {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// Lint passes over a template's own refusal, which only the render shows.
			o := render(t, values...)
			mustOutput(t, helm(t, append([]string{"lint", "--strict", chart}, valueFlags(t, values)...)...))
			checkObjects(t, o)
			checkRestricted(t, o)
		})
	}
}

func TestManifests(t *testing.T) {
	t.Parallel()
	for _, path := range []string{deployment, repository + "deploy/kubernetes/sidecar.yaml"} {
		checkObjects(t, mustDecode(t, read(t, path)))
	}
}

func checkObjects(t *testing.T, o *objects) {
	t.Helper()
	must(t, o.disagreements())
	c, checked := newCluster(t, o), 0
	for name, w := range o.workloads() {
		if w.Spec.Containers[0].Name == "amqp-gw" {
			checked++
			if !strings.HasSuffix(mustOutput(t, c.layOut(name).exec("check")), "\nok\n") {
				t.Errorf("the check of %s did not end in ok", name)
			}
		}
	}
	if checked == 0 {
		t.Error("no pod runs amqp-gw")
	}
}

func checkRestricted(t *testing.T, o *objects) {
	t.Helper()
	evaluator, err := security.NewEvaluator(security.DefaultChecks(), nil)
	must(t, err)
	restricted := api.LevelVersion{Level: api.LevelRestricted, Version: api.LatestVersion()}
	for name, w := range o.workloads() {
		if result := security.AggregateCheckResults(evaluator.EvaluatePod(restricted, &w.ObjectMeta, &w.Spec)); !result.Allowed {
			t.Errorf("%s is not restricted: %s", name, result.ForbiddenDetail())
		}
	}
}

func TestTheManualsInstall(t *testing.T) {
	t.Parallel()
	page := strings.ReplaceAll(read(t, repository+"docs/kubernetes.md"), "\\\n", "")
	commands := regexp.MustCompile(`(?m)^helm install (.*)$`).FindAllStringSubmatch(page, -1)
	if len(commands) == 0 {
		t.Fatal("the page installs nothing")
	}
	for _, command := range commands {
		cmd := helm(t, append([]string{"template", "--namespace", namespace}, strings.Fields(command[1])...)...)
		cmd.Dir = repository
		checkObjects(t, mustDecode(t, mustOutput(t, cmd)))
	}
}

func TestReleasesKeepApart(t *testing.T) {
	t.Parallel()
	var manifests []string
	for _, release := range []string{"amqp-gw", "orders", "v1.2", strings.Repeat("long", 13)} {
		manifests = append(manifests, mustOutput(t, template(t, release, read(t, examples+"sacred.yaml"), `
serviceMonitor: {enabled: false}
prometheusRule: {enabled: false}`)))
	}
	must(t, mustDecode(t, strings.Join(manifests, "\n")).disagreements())
}

func TestFilesArriveUnchanged(t *testing.T) {
	t.Parallel()
	withPolicy := func(text string) *exec.Cmd {
		cmd := template(t, "amqp-gw", leastValues)
		cmd.Args = append(cmd.Args, "--set-file", "policy="+peers.WriteFile(t, "policy.yaml", text))
		return cmd
	}
	for _, text := range []string{"rules: [{send: [pr\xfcfung]}]", "r\x00u\x00l\x00e\x00s\x00"} {
		if _, err := output(withPolicy(text)); err == nil || !strings.Contains(err.Error(), "is not UTF-8") {
			t.Errorf("%q: got %v", text, err)
		}
	}
	for _, text := range []string{
		"rules:\n  - send: [orders]\n\n\n",
		"\ufeff# Prüfung \r\nrules:\r\n  - send: [orders]",
		"  rules:\n    - send: [\"{{ .Release.Name }}\"]\t\n",
		"---\nrules:\n  - send: [orders]\n",
	} {
		o := mustDecode(t, mustOutput(t, withPolicy(text)))
		if got := o.configMaps["amqp-gw"].Data["policy.yaml"]; got != text {
			t.Errorf("got %q, want %q", got, text)
		}
		checkObjects(t, o)
	}
}

func TestGatewayTrustsSacredWithoutItsKey(t *testing.T) {
	t.Parallel()
	o := render(t, read(t, examples+"sacred.yaml"))
	var settings struct{ Sacred string }
	must(t, yaml.Unmarshal([]byte(o.configMaps["amqp-gw"].Data["amqp-gw.yaml"]), &settings))
	server, err := url.Parse(settings.Sacred)
	must(t, err)
	if names := o.certificates["amqp-gw-sacred"].Spec.DNSNames; !slices.Contains(names, server.Hostname()) {
		t.Errorf("the gateway dials %s, and the certificate is for %v", server, names)
	}
	c := newCluster(t, o)
	paths, err := filepath.Glob(c.layOut("amqp-gw").root + "/etc/amqp-gw/*/[^.]*")
	must(t, err)
	holds := func(secret, key string) bool {
		return slices.ContainsFunc(paths, func(path string) bool { return read(t, path) == c.secrets[secret][key] })
	}
	if !holds("amqp-gw-tls", "tls.key") || holds("amqp-gw-sacred-tls", "tls.key") || holds("amqp-gw-sacred", "store-key") {
		t.Error("the gateway's pod must hold its own key, and none of the SACRED server's")
	}
}
