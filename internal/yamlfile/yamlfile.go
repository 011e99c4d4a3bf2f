// Package yamlfile reads YAML files that people write, and names the likely cause of a slip.
// Its errors quote no value, since any value may be a secret.
package yamlfile

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"go.yaml.in/yaml/v3"
)

const (
	// MaxSize is the most bytes that a caller should read from a file.
	MaxSize = 4 << 20
	// maxExpandedSize bounds what aliases can make of a file.
	maxExpandedSize = 2 * MaxSize
)

// Format is a kind of file, with the words in which it tells of the problems that all kinds share.
type Format struct {
	Empty string
	// These take the line's number.
	SecondDocument, Fence, NoBreakSpace, Unquoted string
	// Repeated takes the key, and the line on which it first stood.
	Repeated string
}

// Parse returns the root of the text's only document, with each alias replaced by the node that it names.
func (f Format) Parse(text string) (root *yaml.Node, _ error) {
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, errors.New(f.Empty)
		case errors.Is(err, io.EOF) && expand(root, map[*yaml.Node]int{}) > maxExpandedSize:
			return nil, fmt.Errorf("with its aliases written out, larger than the limit of %d MiB", maxExpandedSize>>20)
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, f.syntaxError(err, text)
		case IsNull(document.Content[0]):
		case root != nil:
			return nil, fmt.Errorf(f.SecondDocument, document.Line)
		default:
			root = document.Content[0]
		}
	}
}

// expand replaces the aliases beneath a node and returns its size. It notes each anchor's in sizes.
func expand(node *yaml.Node, sizes map[*yaml.Node]int) int {
	size := 1 + len(node.Value) + len(node.Content)
	for i, child := range node.Content {
		if child.Kind != yaml.AliasNode {
			size += expand(child, sizes)
		} else if aliased, complete := sizes[child.Alias]; complete {
			node.Content[i], size = child.Alias, size+aliased
		} else {
			size += maxExpandedSize // An alias inside its own anchor never ends.
		}
		if size > maxExpandedSize {
			return size
		}
	}
	if node.Anchor != "" {
		sizes[node] = size
	}
	return size
}

// syntaxError adds the fix for the slips that the library's own messages hide, trying the surest first.
func (f Format) syntaxError(err error, text string) error {
	const tab = "line %d is indented with a tab; use spaces"
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	if strings.Contains(message, "unknown anchor") {
		// The library quotes the anchor, which may be a password that starts with a star.
		message = "a value starts with *, which YAML takes for an alias; put it in quotes"
	}
	lines := strings.Split(regexp.MustCompile(`"[^"\n]*"|'[^'\n]*'|(^|\s)#.*`).ReplaceAllString(text, "$1"), "\n")
	for _, slip := range []struct{ form, hint string }{
		{"^ *```", f.Fence},
		{`^ *\t\s*\S`, tab},
		{`\x{a0}`, f.NoBreakSpace},
		{`(\[|,|: |- ) *\*|\[.*\$\{`, f.Unquoted},
		{`^ *\t`, tab},
	} {
		hasSlip := regexp.MustCompile(slip.form).MatchString
		if i := slices.IndexFunc(lines, hasSlip); i >= 0 && !failsAlike(err, text, func(line int) bool { return hasSlip(lines[line]) }) {
			return fmt.Errorf("%s (%s)", message, fmt.Sprintf(slip.hint, i+1))
		}
	}
	return errors.New(message)
}

// failsAlike reports whether the text gives the same error with the suspect lines blank, which are then not its cause.
func failsAlike(err error, text string, suspect func(line int) bool) bool {
	lines := strings.Split(text, "\n")
	for i := range lines {
		if suspect(i) {
			lines[i] = ""
		}
	}
	again := yaml.Unmarshal([]byte(strings.Join(lines, "\n")), new(yaml.Node))
	return again != nil && again.Error() == err.Error()
}

// IsNull reports whether a node has no value.
func IsNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.Tag == "!!null" }

// Pairs yields a mapping's keys and values. It reports any other node, merge keys and repeated keys instead.
func (f Format) Pairs(node *yaml.Node, report func(line int, problem string)) iter.Seq2[*yaml.Node, *yaml.Node] {
	return func(yield func(key, value *yaml.Node) bool) {
		if node.Kind != yaml.MappingNode {
			report(node.Line, "expected lines of the form key: value")
			return
		}
		seen := map[string]int{}
		for pair := range slices.Chunk(node.Content, 2) {
			switch key := pair[0]; {
			case key.Tag == "!!merge":
				report(key.Line, "merge keys (<<) are not supported; share a list with an anchor and an alias")
			case seen[key.Value] != 0:
				report(key.Line, fmt.Sprintf(f.Repeated, key.Value, seen[key.Value]))
			default:
				if seen[key.Value] = key.Line; !yield(key, pair[1]) {
					return
				}
			}
		}
	}
}

// Nearest returns the first known word that takes the fewest edits to reach, whatever the case, and how many.
func Nearest(word string, known []string) (nearest string, edits int) {
	word = strings.ToLower(word[:min(len(word), 64)])
	distance := func(name string) int { return levenshtein.ComputeDistance(word, strings.ToLower(name)) }
	nearest = slices.MinFunc(known, func(a, b string) int { return distance(a) - distance(b) })
	return nearest, distance(nearest)
}
