package policy

import (
	"encoding/json"
	"maps"
	"os"
	"slices"
	"testing"
)

func TestTheJSONSchemaHasTheKeysThatAreRead(t *testing.T) {
	type node struct {
		Enum                    []string
		Properties, Definitions map[string]node
	}
	var schema node
	text, err := os.ReadFile("../schemas/policy.schema.json")
	if err == nil {
		err = json.Unmarshal(text, &schema)
	}
	if err != nil {
		t.Fatal(err)
	}
	keys := func(name string) []string { return slices.Collect(maps.Keys(schema.Definitions[name].Properties)) }
	for _, pair := range [][2][]string{
		{keys("rule"), ruleKeys}, {keys("test"), testKeys},
		{schema.Definitions["feature"].Enum, featureNames[:]}, {schema.Definitions["test"].Properties["dialect"].Enum, DialectNames()},
	} {
		if got, want := slices.Sorted(slices.Values(pair[0])), slices.Sorted(slices.Values(pair[1])); !slices.Equal(got, want) {
			t.Errorf("the schema has %q, and the code %q", got, want)
		}
	}
}
