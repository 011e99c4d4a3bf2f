package policy

import (
	"cmp"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const maxTests = 10_000

// A test is what a policy file says that it must decide for one client.
type test struct {
	line       int
	client     Client
	dialect    Dialect
	hasDialect bool
	claims     []claim
}

// A claim is one entry of a key such as can_send.
type claim struct {
	pattern
	verb    string // the key without can_ or cannot_
	allowed bool
}

var testKeys = []string{
	"user", "groups", "from", "vhost", "container", "dialect", "can_connect",
	"can_send", "cannot_send", "can_receive", "cannot_receive", "can_configure", "cannot_configure", "can_use", "cannot_use",
}

func (p *parser) tests(list *yaml.Node) (tests []test) {
	if list.Kind != yaml.SequenceNode || len(list.Content) > maxTests {
		p.add(list.Line, fmt.Sprintf(`"tests" must be a list of at most %d; start each test with a dash`, maxTests))
		return nil
	}
	for _, item := range list.Content {
		before := len(p.problems)
		t := p.test(item)
		if len(p.problems) == before && (t.client.User == "" || len(t.claims) == 0) {
			p.add(t.line, `a test needs a "user", and something to check, such as can_send or cannot_send`)
		}
		tests = append(tests, t)
	}
	return tests
}

func (p *parser) test(node *yaml.Node) test {
	t := test{line: node.Line}
	for key, value := range p.fields(node, testKeys) {
		switch key {
		case "user":
			t.client.User, _ = p.text(key, value)
		case "vhost":
			t.client.Vhost, _ = p.text(key, value)
		case "container":
			t.client.Container, _ = p.text(key, value)
		case "groups":
			for _, group := range p.list(key, value) {
				t.client.Groups = append(t.client.Groups, group.text)
			}
		case "from":
			var err error
			if t.client.Address, err = netip.ParseAddr(value.Value); err != nil {
				p.add(value.Line, "from: "+quote(value.Value)+" is not one IP address, such as 10.0.0.7")
			}
		case "dialect":
			var err error
			if t.dialect, err = ParseDialect(value.Value); err != nil {
				p.add(value.Line, "dialect: "+err.Error())
			}
			t.hasDialect = true
		default:
			t.claims = append(t.claims, p.claims(key, value)...)
		}
	}
	return t
}

func (p *parser) claims(key string, node *yaml.Node) (claims []claim) {
	mode, verb, _ := strings.Cut(key, "_")
	if verb == "connect" {
		var allowed bool
		if node.Decode(&allowed) != nil {
			p.add(node.Line, key+": expected true or false")
		}
		return []claim{{pattern{line: node.Line}, verb, allowed}}
	}
	for _, entry := range p.list(key, node) {
		switch {
		case verb == "use" && !slices.Contains(featureNames[:], entry.text):
			p.add(entry.line, key+": unknown feature "+quote(entry.text)+"; "+suggest(entry.text, featureNames[:]))
		case strings.Contains(entry.text, userVariable):
			p.add(entry.line, key+": a test takes addresses as a client spells them; write the name in place of "+userVariable)
		}
		claims = append(claims, claim{entry, verb, mode == "can"})
	}
	return claims
}

// Tests returns the number of tests in the file.
func (p *Policy) Tests() int { return len(p.tests) }

// RunTests runs the file's tests, under this dialect unless a test names its own.
// It reports each entry that fails, one a line. A program should not use a policy whose tests fail.
func (p *Policy) RunTests(dialect Dialect) error {
	var failures problems
	for _, t := range p.tests {
		if !t.hasDialect {
			t.dialect = dialect
		}
		t.client.Vhost = cmp.Or(t.client.Vhost, t.dialect.Vhost(""))
		grant, refused := p.Admit(t.client)
		for _, c := range t.claims {
			var decision Decision
			switch {
			case c.verb == "configure" && t.dialect.RequestNode() == "":
				failures.add(c.line, "can_configure and cannot_configure cannot be tested under the dialect "+t.dialect.String()+"; give the test a dialect")
				continue
			case refused != nil:
				decision = refuse(refused.Error())
			default:
				decision = grant.decide(t.dialect, c)
			}
			if decision.Allowed != c.allowed {
				failures.add(c.line, t.failure(c, decision))
			}
		}
	}
	return failures.err()
}

// WarningsWithoutDialect returns what to add to [Policy.Warnings] where nobody named the broker's dialect, and Plain stood in.
func (p *Policy) WarningsWithoutDialect() []string {
	i := slices.IndexFunc(p.tests, func(t test) bool { return !t.hasDialect })
	if i < 0 {
		return nil
	}
	return []string{fmt.Sprintf("line %d: tests without a dialect ran as plain, and the broker may read their addresses differently; "+
		"set UPSTREAM_DIALECT, or give each test a dialect", p.tests[i].line)}
}

func (g *Grant) decide(dialect Dialect, c claim) Decision {
	link := Link{Direction: Send, Address: c.text, Followed: true}
	switch c.verb {
	case "connect":
		return Decision{Allowed: true, Rule: g.Rules()[0], Reason: "a rule matches the client"}
	case "use":
		return (&judge{grant: g}).feature(Feature(slices.Index(featureNames[:], c.text)))
	case "configure":
		return g.Request(dialect, Request{Method: "PUT", Path: requestPath(c.text)}).Decision
	case "receive":
		link.Direction = Receive
	}
	decision, _ := g.Link(dialect, link)
	return decision
}

// requestPath returns the path by which a request names the queue or exchange at one of RabbitMQ's addresses.
func requestPath(address string) string {
	a, split := splitRabbit([]byte(address))
	node, keyStart, decoded := a.node(nil)
	switch {
	case !split || !decoded:
		return ""
	case a.exchange != nil:
		return "/exchanges/" + url.PathEscape(string(node[len(exchangeMark):keyStart-len(keyMark)]))
	}
	return "/queues/" + url.PathEscape(string(node[keyStart:]))
}

func (t test) failure(c claim, got Decision) string {
	what := map[string]string{"send": "send to", "receive": "receive from"}[c.verb]
	if what = cmp.Or(what, c.verb); c.text != "" {
		what += " " + quote(c.text)
	}
	must := "must be able to "
	if !c.allowed {
		must = "must not be able to "
	}
	because := got.Reason
	if got.Rule != "" {
		because += " (rule " + quote(got.Rule) + ")"
	}
	return fmt.Sprintf("a test fails under the dialect %s: %s %s%s, but %s", t.dialect, quote(t.client.User), must, what, because)
}
