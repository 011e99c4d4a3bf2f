package config

import (
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/yamlfile"
	"github.com/amqp-gw/amqp-gw/policy"
)

// definition is what a setting's field says about it, by its type and tags.
type definition struct {
	list, path, secret bool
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
				list:   field.Type.Kind() == reflect.Slice,
				path:   field.Type == reflect.TypeFor[Path]() || field.Type == reflect.TypeFor[[]Path](),
				secret: field.Tag.Get("secret") != "",
				oneOf:  oneOf,
				needs:  field.Tag.Get("needs"),
				source: field.Tag.Get("source"),
			}
			if s[name].secret {
				s[name+fileSuffix] = definition{path: true}
			}
		}
	}
	return s
}

const fileSuffix = "_FILE"

func (s schema) names() []string { return slices.Sorted(maps.Keys(s)) }

// nearest returns the name that takes the fewest edits to reach.
func nearest(name string, names []string) string {
	name, _ = yamlfile.Nearest(name, names)
	return name
}
