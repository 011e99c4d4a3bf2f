package policy

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"go.yaml.in/yaml/v3"

	"github.com/amqp-gw/amqp-gw/internal/textfile"
)

const (
	maxFileSize = 4 << 20
	// maxExpandedSize bounds what aliases can make of a file.
	maxExpandedSize = 2 * maxFileSize
)

// Load reads a policy file as [Parse] does. Each line of an error names the file.
func Load(path string) (*Policy, error) {
	content, err := textfile.ReadBytes(path, maxFileSize)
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
// error lists every problem, one a line, with its line number.
func Parse(content []byte) (*Policy, error) {
	if len(content) > maxFileSize {
		return nil, fmt.Errorf("larger than the limit of %s", humanize.IBytes(maxFileSize))
	}
	text, err := textfile.Decode(content)
	if err != nil {
		return nil, err
	}
	root, err := onlyDocument(text)
	if err != nil {
		return nil, err
	}
	p := parser{names: map[string]int{}}
	rules := p.file(root)
	if p.size > maxExpandedSize {
		return nil, fmt.Errorf("with its aliases written out, larger than the limit of %s", humanize.IBytes(maxExpandedSize))
	}
	if err := p.err(); err != nil {
		return nil, err
	}
	return newPolicy(rules), nil
}

func onlyDocument(text string) (*yaml.Node, error) {
	var root *yaml.Node
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, errors.New(`line 1: the policy is empty; start it with "rules:", or write "rules: []" to refuse everybody`)
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, syntaxError(err, text)
		case isNull(document.Content[0]):
		case root != nil:
			return nil, fmt.Errorf("line %d: a second YAML document; put all rules in one list", document.Line)
		default:
			root = document.Content[0]
		}
	}
}

var (
	quotedOrComment = regexp.MustCompile(`"[^"]*"|'[^']*'|(^|\s)#.*`)
	slips           = []struct {
		form *regexp.Regexp
		hint string
	}{
		{regexp.MustCompile(`^ *\t\s*\S`), "is indented with a tab; use spaces"},
		{regexp.MustCompile("^```"), "is a Markdown fence; remove it"},
		{regexp.MustCompile(`\x{a0}`), "holds a no-break space; use a plain one"},
		{regexp.MustCompile(`(\[|,|: |- ) *\*|\[.*\$\{`), `may need quotes, as in ["*.events", "replies.${user}"]`},
	}
)

// syntaxError adds the fix for the slips that YAML's own messages hide.
func syntaxError(err error, text string) error {
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	for i, line := range strings.Split(text, "\n") {
		line = quotedOrComment.ReplaceAllString(line, "")
		for _, slip := range slips {
			if slip.form.MatchString(line) {
				return fmt.Errorf("%s (line %d %s)", message, i+1, slip.hint)
			}
		}
	}
	return errors.New(message)
}

type parser struct {
	problems
	names map[string]int // the line of each rule's name
	size  int            // of all that was read, aliases written out
}

func isNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.Tag == "!!null" }

// resolve follows an alias. Past maxExpandedSize every node is null, which ends the work.
func (p *parser) resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	if p.size += 1 + len(node.Value) + len(node.Content); p.size > maxExpandedSize {
		return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!null"}
	}
	return node
}

// fields calls read for each known key of a mapping that has a value.
func (p *parser) fields(mapping *yaml.Node, known []string, read func(key string, value *yaml.Node)) {
	var seen []string
	for pair := range slices.Chunk(mapping.Content, 2) {
		key, value := p.resolve(pair[0]), p.resolve(pair[1])
		switch {
		case key.Tag == "!!merge":
			p.add(key.Line, "merge keys (<<) are not supported; share a list with an anchor and an alias")
		case !slices.Contains(known, key.Value):
			p.add(key.Line, "unknown key "+quote(key.Value)+"; "+suggest(key.Value, known))
		case slices.Contains(seen, key.Value):
			p.add(key.Line, quote(key.Value)+" appears twice; join the two, or start a new rule with a dash")
		case isNull(value):
			p.add(key.Line, quote(key.Value)+" has no value; give it one, or remove the key")
		default:
			seen = append(seen, key.Value)
			read(key.Value, value)
		}
	}
}

func (p *parser) file(root *yaml.Node) (rules []rule) {
	if root.Kind != yaml.MappingNode || len(root.Content) == 0 {
		p.add(root.Line, `a policy starts with "rules:", followed by a list`)
		return nil
	}
	p.fields(root, []string{"rules"}, func(_ string, list *yaml.Node) {
		if list.Kind != yaml.SequenceNode {
			p.add(list.Line, `"rules" must be a list; start each rule with a dash`)
			return
		}
		for _, item := range list.Content {
			rules = append(rules, p.rule(p.resolve(item)))
		}
	})
	return rules
}
