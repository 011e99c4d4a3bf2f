package config

import (
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/policy"
)

// definition is what a setting's field says about it, by its type and tags.
type definition struct {
	list, path, secret bool
	protects, watched  bool
	oneOf              []string
	needs, source      string
}

// schema maps settings' names, without the prefix, to what they are.
type schema map[string]definition

var (
	allSettings   = schemaOf(reflect.TypeFor[Config]())
	routeSettings = schemaOf(reflect.TypeFor[Route]())
)

func schemaOf(t reflect.Type) schema {
	s := schema{}
	for field := range t.Fields() {
		switch name := field.Tag.Get("env"); name {
		case "-":
		case "":
			maps.Copy(s, schemaOf(field.Type))
		default:
			oneOf := strings.Fields(field.Tag.Get("oneof"))
			if field.Type == reflect.TypeFor[Dialect]() {
				oneOf = policy.DialectNames()
			}
			s[name] = definition{
				list:     field.Type.Kind() == reflect.Slice,
				path:     field.Type == reflect.TypeFor[Path]() || field.Type == reflect.TypeFor[[]Path](),
				secret:   field.Tag.Get("secret") != "",
				oneOf:    oneOf,
				needs:    field.Tag.Get("needs"),
				source:   field.Tag.Get("source"),
				watched:  field.Tag.Get("watch") != "false",
				protects: protects(name, field),
			}
			if s[name].secret {
				s[name+fileSuffix] = definition{path: true, watched: true}
			}
		}
	}
	return s
}

const fileSuffix = "_FILE"

func (s schema) names() []string { return slices.Sorted(maps.Keys(s)) }

// secretOf returns the secret of which name is the _FILE form, or else name.
func secretOf(name string) string {
	if secret := strings.TrimSuffix(name, fileSuffix); allSettings[secret].secret {
		return secret
	}
	return name
}

// protects reports whether a gateway may be less safe for lacking a setting. A new setting counts
// unless its form says otherwise, because a needless error costs less than a protection that is off.
func protects(name string, field reflect.StructField) bool {
	_, hasDefault := field.Tag.Lookup("envDefault")
	switch tag := field.Tag.Get("protects"); {
	case tag != "":
		return tag == "true"
	case strings.HasPrefix(name, "TLS_"):
		return true
	case strings.HasPrefix(name, "ALLOW_"), strings.HasPrefix(name, "LOG_"), field.Type == reflect.TypeFor[time.Duration]():
		return false
	}
	return !hasDefault // A default is the safe choice.
}
