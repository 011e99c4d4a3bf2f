package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func write(t testing.TB, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// load takes settings without their prefix, and validates them as the gateway does.
func load(settings ...string) (*Config, error) {
	var environ []string
	for _, setting := range settings {
		environ = append(environ, Prefix+setting)
	}
	c, err := Load(environ)
	return c, errors.Join(err, c.ValidateGateway())
}

func mustLoad(t *testing.T, settings ...string) *Config {
	t.Helper()
	c, err := load(settings...)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func wantProblems(t *testing.T, err error, want ...string) {
	t.Helper()
	lines := strings.Split(fmt.Sprint(err), "\n")
	for _, problem := range want {
		if !slices.ContainsFunc(lines, func(line string) bool { return strings.Contains(line, problem) }) {
			t.Errorf("no problem has %q in:\n%v", problem, err)
		}
	}
	if len(lines) != len(want) {
		t.Errorf("want %d problems, got:\n%v", len(want), err)
	}
}

func TestDefaults(t *testing.T) {
	c := mustLoad(t, "UPSTREAM=amqp://broker", "TLS_CERT=c.pem", "POLICY_FILE=")
	got := fmt.Sprint(c.Listen, c.Upstream.Endpoints, c.Upstream.Login, c.MaxSASLFrame, c.HandshakeTimeout, c.Identity.AuthCache,
		c.AllowPlaintext, c.Identity.AllowAnonymous, c.Files)
	if want := "[amqps://:5671] [amqp://broker:5672]passthrough65536 10s 30s false false [c.pem]"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestAnAccountInTheURLMeansAServiceLogin(t *testing.T) {
	c := mustLoad(t, "UPSTREAM=amqps://gw:p%2Cw@a, amqp://gw:x@[::1]:1", "TLS_CERT=c", "USERS_FILE=u")
	want := []Endpoint{{"amqps", "a:5671", "gw", "p,w"}, {"amqp", "[::1]:1", "gw", "x"}}
	if c.Upstream.Login != LoginService || !slices.Equal(c.Upstream.Endpoints, want) {
		t.Errorf("got %s, %v", c.Upstream.Login, c.Upstream.Endpoints)
	}
}

func TestAllProblemsComeAtOnce(t *testing.T) {
	_, err := load("HANDSHAKE_TIMEOUT=10", "ALLOW_PLAINTEXT=maybe", "MAX_SASL_FRAME=1", "UPSTREAM=broker:5672", "LOG_LEVEL=loud", "PROXY_FROM=lan")
	wantProblems(t, err, `AMQP_GW_HANDSHAKE_TIMEOUT: "10" is not a duration`, `AMQP_GW_ALLOW_PLAINTEXT: "maybe"`,
		"AMQP_GW_MAX_SASL_FRAME: must be", "AMQP_GW_UPSTREAM: a URL has no scheme", "AMQP_GW_LOG_LEVEL: \"loud\" is not one of debug",
		"AMQP_GW_TLS_CERT: is not set", `AMQP_GW_PROXY_FROM: "lan"`)
}

func TestUnsafeOrPointlessSettingsAreRefused(t *testing.T) {
	for settings, want := range map[string]string{
		"UPSTREAM=amqp://gw:pw@b":                                 "nothing else does",
		"UPSTREAM=amqp://b UPSTREAM_LOGIN=none":                   "nothing else does",
		"UPSTREAM=amqp://b UPSTREAM_LOGIN=service USERS_FILE=u":   "has no user:password@",
		"UPSTREAM=amqp://gw:pw@b UPSTREAM_LOGIN=passthrough":      "would not use",
		"UPSTREAM=amqp://b UPSTREAM_LOGIN=external USERS_FILE=u":  "AMQP_GW_UPSTREAM_CERT: is not set",
		"UPSTREAM=amqp://b MECHANISMS=external":                   "EXTERNAL cannot be passed through",
		"UPSTREAM=amqp://b MECHANISMS=SCRAM-SHA-256-PLUS":         "cannot be passed through",
		"UPSTREAM=amqp://b MECHANISMS=ANONYMOUS":                  "needs ALLOW_ANONYMOUS",
		"UPSTREAM=amqp://b MECHANISMS=AMQPLAIN":                   "cannot stop remote logins",
		"UPSTREAM=amqp://b MECHANISMS=SCRAM-SHA-256 USERS_FILE=u": "no password to pass on",
		"UPSTREAM=amqp://b TLS_CRL=crl":                           "no effect without TLS_CLIENT_CA",
		"UPSTREAM=amqp://b TLS_KEY=a,b":                           "one key for each certificate",
		"UPSTREAM=amqp://b LISTEN=ws://:80":                       "has no TLS",
		"UPSTREAM=amqp://b LISTEN=amqps://:1,amqp://:1":           "listed twice",
		"UPSTREAM=amqp://b LISTEN=amqps://:1,wss://127.0.0.1:1":   "listed twice",
		"UPSTREAM=amqp://b ADMIN=localhost:5671":                  "has the port of :5671 in LISTEN",
		"UPSTREAM=amqp://b,amqp://b":                              "repeats",
		"UPSTREAM=amqp://b ADMIN=9671":                            "is not an address",
		"UPSTREAM=amqp://b WEBSOCKET_ORIGINS=example.com":         "is not an origin",
		"UPSTREAM=amqp://b UPSTREAM_FILE=f":                       "keep one of the two",
		"LOG_LEVEL=info":                                          "AMQP_GW_UPSTREAM: is not set",
	} {
		_, err := load(append(strings.Fields(settings), "TLS_CERT=c")...)
		wantProblems(t, err, want)
	}
}

func TestAMistypedURLIsNeverQuoted(t *testing.T) {
	for _, url := range []string{"amqp://gw:MARK/ER@b", "amqp://gw:MARK,ER@b", "gw:MARKER@b", "amqp://gw:MARK%ER@b", "amqp://gw:12,MARK@b"} {
		if _, err := load("UPSTREAM="+url, "TLS_CERT=c"); err == nil || strings.Contains(err.Error(), "MARK") {
			t.Errorf("%s: %v", url, err)
		}
	}
}

func TestUnknownVariablesWarnButKubernetesOnesDoNot(t *testing.T) {
	c := mustLoad(t, "UPSTREAM=amqp://b", "TLS_CERT=c", "LOG_LEVL=u", "PORT=tcp://x", "PORT_5671_TCP=x", "SERVICE_HOST=x",
		"TLS_PORT=tcp://x", "REDIS_SERVICE_HOST=x", "ADMIN_SERVICE_PORT_HTTP=1", "SACRED_PORT_1118_TCP_ADDR=x")
	if len(c.Warnings) != 1 || !strings.HasSuffix(c.Warnings[0], "the nearest is AMQP_GW_LOG_LEVEL") {
		t.Errorf("warnings: %q", c.Warnings)
	}
	for name := range allSettings {
		if serviceLink.MatchString(name + "=x") {
			t.Errorf("Kubernetes can inject %s", name)
		}
	}
}

func TestSecretsComeFromFiles(t *testing.T) {
	password := write(t, "password", "\ufeff pass,word \r\n")
	c := mustLoad(t, "TLS_CERT=c", "TLS_KEY_PASSWORD_FILE="+password, "UPSTREAM_FILE="+write(t, "urls", "amqp://a\namqp://b\n"))
	if c.TLS.KeyPassword != " pass,word " || len(c.Upstream.Endpoints) != 2 || !slices.Contains(c.Files, password) {
		t.Errorf("got %q, %v, %v", string(c.TLS.KeyPassword), c.Upstream.Endpoints, c.Files)
	}
}

const twoRoutes = `handshake_timeout: 3s
tls_cert: all.pem
routes:
  - name: a
    hostnames: [a.example.com, "*.a.example.com"]
    upstream: [amqp://a1, amqp://a2]
    users_file: a.users
  - name: b
    hostnames: b.example.com
    upstream: amqp://b
    tls_key_password: 0123
    tls_cert: b.p12
`

func TestYAMLAddsRoutesAndTheEnvironmentOverridesIt(t *testing.T) {
	path := write(t, "gw.yaml", twoRoutes)
	c := mustLoad(t, "CONFIG="+path, "HANDSHAKE_TIMEOUT=4s")
	routes := c.AllRoutes()
	if len(routes) != 2 || c.HandshakeTimeout != 4*time.Second {
		t.Fatalf("%d routes, timeout %v", len(routes), c.HandshakeTimeout)
	}
	a, b := routes[0], routes[1]
	if a.Identity.UsersFile != Path(filepath.Join(filepath.Dir(path), "a.users")) || len(a.Hostnames) != 2 || len(a.Upstream.Endpoints) != 2 {
		t.Errorf("route a: %+v", a)
	}
	if b.Identity.UsersFile != "" || b.TLS.KeyPassword != "0123" || b.Identity.AuthCache != 30*time.Second {
		t.Errorf("route b: %+v", b)
	}
	if routes := mustLoad(t, "CONFIG="+path, "UPSTREAM=amqp://c").AllRoutes(); len(routes) != 3 || routes[2].Name != DefaultRoute {
		t.Errorf("with a top-level upstream: %+v", routes)
	}
}

func TestYAMLProblemsNameTheirLine(t *testing.T) {
	for addition, want := range map[string]string{
		"    polcy_file: p":                               `gw.yaml:13: unknown key "polcy_file"; the nearest is policy_file`,
		"    listen: amqps://:1":                          "gw.yaml:13: listen holds for the whole gateway",
		"    upstream: amqp://c":                          `gw.yaml:13: "upstream" is already set on line 10`,
		"    policy_file:":                                "gw.yaml:13: policy_file: has no value",
		"    policy_file: ''":                             "gw.yaml:13: policy_file: has no value",
		"    mechanisms: []":                              "gw.yaml:13: mechanisms: has no value",
		"    policy_file: [a, b]":                         "gw.yaml:13: policy_file: expected a plain value",
		"    auth_cache: soon":                            "gw.yaml:13: auth_cache: \"soon\" is not a duration",
		"policy_file: p":                                  "gw.yaml:13: policy_file: would have no effect",
		"admin_token: *MARKER":                            "takes for an alias",
		"---\npolicy_file: p":                             "second document",
		"  - name: c\n    hostnames: c":                   `gw.yaml:13: route "c": upstream: is not set`,
		"  - {name: a, hostnames: c, upstream: amqp://c}": "name: is used by another route",
		"  - {name: c, upstream: amqp://c}":               "hostnames: is not set",
		"  - {name: c, hostnames: 'B.example.com.:1', upstream: amqp://c}": `already chooses route "b"`,
		"  - {name: c, hostnames: .a.example.com, upstream: amqp://c}":     "is not a hostname",
		"  - {name: c, hostnames: a*b, upstream: amqp://c}":                "is not a hostname",
	} {
		_, err := load("CONFIG=" + write(t, "gw.yaml", twoRoutes+addition))
		wantProblems(t, err, want)
	}
}

func TestWhatPastingLeavesBehindIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"routes:\n\t- name: a\n":                  "line 2 is indented with a tab",
		"```yaml\nadmin: off\n```\n":              "Markdown fence on line 1",
		"admin: off\nlisten:\u00a0x\nconfig: y\n": "line 2 has a no-break space",
	} {
		_, err := load("CONFIG=" + write(t, "gw.yaml", text))
		wantProblems(t, err, want)
	}
	for content, warned := range map[string]bool{"secret\r\n\r\n": false, "secret \n": true, "secret\n \n": true} {
		if c, _ := load("TLS_KEY_PASSWORD_FILE=" + write(t, "secret", content)); (len(c.Warnings) > 0) != warned {
			t.Errorf("%q: warned of %q", content, c.Warnings)
		}
	}
}

func TestCanonicalHost(t *testing.T) {
	for hostname, want := range map[string]string{
		"A.Example.COM.:5671": "a.example.com", "[::1]:5671": "::1", "[::1]": "::1", "::1": "::1", "vhost:123": "vhost:123", "": "",
	} {
		if got := CanonicalHost(hostname); got != want {
			t.Errorf("%q: got %q, want %q", hostname, got, want)
		}
	}
}

func FuzzYAML(f *testing.F) {
	f.Add(twoRoutes)
	f.Add("routes: &r [*r]\n")
	f.Add("upstream: amqp://a\nlisten: [amqp://:1]\nallow_plaintext: yes\n---\n")
	f.Fuzz(func(t *testing.T, content string) {
		if strings.Contains(content, "_file") {
			content = strings.ReplaceAll(content, "/", "") // so that it names no file outside its folder
		}
		c, err := load("CONFIG=" + write(t, "gw.yaml", content))
		for _, route := range c.AllRoutes() {
			if err == nil && len(route.Upstream.Endpoints) == 0 {
				t.Fatalf("route %q passed without an upstream", route.Name)
			}
		}
	})
}
