package config

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"path/filepath"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

const (
	maxFileSize = 4 << 20
	maxRoutes   = 1000
	maxItems    = 1000 // of one list
)

// routeEntries is one of the file's routes, as written.
type routeEntries struct {
	name      string
	hostnames []string
	origin    Origin
}

// yamlFile turns a settings file into entries like the environment's.
type yamlFile struct {
	*loader
	path string
}

func (l *loader) readYAML(path string) (top map[string]entry, routes []routeEntries) {
	path = strings.TrimSpace(path)
	root, err := parseYAML(path)
	if err != nil {
		l.problem(Prefix+"CONFIG", err.Error())
		// The file may well name the upstream: do not report it missing too.
		return map[string]entry{"UPSTREAM": {broken: true}, "TLS_CERT": {broken: true}}, nil
	}
	f := yamlFile{l, path}
	top = map[string]entry{}
	for key, value := range f.pairs(root) {
		switch key.Value {
		case "routes":
			routes = f.routes(value)
		case "config":
			f.problem(f.at(key), "one settings file cannot name another")
		default:
			f.readSetting(top, allSettings, key, value, "ROUTES")
		}
	}
	return top, routes
}

func parseYAML(path string) (*yaml.Node, error) {
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	decoder := yaml.NewDecoder(strings.NewReader(text))
	var document, second yaml.Node
	switch err := decoder.Decode(&document); {
	case errors.Is(err, io.EOF):
		return nil, fmt.Errorf("%s: holds no settings", path)
	case err != nil && strings.Contains(err.Error(), "unknown anchor"):
		// The library quotes the anchor, which may be a password that starts with a star.
		return nil, fmt.Errorf("%s: a value starts with *, which YAML takes for an alias; put it in quotes", path)
	case err != nil:
		return nil, fmt.Errorf("%s: %s%s", path, strings.TrimPrefix(err.Error(), "yaml: "), likelyCause(text))
	}
	for {
		err := decoder.Decode(&second)
		if errors.Is(err, io.EOF) {
			return document.Content[0], nil
		}
		if err != nil || second.Content[0].Tag != "!!null" {
			return nil, fmt.Errorf("%s: holds a second document after ---; join the two", path)
		}
	}
}

// likelyCause names what pasting or an editor leaves behind, for which the library has no plain words.
func likelyCause(text string) string {
	for i, line := range strings.Split(text, "\n") {
		switch start := strings.TrimLeft(line, " "); {
		case strings.HasPrefix(start, "\t"):
			return fmt.Sprintf("; line %d is indented with a tab, and YAML needs spaces", i+1)
		case strings.HasPrefix(start, "```"):
			return fmt.Sprintf("; remove the Markdown fence on line %d", i+1)
		case strings.HasPrefix(start, "\u00a0"), strings.Contains(line, ":\u00a0"):
			return fmt.Sprintf("; line %d has a no-break space where YAML needs a plain one", i+1)
		}
	}
	return ""
}

func (f yamlFile) at(node *yaml.Node) string { return fmt.Sprintf("%s:%d", f.path, node.Line) }

func resolved(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

// pairs yields a mapping's keys and values, and reports any other node and repeated keys.
func (f yamlFile) pairs(node *yaml.Node) iter.Seq2[*yaml.Node, *yaml.Node] {
	return func(yield func(key, value *yaml.Node) bool) {
		if node.Kind != yaml.MappingNode {
			f.problem(f.at(node), "expected lines of the form key: value")
			return
		}
		seen := map[string]int{}
		for i := 0; i < len(node.Content); i += 2 {
			key := resolved(node.Content[i])
			if line, again := seen[key.Value]; again {
				f.problem(f.at(key), fmt.Sprintf("%.64q is already set on line %d", key.Value, line))
				continue
			}
			seen[key.Value] = key.Line
			if !yield(key, resolved(node.Content[i+1])) {
				return
			}
		}
	}
}

func (f yamlFile) readSetting(entries map[string]entry, known schema, key, value *yaml.Node, otherKeys ...string) {
	name := strings.ToUpper(key.Value)
	kind, ok := known[name]
	if _, global := allSettings[name]; global && !ok {
		f.problem(f.at(key), key.Value+" holds for the whole gateway; move it to the top level")
		return
	}
	if !ok || key.Value != strings.ToLower(name) {
		f.problem(f.at(key), fmt.Sprintf("unknown key %.64q; the nearest is %s",
			key.Value, strings.ToLower(nearest(name, append(known.names(), otherKeys...)))))
		return
	}
	items, ok := f.scalars(key, value, kind.list)
	entries[name] = entry{items: items, where: f.at(key) + ": " + key.Value, folder: filepath.Dir(f.path), broken: !ok}
}

// scalars reads a single value or, where list allows it, a sequence of them.
func (f yamlFile) scalars(key, value *yaml.Node, list bool) (items []string, ok bool) {
	where := f.at(key) + ": " + key.Value
	nodes := []*yaml.Node{value}
	if list && value.Kind == yaml.SequenceNode {
		nodes = value.Content
	}
	if len(nodes) > maxItems {
		f.problem(where, fmt.Sprintf("has more than %d items", maxItems))
		return nil, false
	}
	for _, node := range nodes {
		switch node = resolved(node); {
		case node.Kind != yaml.ScalarNode:
			f.problem(where, "expected a plain value; put it in quotes if it starts with [ or {")
			return nil, false
		case node.Tag == "!!null":
			f.problem(where, "has no value; give one, or leave the setting out")
			return nil, false
		}
		items = append(items, node.Value)
	}
	return items, true
}

func (f yamlFile) routes(list *yaml.Node) (routes []routeEntries) {
	if list.Kind != yaml.SequenceNode || len(list.Content) > maxRoutes {
		f.problem(f.at(list), fmt.Sprintf("routes: expected a list of at most %d routes, each starting with \"- name:\"", maxRoutes))
		return nil
	}
	for _, node := range list.Content {
		route := routeEntries{origin: Origin{given: map[string]entry{}}}
		for key, value := range f.pairs(resolved(node)) {
			switch key.Value {
			case "name":
				names, _ := f.scalars(key, value, false)
				route.name = strings.Join(names, "")
			case "hostnames":
				names, _ := f.scalars(key, value, true)
				route.hostnames = strings.Fields(strings.ReplaceAll(strings.Join(names, " "), ",", " "))
			default:
				f.readSetting(route.origin.given, routeSettings, key, value, "NAME", "HOSTNAMES")
			}
		}
		route.origin.route = fmt.Sprintf("%s: route %.64q", f.at(node), route.name)
		routes = append(routes, route)
	}
	return routes
}
