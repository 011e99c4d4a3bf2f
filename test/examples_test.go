package test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// example is a configuration that the repository shows to users.
type example struct {
	where    string
	env      peers.Settings
	yaml     string            // a settings file
	policy   string            // a policy file, checked by itself
	files    map[string]string // the content that a deployment supplies, by path
	mounts   []string          // of a container: it has no file outside these folders
	complete bool              // it must pass as it stands
}

func TestDeployFiles(t *testing.T) {
	t.Parallel()
	root := filepath.Join(peers.Root(t), "deploy")
	unit := shellExamples("amqp-gw.service", readExample(t, root, "systemd/amqp-gw.service"), "")[0]
	unit.files = map[string]string{"/etc/amqp-gw/amqp-gw.yaml": readExample(t, root, "systemd/amqp-gw.yaml")}
	examples := []example{unit}
	manifests, _ := filepath.Glob(filepath.Join(root, "kubernetes", "*"))
	for _, path := range append(manifests, filepath.Join(root, "compose", "compose.yaml")) {
		found := containerExamples(t, filepath.Base(path), readExample(t, path))
		if len(found) == 0 {
			t.Errorf("%s has no container with settings", path)
		}
		examples = append(examples, found...)
	}
	if len(examples) < 4 {
		t.Errorf("found only %d deployments", len(examples))
	}
	for _, e := range examples {
		e.complete = true
		if problem := e.check(t); problem != "" {
			t.Errorf("%s: %s", e.where, problem)
		}
	}
}

func TestDocumentedExamples(t *testing.T) {
	t.Parallel()
	pages, _ := filepath.Glob(filepath.Join(peers.Root(t), "docs", "*.md"))
	top, _ := filepath.Glob(filepath.Join(peers.Root(t), "*.md"))
	guides, _ := filepath.Glob(filepath.Join(peers.Root(t), "docs", "guides", "*.md"))
	pages = append(pages, guides...)
	var shell, files, policies int
	for _, page := range append(top, pages...) {
		for _, e := range pageExamples(t, filepath.Base(page), readExample(t, page)) {
			shell, files, policies = shell+min(1, len(e.env)), files+min(1, len(e.yaml)), policies+min(1, len(e.policy))
			if problem := e.check(t); problem != "" {
				t.Errorf("%s: %s", e.where, problem)
			}
		}
	}
	if shell < 2 || files < 10 || policies < 5 {
		t.Errorf("found only %d shell examples, %d settings files and %d policies", shell, files, policies)
	}
}

func TestWrongExamplesAreCaught(t *testing.T) {
	t.Parallel()
	for block, want := range map[string]string{
		"sh\nexport AMQP_GW_UPSTRAEM=amqp://broker":                          "is not a setting",
		"sh\nAMQP_GW_ADMIN=9671 a\nAMQP_GW_ADMIN=off b":                      "is not an address",
		"console\n$ AMQP_GW_UPSTREAM=amqp://broker \\\n  amqp-gw serve":      "TLS_CERT",
		"yaml\ndrain_grays: 5s":                                              "unknown key",
		"yaml\nroutes:\n  - {name: a, upstream: 'amqp://broker'}":            "hostnames",
		"yaml\nrules:\n  - sned: [orders]":                                   "sned",
		"yaml\n- sned: [orders]":                                             "sned",
		"yaml\nenv:\n  - {name: AMQP_GW_LOG_LEVEL, value: loud}":             "loud",
		"yaml\nenvironment: {AMQP_GW_TLS_CERT: /a/crt}\nvolumes: ['./a:/b']": "no volume",
	} {
		var problems string
		for _, e := range pageExamples(t, "page", "Text.\n\n```"+block+"\n```\n") {
			problems += e.check(t)
		}
		if !strings.Contains(problems, want) {
			t.Errorf("%q: got %q, want %q", block, problems, want)
		}
	}
}

func readExample(t *testing.T, path ...string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(content), "\r\n", "\n")
}

var (
	fencedBlock = regexp.MustCompile("(?ms)^( *)```(\\w*)\n(.*?)^ *```$")
	assignment  = regexp.MustCompile(`\bAMQP_GW_(\w+)=("[^"]*"|'[^']*'|\$\([^)]*\)|[^\s"';]*)`)
	shownError  = regexp.MustCompile(`(?m)^(amqp-gw|warning): .*AMQP_GW_`)
	policyStart = regexp.MustCompile(`(?m)^rules:`)
	// otherYAML is for Kubernetes, Compose or Prometheus. All else is taken for ours, so that a misspelt key fails.
	otherYAML = regexp.MustCompile(`(?m)^(apiVersion|services|env|environment|groups|scrape_configs|- alert):`)
)

func pageExamples(t *testing.T, name, page string) (examples []example) {
	for _, at := range fencedBlock.FindAllStringSubmatchIndex(page, -1) {
		where := fmt.Sprintf("%s:%d", name, 1+strings.Count(page[:at[0]], "\n"))
		indent, language := page[at[2]:at[3]], page[at[4]:at[5]]
		text := strings.ReplaceAll("\n"+page[at[6]:at[7]], "\n"+indent, "\n")[1:]
		switch {
		case shownError.MatchString(text): // it is wrong on purpose
		case policyStart.MatchString(text) && !assignment.MatchString(text) && language != "console":
			examples = append(examples, example{where: where, policy: text})
		case language != "yaml" && language != "yml":
			examples = append(examples, shellExamples(where, text, page[:at[0]])...)
		case otherYAML.MatchString(text):
			examples = append(examples, containerExamples(t, where, text)...)
		case strings.HasPrefix(text, "- ") && strings.Contains(text, "hostnames:"):
			examples = append(examples, example{where: where, yaml: "routes:\n" + text})
		case strings.HasPrefix(strings.TrimLeft(text, " "), "- "):
			examples = append(examples, example{where: where, policy: "rules:\n" + text})
		default:
			examples = append(examples, example{where: where, yaml: text})
		}
	}
	return examples
}

// shellExamples starts a further example wherever a setting gets a second value.
// A block may lean on what the page has exported earlier.
func shellExamples(where, text, earlier string) (examples []example) {
	env := peers.Settings{}
	for _, match := range assignment.FindAllStringSubmatch(text, -1) {
		if _, again := env[match[1]]; again {
			examples = append(examples, example{where: where, env: maps.Clone(env)})
		}
		env[match[1]] = strings.Trim(match[2], `"'`)
	}
	if len(env) == 0 {
		return nil
	}
	starts := strings.Contains(text, "amqp-gw serve") && !strings.Contains(earlier, "export AMQP_GW_") || strings.Contains(text, "docker run")
	return append(examples, example{where: where, env: env, complete: starts && env["UPSTREAM"] != ""})
}

// manifest is what matters here of Kubernetes and Compose files, and of a container cut from either.
type manifest struct {
	Metadata struct{ Name string }
	Data     map[string]string
	Spec     struct {
		Template struct {
			Spec struct {
				Containers []manifest
				Volumes    []struct {
					Name      string
					ConfigMap struct{ Name string } `yaml:"configMap"`
				}
			}
		}
	}
	Env          []struct{ Name, Value string }
	VolumeMounts []struct {
		Name string
		Path string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`

	Services    map[string]manifest
	Environment map[string]string
	Volumes     yaml.Node
}

func containerExamples(t *testing.T, where, text string) (examples []example) {
	t.Helper()
	configMaps := map[string]map[string]string{}
	for document := range strings.SplitSeq(text, "\n---\n") {
		var m manifest
		if err := yaml.Unmarshal([]byte(document), &m); err != nil {
			t.Fatalf("%s: %v", where, err)
		}
		if m.Data != nil {
			configMaps[m.Metadata.Name] = m.Data
		}
		pod := m.Spec.Template.Spec
		volumes := map[string]map[string]string{}
		for _, volume := range pod.Volumes {
			volumes[volume.Name] = configMaps[volume.ConfigMap.Name]
		}
		for _, container := range slices.AppendSeq(append(pod.Containers, m), maps.Values(m.Services)) {
			if e := container.example(where, volumes); len(e.env) > 0 {
				examples = append(examples, e)
			}
		}
	}
	if len(examples) == 0 && strings.Contains(text, "AMQP_GW_") {
		t.Errorf("%s: cannot find the container that these settings belong to", where)
	}
	return examples
}

func (m manifest) example(where string, volumes map[string]map[string]string) example {
	e := example{where: where, env: peers.Settings{}, files: map[string]string{}}
	set := func(variable, value string) {
		if name, ours := strings.CutPrefix(variable, "AMQP_GW_"); ours {
			e.env[name] = value
		}
	}
	for _, variable := range m.Env {
		set(variable.Name, variable.Value)
	}
	for variable, value := range m.Environment {
		set(variable, value)
	}
	for _, mount := range m.VolumeMounts {
		e.mounts = append(e.mounts, mount.Path)
		for name, content := range volumes[mount.Name] {
			e.files[mount.Path+"/"+name] = content
		}
	}
	for _, volume := range m.Volumes.Content {
		if parts := strings.Split(volume.Value, ":"); len(parts) > 1 {
			e.mounts = append(e.mounts, parts[1])
		}
	}
	return e
}
