package test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"go.yaml.in/yaml/v3"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// check returns what the binary or a schema finds wrong with the example, or "".
func (e example) check(t *testing.T) (problem string) {
	t.Helper()
	for kind, text := range map[string]string{"policy": e.policy, "settings": e.yaml} {
		if text == "" {
			continue
		}
		if err := fitsSchema(t, kind, text); err != nil {
			defer func() { problem = cmp.Or(problem, err.Error()) }() // The binary's own words come first.
		}
	}
	env, args := peers.Settings{}, []string{"check"}
	if e.policy != "" {
		args = []string{"policy", "check", peers.WriteFile(t, "policy.yaml", e.policy)}
	} else {
		ca := devca.New("example CA")
		s := &staging{example: e, t: t, root: t.TempDir(), ca: ca, certificate: ca.Issue(devca.Request{}), given: peers.Settings{}}
		if env = s.environment(); len(s.problems) > 0 {
			return strings.Join(s.problems, "\n")
		}
	}
	// Other warnings, such as of plaintext, may be what an example means to show.
	if result := peers.Run(t, env, "", args...); result.ExitCode != 0 || strings.Contains(result.Stderr, "is not a setting") {
		return cmp.Or(result.Stderr, "failed without a word")
	}
	return ""
}

// staging makes the files that an example names, under a root of their own.
type staging struct {
	example
	t           *testing.T
	root        string
	ca          *devca.CA
	certificate *devca.Certificate
	given       peers.Settings // the top level's, of the environment and the file
	problems    []string
}

func (s *staging) environment() peers.Settings {
	env := peers.Settings{}
	for name, value := range s.env {
		s.given[name] = value
		env[name] = s.stage(name, value)
	}
	if s.yaml != "" {
		env["CONFIG"] = s.write("/example.yaml", s.stageYAML(s.yaml))
	}
	if !s.complete {
		for name, value := range missingBase(s.given) {
			env[name] = s.stage(name, value)
		}
	}
	return env
}

// missingBase returns the least that makes a fragment whole.
func missingBase(given peers.Settings) peers.Settings {
	has := func(names ...string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return given[name] != "" })
	}
	base := peers.Settings{}
	if !has("TLS_CERT") {
		base["TLS_CERT"], base["TLS_KEY"] = "base.crt", "base.key"
	}
	if has("ROUTES") {
		return base
	}
	if has("TLS_CRL") && !has("TLS_CLIENT_CA") {
		base["TLS_CLIENT_CA"] = "base-ca.pem"
	}
	login := given["UPSTREAM_LOGIN"]
	if !has("UPSTREAM", "UPSTREAM_FILE", "SACRED_STORE", "SACRED_STORE_FILE") {
		base["UPSTREAM"] = "amqps://broker"
		needsAccount := login == "service" || login == "" && has("JWT_ISSUER", "TLS_CLIENT_CA", "TLS_CRL", "MECHANISMS")
		if needsAccount && !has("UPSTREAM_USER", "UPSTREAM_USER_FILE") {
			base["UPSTREAM"] = "amqps://gateway:secret@broker"
		}
	}
	ownLogin := login != "" && login != "passthrough" || has("UPSTREAM_FILE") || strings.Contains(given["UPSTREAM"]+base["UPSTREAM"], "@")
	if login == "sacred" && !has("SACRED") {
		base["SACRED"] = "sacred://credentials"
	} else if ownLogin && !has("USERS_FILE", "SACRED", "TLS_CLIENT_CA", "JWT_ISSUER", "LDAP_URL", "ALLOW_ANONYMOUS") {
		base["USERS_FILE"] = "base.users"
	}
	return base
}

var shellExpansion = regexp.MustCompile(`\$(\([^)]*\)|\{[^}]*\}|\w+)`)

// stage returns a setting's value, with any files in it made and moved under the root.
func (s *staging) stage(name, value string) string {
	if !strings.HasSuffix(name, "_FILTER") { // Its placeholders are the gateway's.
		value = shellExpansion.ReplaceAllString(value, "a-value-from-the-shell-that-is-long-enough")
	}
	var staged []string
	for path := range strings.SplitSeq(value, ",") {
		content, isFile := s.content(name, path)
		if !isFile {
			return value
		}
		if s.mounts != nil && !slices.ContainsFunc(s.mounts, func(mount string) bool { return strings.HasPrefix(path, mount+"/") }) {
			s.problems = append(s.problems, fmt.Sprintf("%s: no volume holds %s", name, path))
		}
		// A folder for each setting, as a self-signed certificate is named as its own CA too.
		staged = append(staged, s.write(name+"/"+path, content))
	}
	return strings.Join(staged, ",")
}

func (s *staging) content(name, path string) (content string, isFile bool) {
	supplied, isSupplied := s.files[path]
	if !isSupplied && s.complete && len(s.files) > 0 && (name == "CONFIG" || name == "POLICY_FILE") {
		s.problems = append(s.problems, fmt.Sprintf("%s: the deployment has no %s", name, path))
	}
	switch name {
	case "CONFIG":
		return s.stageYAML(cmp.Or(supplied, "log_level: info")), true
	case "POLICY_FILE":
		return cmp.Or(supplied, "rules:\n  - send: [orders]\n"), true
	case "TLS_CERT", "TLS_KEY", "UPSTREAM_CERT", "UPSTREAM_KEY": // both in one serves as either, and as a bundle
		return string(s.certificate.CertPEM()) + string(s.certificate.KeyPEM()), true
	case "TLS_CRL":
		return string(s.ca.CRL(time.Now().AddDate(0, 1, 0))), true
	case "USERS_FILE":
		return exampleUsers(s.t), true
	case "JWT_JWKS_FILE":
		keys, _ := json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: s.certificate.Key.Public()}}})
		return string(keys), true
	case "UPSTREAM_FILE":
		return "amqps://gateway:secret@broker", true
	case "REDIS_URL_FILE":
		return "redis://:secret@redis", true
	case "SACRED_STORE_FILE":
		return "postgres://sacred:secret@database/sacred", true
	}
	if strings.HasSuffix(name, "_CA") {
		return string(s.ca.RootPEM()), true
	}
	return "c2VjcmV0LXNlY3JldC1zZWNyZXQtc2VjcmV0LXNlY3I=", strings.HasSuffix(name, "_FILE")
}

var exampleUsers = peers.Once(func(t testing.TB) string {
	path := filepath.Join(t.TempDir(), "users")
	result := peers.Run(t, nil, peers.Password("alice"), "user", "add", "--scram", "--file", path, "alice")
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err, result.Stderr)
	}
	return string(content)
})

func (s *staging) write(path, content string) string {
	path = filepath.Join(s.root, filepath.Clean("/"+path))
	if err := cmp.Or(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)); err != nil {
		s.t.Fatal(err)
	}
	return path
}

func (s *staging) stageYAML(text string) string {
	var document yaml.Node
	if yaml.Unmarshal([]byte(text), &document) != nil || len(document.Content) == 0 {
		return text // for the binary to refuse
	}
	top := document.Content[0]
	for pair := range slices.Chunk(top.Content, 2) {
		value, _ := yaml.Marshal(pair[len(pair)-1])
		s.given[strings.ToUpper(pair[0].Value)] = strings.TrimSpace(string(value))
	}
	s.stageNode("", top)
	staged, err := yaml.Marshal(&document)
	if err != nil {
		s.t.Fatal(err)
	}
	return string(staged)
}

func (s *staging) stageNode(key string, node *yaml.Node) {
	if node.Kind == yaml.ScalarNode {
		node.Value = s.stage(strings.ToUpper(key), node.Value)
	}
	for i, child := range node.Content {
		if node.Kind == yaml.SequenceNode {
			s.stageNode(key, child)
		} else if i%2 == 1 {
			s.stageNode(node.Content[i-1].Value, child)
		}
	}
}
