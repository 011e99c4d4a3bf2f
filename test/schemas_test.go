package test

import (
	"bytes"
	"encoding/json"
	"path/filepath"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// fitsSchema returns what an editor would find wrong with a file of this kind: settings or policy.
func fitsSchema(t *testing.T, kind, text string) error {
	t.Helper()
	schema, err := jsonschema.NewCompiler().Compile(filepath.Join(peers.Root(t), "schemas", kind+".schema.json"))
	if err != nil {
		t.Fatal(err)
	}
	var node yaml.Node
	if err := yaml.Unmarshal([]byte(text), &node); err != nil {
		return err
	}
	document, err := jsonschema.UnmarshalJSON(bytes.NewReader(asJSON(t, node.Content[0])))
	if err != nil {
		t.Fatal(err)
	}
	return schema.Validate(document)
}

func asJSON(t *testing.T, node *yaml.Node) (text json.RawMessage) {
	var err error
	switch items, members := []json.RawMessage{}, map[string]json.RawMessage{}; node.ShortTag() {
	case "!!seq":
		for _, item := range node.Content {
			items = append(items, asJSON(t, item))
		}
		text, err = json.Marshal(items)
	case "!!map":
		for i := 0; i < len(node.Content); i += 2 {
			members[node.Content[i].Value] = asJSON(t, node.Content[i+1])
		}
		text, err = json.Marshal(members)
	case "!!str":
		text, err = json.Marshal(node.Value)
	default:
		text = json.RawMessage(node.Value)
	}
	if err != nil {
		t.Fatal(err)
	}
	return text
}

// TestDocumentedExamples holds every right example to the schemas.
func TestTheSchemasFindMistakes(t *testing.T) {
	t.Parallel()
	for kind, texts := range map[string][]string{
		"settings": {
			"policy_flie: p.yaml", "policy_mode: watch", "drain_grace: 5 seconds", "max_connections: -1", "tls_client_ca: [a, b]", "reuse_port: maybe",
			"routes: [{name: a}]", "routes: [{name: a, hostnames: a, listen: 'amqps://:1'}]", "issuers: {Partner: {jwt_issuer: x}}", "issuers: {a: {upstream: x}}",
		},
		"policy": {"rule: []", "rules: [{user: alice}]", "rules: [{allow: [dinamic]}]", "rules: [{max_message_rate: 500}]", "{rules: [], tests: [{can_send: a}]}"},
	} {
		for _, text := range texts {
			if fitsSchema(t, kind, text) == nil {
				t.Errorf("the schema for %s accepts %s", kind, text)
			}
		}
	}
}
