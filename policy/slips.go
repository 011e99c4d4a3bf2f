package policy

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// A slip is valid YAML that most likely says less than its writer meant. An entry that matches
// nothing opens a policy wherever a deny depends on it. Such files have always loaded, so slips only warn.

var (
	nameKeys     = []string{"users", "groups"}
	grantKeys    = []string{"send", "receive", "configure", "allow"}
	selectorKeys = []string{"users", "groups", "from", "vhosts", "containers"}

	severalEntries = regexp.MustCompile(`[,;] |\{[^{}]*,[^{}]*\}`)
	regularExpr    = regexp.MustCompile(`^\^|\\[.dw]|\.\+|\([^()]*\|[^()]*\)|\[[^\[\]]+\]|.\$$`)
	otherVariable  = regexp.MustCompile(`(?i)\$\(?user(name)?\b|%u\b|<user(name)?>`)
)

// checkEntry notes an entry of a list that is unlikely to match what its writer meant.
func (p *parser) checkEntry(key string, node *yaml.Node) {
	text, unquoted := node.Value, node.Style == 0
	isName := slices.Contains(nameKeys, key)
	var slip string
	switch {
	case strings.Contains(text, " ") && p.spansLines(node):
		slip = "runs over several lines and is read as one entry; check the dashes, commas and indentation"
	case unquoted && text[0] == '-':
		slip = "starts with a dash; put a space after the dash, or the entry in quotes"
	case isName && (strings.Contains(text, "=") || strings.HasSuffix(text, "$")): // It is a distinguished name, or a machine's account.
		return
	case unquoted && (strings.ContainsAny(text, ",;") || key != "groups" && strings.Contains(text, " ")):
		slip = "is read as one entry; separate entries with commas inside [ ], or put one entry in quotes"
	case severalEntries.MatchString(text):
		slip = "is read as one entry; write each on its own"
	case text[0] == '!':
		slip = "is read literally, since patterns have no negation"
	case regularExpr.MatchString(text):
		slip = "looks like a regular expression, but the only wildcard is *"
	case otherVariable.MatchString(text):
		slip = "is read literally, since the only variable is " + userVariable
	default:
		return
	}
	p.slips.add(node.Line, key+": "+quote(text)+" "+slip)
}

// spansLines reports whether YAML may have joined a scalar from several lines.
func (p *parser) spansLines(node *yaml.Node) bool {
	if node.Line > len(p.lines) { // YAML knows more line ends than \n.
		return false
	}
	line := p.lines[node.Line-1]
	hasEscapes := strings.Contains(line, `\`) || strings.Contains(line, "''")
	return !hasEscapes && !strings.Contains(line, node.Value)
}

// checkDashes notes neighbouring rules that look like one rule cut in two by a stray dash. The
// half without the users then holds for everybody, and admits everybody.
func (p *parser) checkDashes(rules []*yaml.Node) {
	for i := 1; i < len(rules); i++ {
		first, second := keysOf(rules[i-1]), keysOf(rules[i])
		inBraces := (rules[i-1].Style|rules[i].Style)&yaml.FlowStyle != 0 // Those end a rule beyond doubt.
		if !inBraces && !hasAny(first, second) && (isHalfARule(first, second) || isHalfARule(second, first)) {
			p.slips.add(rules[i].Line, fmt.Sprintf("this dash starts a new rule, so the keys of the rule on line %d do not apply to it; "+
				"remove the dash, or give both rules a name if they are meant to be two", rules[i-1].Line))
		}
	}
}

func keysOf(rule *yaml.Node) (keys []string) {
	for i := 0; i < len(rule.Content); i += 2 {
		keys = append(keys, rule.Content[i].Value)
	}
	return keys
}

// isHalfARule reports whether a rule grants to everybody beside one that chooses clients, or says
// nothing of the clients that it chooses. Two rules that each name people are taken for two.
func isHalfARule(keys, neighbour []string) bool {
	if !hasAny(keys, selectorKeys) && hasAny(keys, grantKeys) {
		return hasAny(neighbour, selectorKeys)
	}
	saysNothing := !slices.ContainsFunc(keys, func(key string) bool { return key != "name" && !slices.Contains(selectorKeys, key) })
	return saysNothing && (!hasAny(keys, nameKeys) || !hasAny(neighbour, nameKeys))
}

func hasAny(keys, among []string) bool {
	return slices.ContainsFunc(keys, func(key string) bool { return slices.Contains(among, key) })
}

// literalWildcards finds denies whose # or > is an ordinary character to this dialect.
func (p *Policy) literalWildcards(dialect Dialect) (found problems) {
	spec, known := dialect.spec()
	if !known || dialect == Plain { // Plain also stands for a dialect that is yet to be detected.
		return nil
	}
	isWildcard := func(word string) bool { return word == "#" || word == ">" }
	for i := range p.rules {
		for _, deny := range p.rules[i].denies() {
			nodes := spec.patterns(markPattern(deny.text))
			if len(nodes) > 0 && slices.ContainsFunc(strings.Split(nodes[0], "."), isWildcard) {
				found.add(deny.line, fmt.Sprintf("under the dialect %s, %s denies only that exact name; the wildcard in a policy is *", dialect, quote(deny.text)))
			}
		}
	}
	return found
}
