package kubernetes

import (
	"encoding/json"
	"flag"
	"maps"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"
)

const settingsSchema = repository + "schemas/settings.schema.json"

var update = flag.Bool("update", false, "write the generated files")

// TestGeneratedFiles is not parallel, so that an update comes before the tests that read the files.
func TestGeneratedFiles(t *testing.T) {
	hold := func(path, want string) {
		if *update {
			write(t, path, want)
		} else if read(t, path) != want {
			t.Errorf("%s is out of date; run test/kubernetes/run -update", strings.TrimPrefix(path, repository))
		}
	}
	// A chart cannot read files outside its folder, and links do not survive every checkout.
	hold(chart+"/files/alerts.yaml", read(t, alertsFile))
	hold(chart+"/files/dashboard.json", read(t, dashboard))
	hold(chart+"/values.schema.json", valuesSchema(t))
	hold(deployment, plainManifest(t))
}

type jsonObject map[string]json.RawMessage

// valuesSchema leaves out the settings' descriptions, so that only a change of keys or forms outdates the chart.
func valuesSchema(t *testing.T) string {
	var schema, definitions jsonObject
	source, err := yaml.YAMLToJSON([]byte(read(t, repository+"deploy/helm/values.schema.yaml")))
	must(t, err)
	must(t, json.Unmarshal(source, &schema))
	must(t, json.Unmarshal(schema["definitions"], &definitions))
	notes := regexp.MustCompile(`(?m)^\s*"(description|title|\$schema)": ".*",\n`)
	definitions["settings"] = json.RawMessage(notes.ReplaceAllString(read(t, settingsSchema), ""))
	schema["$comment"] = json.RawMessage(`"Generated from ../values.schema.yaml by test/kubernetes/run -update."`)
	schema["definitions"], err = json.Marshal(definitions)
	must(t, err)
	text, err := json.MarshalIndent(schema, "", "  ")
	must(t, err)
	// Lists of plain values, and objects of one line, stay on one line.
	for _, short := range []string{`\[(\n +("[^"\n]*"|\w+),?)+\n +\]`, `\{\n.*\n +\}`} {
		text = regexp.MustCompile(short).ReplaceAllFunc(text, func(match []byte) []byte {
			return regexp.MustCompile(`\n +`).ReplaceAll(match, []byte(" "))
		})
	}
	return string(text) + "\n"
}

func plainManifest(t *testing.T) string {
	const header = `# Three gateways as one amqps endpoint. They check passwords themselves, log in to the
# broker with a service account, and share limits through Redis.
# Needs the Secrets amqp-gw and amqp-gw-tls and an image of your own: see docs/kubernetes.md.
# test/kubernetes/run -update makes this file from the Helm chart and deploy/helm/examples/service-account.yaml.
`
	manifest := mustOutput(t, template(t, "amqp-gw", read(t, examples+"service-account.yaml")))
	ofHelm := regexp.MustCompile(`(?m)^(# Source: .*| *app.kubernetes.io/managed-by: Helm|)\n`)
	return header + strings.TrimPrefix(ofHelm.ReplaceAllString(manifest, ""), "---\n")
}

// Whoever applied the released file must be able to apply today's over it, with the same Secrets.
func TestManifestAppliesOverTheRelease(t *testing.T) {
	t.Parallel()
	was, is := mustDecode(t, read(t, "testdata/released-deployment.yaml")), mustDecode(t, read(t, deployment))
	same := func(what string, equal bool) {
		if !equal {
			t.Errorf("%s changed since the release", what)
		}
	}
	const name = "amqp-gw"
	before, now := was.workloads()[name], is.workloads()[name]
	same("the number of objects", len(was.all) == len(is.all))
	same("the selector, which is immutable,", reflect.DeepEqual(before.selector, now.selector))
	same("the volumes", reflect.DeepEqual(before.Spec.Volumes, now.Spec.Volumes))
	same("the mounts", reflect.DeepEqual(before.Spec.Containers[0].VolumeMounts, now.Spec.Containers[0].VolumeMounts))
	same("the image", before.Spec.Containers[0].Image == now.Spec.Containers[0].Image)
	same("the Service", reflect.DeepEqual(was.services[name].Spec, is.services[name].Spec))
	same("the budget", reflect.DeepEqual(was.budgets[name].Spec.MaxUnavailable, is.budgets[name].Spec.MaxUnavailable))
	same("the policy", was.configMaps[name].Data["policy.yaml"] == is.configMaps[name].Data["policy.yaml"])
	settings := func(o *objects) (all jsonObject) {
		must(t, yaml.Unmarshal([]byte(o.configMaps[name].Data["amqp-gw.yaml"]), &all))
		return all
	}
	spelledOut := jsonObject{"listen": json.RawMessage(`["amqps://:5671"]`)}
	maps.Copy(spelledOut, settings(was))
	same("the settings", reflect.DeepEqual(spelledOut, settings(is)))
}
