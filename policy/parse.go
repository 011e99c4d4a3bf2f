package policy

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"go.yaml.in/yaml/v3"

	"github.com/amqp-gw/amqp-gw/internal/textfile"
	"github.com/amqp-gw/amqp-gw/internal/yamlfile"
)

var format = yamlfile.Format{
	Empty:          `line 1: the policy is empty; start it with "rules:", or write "rules: []" to refuse everybody`,
	SecondDocument: "line %d: a second YAML document; put all rules in one list",
	Fence:          "line %d is a Markdown fence; remove it",
	NoBreakSpace:   "line %d holds a no-break space; use a plain one",
	Unquoted:       `line %d may need quotes, as in ["*.events", "replies.${user}"]`,
	Repeated:       "%.200q appears twice, first on line %d; join the two, or start a new rule with a dash",
}

// Load reads a policy file as [Parse] does. Each line of an error names the file.
func Load(path string) (*Policy, error) {
	content, err := textfile.ReadBytes(path, yamlfile.MaxSize)
	if err != nil {
		return nil, err
	}
	policy, err := Parse(content)
	if err != nil {
		return nil, textfile.Blame(path, err)
	}
	return policy, nil
}

// Parse reads a policy: YAML of at most 4 MiB, in UTF-8 or marked UTF-16. An
// error lists every problem, one a line, with its line number. The caller runs the file's tests, with [Policy.RunTests].
func Parse(content []byte) (*Policy, error) {
	if len(content) > yamlfile.MaxSize {
		return nil, fmt.Errorf("larger than the limit of %s", humanize.IBytes(yamlfile.MaxSize))
	}
	text, err := textfile.Decode(content)
	if err != nil {
		return nil, err
	}
	root, err := format.Parse(text)
	if err != nil {
		return nil, err
	}
	p := parser{names: map[string]int{}, lines: strings.Split(text, "\n")}
	rules, tests := p.file(root)
	if err := p.err(); err != nil {
		return nil, err
	}
	policy := newPolicy(rules)
	policy.tests, policy.slips = tests, p.slips
	return policy, nil
}

type parser struct {
	problems
	names map[string]int // the line of each rule's name
	lines []string       // of the file
	slips problems
}

// fields yields each known key of a mapping that has a value.
func (p *parser) fields(mapping *yaml.Node, known []string) iter.Seq2[string, *yaml.Node] {
	return func(yield func(string, *yaml.Node) bool) {
		for key, value := range format.Pairs(mapping, p.add) {
			switch {
			case !slices.Contains(known, key.Value):
				p.add(key.Line, "unknown key "+quote(key.Value)+"; "+suggest(key.Value, known))
			case yamlfile.IsNull(value):
				p.add(key.Line, quote(key.Value)+" has no value; give it one, or remove the key")
			case !yield(key.Value, value):
				return
			}
		}
	}
}

func (p *parser) file(root *yaml.Node) (rules []rule, tests []test) {
	const start = `a policy starts with "rules:", followed by a list`
	if root.Kind != yaml.MappingNode {
		p.add(root.Line, start)
		return nil, nil
	}
	for key, list := range p.fields(root, []string{"rules", "tests"}) {
		switch {
		case key == "tests":
			tests = p.tests(list)
		case list.Kind != yaml.SequenceNode:
			p.add(list.Line, `"rules" must be a list; start each rule with a dash`)
		default:
			for _, item := range list.Content {
				rules = append(rules, p.rule(item))
			}
			p.checkDashes(list.Content)
		}
	}
	if len(p.problems) == 0 && !slices.Contains(keysOf(root), "rules") {
		p.add(root.Line, start)
	}
	return rules, tests
}
