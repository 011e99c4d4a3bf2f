package config

import (
	"fmt"
	"iter"
	"path/filepath"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/amqp-gw/amqp-gw/internal/textfile"
	"github.com/amqp-gw/amqp-gw/internal/yamlfile"
)

const (
	maxRoutes = 1000
	maxItems  = 1000 // of one list
)

var settingsFormat = yamlfile.Format{
	Empty:          "holds no settings",
	SecondDocument: "holds a second document on line %d; join the two",
	Fence:          "remove the Markdown fence on line %d",
	NoBreakSpace:   "line %d has a no-break space where YAML needs a plain one",
	Unquoted:       "line %d may need quotes around its value",
	Repeated:       "%.64q is already set on line %d",
}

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

func (l *loader) readYAML(file entry) (top map[string]entry, routes []routeEntries) {
	// A file that cannot be read may well name these: do not report them missing too.
	unread := map[string]entry{"UPSTREAM": {broken: true}, "TLS_CERT": {broken: true}}
	if file.broken {
		return unread, nil
	}
	path := strings.TrimSpace(file.items[0])
	root, err := parseYAML(path)
	if err != nil {
		l.problem(file.where, err.Error())
		return unread, nil
	}
	f := yamlFile{l, path}
	top = map[string]entry{}
	for key, value := range f.pairs(root) {
		switch key.Value {
		case "routes":
			routes = f.routes(value)
		case "name", "hostnames":
			f.problem(f.at(key), key.Value+" belongs to a route; move it into an entry of routes")
		case "config":
			f.problem(f.at(key), "one settings file cannot name another")
		default:
			f.readSetting(top, allSettings, key, value, "ROUTES")
		}
	}
	return top, routes
}

func parseYAML(path string) (*yaml.Node, error) {
	text, err := textfile.Read(path, yamlfile.MaxSize)
	if err != nil {
		return nil, err
	}
	root, err := settingsFormat.Parse(text)
	if err != nil {
		return nil, textfile.Blame(path, err)
	}
	return root, nil
}

func (f yamlFile) at(node *yaml.Node) string { return fmt.Sprintf("%s:%d", f.path, node.Line) }

func (f yamlFile) pairs(node *yaml.Node) iter.Seq2[*yaml.Node, *yaml.Node] {
	return settingsFormat.Pairs(node, func(line int, problem string) { f.problem(fmt.Sprintf("%s:%d", f.path, line), problem) })
}

func (f yamlFile) readSetting(entries map[string]entry, known schema, key, value *yaml.Node, otherKeys ...string) {
	name := strings.ToUpper(key.Value)
	kind, ok := known[name]
	if _, global := allSettings[name]; global && !ok {
		f.problem(f.at(key), key.Value+" holds for the whole gateway; move it to the top level")
		return
	}
	if !ok || key.Value != strings.ToLower(name) {
		meant := suggest(strings.TrimPrefix(name, Prefix), append(known.names(), otherKeys...))
		f.problem(f.at(key), fmt.Sprintf("unknown key %.64q%s", key.Value, strings.ToLower(meant.hint(""))))
		return
	}
	if name == issuersKey {
		f.issuers(entries, key, value)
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
		switch {
		case node.Kind != yaml.ScalarNode && node.Style != yaml.FlowStyle:
			f.problem(where, "expected a plain value, and found a list or key: value")
			return nil, false
		case node.Kind != yaml.ScalarNode:
			f.problem(where, "expected a plain value; put it in quotes if it starts with [ or {")
			return nil, false
		case yamlfile.IsNull(node):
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
		for key, value := range f.pairs(node) {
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
