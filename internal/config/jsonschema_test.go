package config

import (
	"encoding/json"
	"flag"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
)

var update = flag.Bool("update", false, "write schemas/settings.schema.json anew")

// jsonSchema is as much of JSON Schema as the settings need.
type jsonSchema struct {
	Schema       string                 `json:"$schema,omitempty"`
	Title        string                 `json:"title,omitempty"`
	Description  string                 `json:"description,omitempty"`
	Type         []string               `json:"type,omitempty"`
	Enum         []json.RawMessage      `json:"enum,omitempty"`
	Pattern      string                 `json:"pattern,omitempty"`
	Minimum      *int                   `json:"minimum,omitempty"`
	Items        *jsonSchema            `json:"items,omitempty"`
	Required     []string               `json:"required,omitempty"`
	Properties   map[string]*jsonSchema `json:"properties,omitempty"`
	ByPattern    map[string]*jsonSchema `json:"patternProperties,omitempty"`
	AllowsOthers *bool                  `json:"additionalProperties,omitempty"`
}

var scalar = []string{"string", "number", "boolean"}

func rawValues(values ...string) (raw []json.RawMessage) {
	for _, value := range values {
		raw = append(raw, json.RawMessage(value))
	}
	return raw
}

// valueSchema describes one setting, in the spellings that the manual uses.
func valueSchema(d definition, of reflect.Type) *jsonSchema {
	switch {
	case len(d.oneOf) > 0:
		s := new(jsonSchema)
		for _, value := range d.oneOf {
			if s.Enum = append(s.Enum, json.RawMessage(`"`+value+`"`)); json.Valid([]byte(value)) { // YAML takes 1.3 for a number.
				s.Enum = append(s.Enum, json.RawMessage(value))
			}
		}
		return s
	case of == reflect.TypeFor[bool]():
		return &jsonSchema{Enum: rawValues("true", "false", `"on"`, `"off"`, `"yes"`, `"no"`)}
	case of == reflect.TypeFor[uint32]():
		return &jsonSchema{Type: []string{"integer"}, Minimum: new(0)}
	case of == reflect.TypeFor[time.Duration]():
		return &jsonSchema{Type: []string{"string", "integer"}, Pattern: `^(0|([0-9.]+(ns|us|ms|s|m|h))+)$`}
	case d.list:
		return &jsonSchema{Type: append([]string{"array"}, scalar...), Items: &jsonSchema{Type: scalar}}
	}
	return &jsonSchema{Type: scalar}
}

func objectSchema(of reflect.Type, meanings map[string]string) *jsonSchema {
	object := &jsonSchema{Type: []string{"object"}, Properties: map[string]*jsonSchema{}, AllowsOthers: new(false)}
	var add func(reflect.Type)
	add = func(t reflect.Type) {
		for field := range t.Fields() {
			name := field.Tag.Get("env")
			switch key := strings.ToLower(name); name {
			case "-", "CONFIG":
			case "":
				add(field.Type)
			case issuersKey:
				object.Properties[key] = &jsonSchema{Description: meanings[name], Type: []string{"object"}, AllowsOthers: new(false),
					ByPattern: map[string]*jsonSchema{issuerLabel.String(): objectSchema(reflect.TypeFor[JWT](), meanings)}}
			default:
				object.Properties[key] = valueSchema(allSettings[name], field.Type)
				if object.Properties[key].Description = meanings[name]; allSettings[name].secret {
					object.Properties[key+"_file"] = &jsonSchema{Description: "The file that holds " + key + ".", Type: []string{"string"}}
				}
			}
		}
	}
	add(of)
	return object
}

// meaningsInManual returns the row of each setting, as plain text.
func meaningsInManual(t *testing.T) map[string]string {
	page, err := os.ReadFile("../../docs/settings.md")
	if err != nil {
		t.Fatal(err)
	}
	plain := func(text string) string {
		return strings.TrimSpace(strings.ReplaceAll(regexp.MustCompile(`\[([^\]]*)\]\([^)]*\)`).ReplaceAllString(text, "$1"), "`", ""))
	}
	meanings := map[string]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| (`[^|]+)\\|([^|]*)\\|(.*)\\|$").FindAllStringSubmatch(string(page), -1) {
		meaning := plain(row[3]) + "."
		if fallback := plain(row[2]); fallback != "" {
			meaning += " Default: " + fallback
		}
		for _, name := range regexp.MustCompile("[A-Z_]+").FindAllString(row[1], -1) {
			meanings[name] = meaning
		}
	}
	return meanings
}

func TestTheJSONSchemaFollowsTheSettings(t *testing.T) {
	meanings := meaningsInManual(t)
	top, route := objectSchema(reflect.TypeFor[Config](), meanings), objectSchema(reflect.TypeFor[Route](), meanings)
	route.Required = []string{"name", "hostnames"}
	route.Properties["name"] = &jsonSchema{Description: "Shown in logs and metrics.", Type: scalar, Pattern: routeName.String()}
	route.Properties["hostnames"] = valueSchema(definition{list: true}, nil)
	route.Properties["hostnames"].Description = `The names that choose this route, or "*" for all others.`
	top.Properties["routes"] = &jsonSchema{Description: "Further routes, chosen by hostname.", Type: []string{"array"}, Items: route}
	top.Schema, top.Title = "http://json-schema.org/draft-07/schema#", "amqp-gw settings"
	want, err := json.MarshalIndent(top, "", "  ")
	if err != nil {
		t.Fatal(err)
	}
	want = append(regexp.MustCompile(`(?m)\[\n(\s+[^\s{].*\n)+?\s+\]`).ReplaceAllFunc(want, func(list []byte) []byte {
		return []byte(strings.Join(strings.Fields(string(list)), " "))
	}), '\n')
	const path = "../../schemas/settings.schema.json"
	if *update {
		if err := os.WriteFile(path, want, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); string(got) != string(want) {
		t.Errorf("%s is out of date (%v); run: go test ./internal/config -update", path, err)
	}
}
