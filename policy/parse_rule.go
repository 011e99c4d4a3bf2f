package policy

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/dustin/go-humanize"
	"go.yaml.in/yaml/v3"

	"github.com/amqp-gw/amqp-gw/internal/cidr"
	"github.com/amqp-gw/amqp-gw/internal/yamlfile"
)

var ruleKeys = []string{
	"name", "users", "groups", "from", "vhosts", "containers", "send", "receive", "configure",
	"deny_send", "deny_receive", "deny_configure", "allow", "max_connections", "max_message_size",
	"max_message_rate", "max_send_rate",
}

func (p *parser) rule(node *yaml.Node) rule {
	r := rule{name: "line " + strconv.Itoa(node.Line)}
	if node.Kind != yaml.MappingNode || len(node.Content) == 0 {
		p.add(node.Line, "a rule needs keys, such as users and send")
		return r
	}
	for key, value := range p.fields(node, ruleKeys) {
		switch key {
		case "name":
			r.name = p.ruleName(value)
		case "users":
			r.selectors[byUser] = p.clientPatterns(key, value)
		case "groups":
			r.selectors[byGroup] = p.clientPatterns(key, value)
		case "vhosts":
			r.selectors[byVhost] = p.clientPatterns(key, value)
		case "containers":
			r.selectors[byContainer] = p.clientPatterns(key, value)
		case "from":
			r.from = p.networks(value)
		case "send":
			r.allow[Send] = p.patterns(key, value)
		case "receive":
			r.allow[Receive] = p.patterns(key, value)
		case "deny_send":
			r.deny[Send] = p.patterns(key, value)
		case "deny_receive":
			r.deny[Receive] = p.patterns(key, value)
		case "configure":
			r.configure = p.patterns(key, value)
		case "deny_configure":
			r.denyConfigure = p.patterns(key, value)
		case "allow":
			r.features = p.features(value)
		case "max_connections":
			r.maxConnections = p.count(value)
		case "max_message_size":
			r.maxMessageSize = p.byteSize(value)
		case "max_message_rate":
			r.maxMessageRate = p.messageRate(value)
		case "max_send_rate":
			r.maxSendRate = p.sendRate(value)
		}
	}
	return r
}

// text returns a scalar as it was written, so that 007 and no stay names.
func (p *parser) text(key string, node *yaml.Node) (string, bool) {
	var problem string
	switch text := node.Value; {
	case node.Kind != yaml.ScalarNode:
		problem = "expected text, found a list or a mapping; if it is text, put it in quotes"
	case !strings.HasPrefix(node.Tag, "!!") || node.Tag == "!!binary":
		problem = quote(node.Tag) + " is a YAML tag; patterns have no negation, and text that starts with ! needs quotes"
	case yamlfile.IsNull(node) || text == "":
		problem = "an entry is empty or null; remove it, or put it in quotes"
	case len(text) > maxAddress:
		problem = fmt.Sprintf("an entry is longer than the limit of %d bytes", maxAddress)
	case strings.TrimSpace(text) != text || hasInvisible(text):
		problem = fmt.Sprintf("%+q has space around it or an invisible character in it; remove that", text)
	case node.Style == 0 && strings.IndexAny(text, "“”„‘’«") == 0:
		problem = quote(text) + ` is in typographic quotes; use "`
	default:
		return text, true
	}
	p.add(node.Line, key+": "+problem)
	return "", false
}

// Some scripts, and emoji, need a joiner between their characters.
var neededJoiner = regexp.MustCompile(`[\x{200c}\x{200d}]([^[:ascii:]])`)

func hasInvisible(text string) bool {
	invisible := func(r rune) bool { return !unicode.IsPrint(r) }
	return strings.ContainsFunc(text, invisible) && strings.ContainsFunc(neededJoiner.ReplaceAllString(text, "$1"), invisible)
}

// list reads a list of texts, or one text alone.
func (p *parser) list(key string, node *yaml.Node) (entries []pattern) {
	items := node.Content
	if node.Kind != yaml.SequenceNode {
		items = []*yaml.Node{node}
	}
	for _, item := range items {
		text, ok := p.text(key, item)
		switch {
		case !ok:
		case node.Kind == yaml.ScalarNode && node.Style == 0 && strings.Contains(text, ","):
			p.add(item.Line, key+": "+quote(text)+" would be read as one entry, commas included; put a list in [ ], or one entry in quotes")
		default:
			p.checkEntry(key, item)
			entries = append(entries, pattern{text, item.Line})
		}
	}
	return entries
}

func (p *parser) patterns(key string, node *yaml.Node) []pattern {
	patterns := p.list(key, node)
	for _, pattern := range patterns {
		rest := strings.ReplaceAll(pattern.text, userVariable, "_")
		if strings.HasPrefix(rest, "/") && !slices.Contains(selectorKeys, key) {
			rest = strings.TrimSuffix(rest, "/"+emptyVariable)
		}
		if strings.Contains(rest, "${") || strings.Contains(rest, "{user}") {
			p.add(pattern.line, key+": "+quote(pattern.text)+" has an unknown variable; the only one is "+userVariable)
		}
	}
	return patterns
}

func (p *parser) clientPatterns(key string, node *yaml.Node) []pattern {
	p.refuseEmpty(key, node)
	return p.patterns(key, node)
}

func (p *parser) refuseEmpty(key string, node *yaml.Node) {
	if node.Kind == yaml.SequenceNode && len(node.Content) == 0 {
		p.add(node.Line, key+": an empty list could mean nobody or everybody; remove the rule for nobody, or the key for everybody")
	}
}

func (p *parser) ruleName(node *yaml.Node) string {
	name, ok := p.text("name", node)
	if line, taken := p.names[name]; ok && taken {
		p.add(node.Line, fmt.Sprintf("name: %s is already the name of the rule on line %d", quote(name), line))
	}
	p.names[name] = node.Line
	return name
}

func (p *parser) networks(node *yaml.Node) (networks []netip.Prefix) {
	p.refuseEmpty("from", node)
	for _, entry := range p.list("from", node) {
		switch network, err := cidr.Parse(entry.text); {
		case err != nil || strings.Contains(entry.text, "%"): // A rule cannot tell one zone from another.
			p.add(entry.line, "from: "+quote(entry.text)+" is not an IP address or network; write it like 10.0.0.0/8 or 2001:db8::/32")
		case network != network.Masked():
			p.add(entry.line, fmt.Sprintf("from: %s has host bits set after its prefix length; write %s for the network, or %s for the host", network, network.Masked(), network.Addr()))
		default:
			networks = append(networks, network)
		}
	}
	return networks
}

func (p *parser) features(node *yaml.Node) (features []Feature) {
	for _, entry := range p.list("allow", node) {
		if i := slices.Index(featureNames[:], entry.text); i >= 0 {
			features = append(features, Feature(i))
		} else {
			p.add(entry.line, "allow: unknown feature "+quote(entry.text)+"; "+suggest(entry.text, featureNames[:]))
		}
	}
	return features
}

func (p *parser) count(node *yaml.Node) int {
	count, err := strconv.ParseInt(node.Value, 10, 32)
	if err != nil || count < 1 {
		p.add(node.Line, "max_connections: "+quote(node.Value)+" is not a whole number from 1 to 2147483647; for no limit, remove the key")
	}
	return int(count)
}

// A fraction needs a unit, and neither 1,5 nor 1.000 is taken: each means two things.
var sizeForm = regexp.MustCompile(`^(?i)(\d+ ?b?|\d+(\.\d\d?)? ?[kmgt]i?b?)$`)

func (p *parser) byteSize(node *yaml.Node) uint64 {
	size, err := humanize.ParseBytes(node.Value)
	if err != nil || size == 0 || !sizeForm.MatchString(node.Value) {
		p.add(node.Line, "max_message_size: "+quote(node.Value)+" is not a size above zero, such as 65536, 64KiB or 1.5MB; for no limit, remove the key")
	}
	return size
}
