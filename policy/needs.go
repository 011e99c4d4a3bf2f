package policy

import (
	"slices"
	"strings"
	"sync"
)

// Needs is what a rule must say to allow one link, message or request. The judge that decides
// also finds the needs: it runs as usual, and notes each grant that it would look for.
type Needs struct {
	// Exact are the entries that allow it and nothing else.
	Exact []Entry
	// Wider are those that allow other things too, as a name with a wildcard in it would.
	Wider []Entry
	// Partial are patterns of which a rule must grant some part, by the key "send", or by any key if Key is empty.
	Partial []Entry
	// Refused, if it is set, says why no rule can allow it.
	Refused string
}

// Entry is one item under a key of a rule, such as send or allow.
type Entry struct{ Key, Text string }

// needsGrant has no denies, and leaves the judge to ask for everything. Only "dynamic"
// is there already, since it decides whether a queue can be a connection's own.
var needsGrant = sync.OnceValue(func() *Grant {
	grant, _ := newPolicy([]rule{{features: []Feature{Dynamic}}}).Admit(Client{})
	return grant
})

// LinkNeeds returns what a link needs.
func (d Dialect) LinkNeeds(link Link) (needs Needs) {
	decision, _ := needsGrant().link(d, link, &needs)
	return needs.after(decision)
}

// MessageNeeds returns what a message needs besides its link.
func (d Dialect) MessageNeeds(link Link, message Message) (needs Needs) {
	if _, check := needsGrant().link(d, link, &needs); check != nil {
		needs = Needs{}
		return needs.after(check.Message(message))
	}
	return Needs{}
}

// RequestNeeds returns what a request needs.
func (d Dialect) RequestNeeds(request Request) (needs Needs) {
	return needs.after(needsGrant().request(d, request, &needs).Decision)
}

// IsExact reports whether a pattern grants no more than the one node, or the one whole exchange, that it spells.
func (d Dialect) IsExact(pattern string) bool {
	spec, known := d.spec()
	return known && spec.isExact(pattern)
}

func (s *dialectSpec) isExact(pattern string) bool {
	if !IsLiteral(strings.TrimSuffix(pattern, "/"+emptyVariable)) {
		return false
	}
	nodes := s.nodes(pattern)
	if len(nodes) == 1 && strings.HasSuffix(nodes[0], keyMark+starMark) {
		return true
	}
	return len(nodes) > 0 && !strings.Contains(strings.Join(nodes, ""), starMark)
}

// IsLiteral reports whether a policy file can hold the text as an entry, and reads no wildcard or variable in it.
func IsLiteral(text string) bool {
	return text != "" && len(text) <= maxAddress && isText([]byte(text)) && strings.TrimSpace(text) == text && !hasInvisible(text) &&
		!strings.Contains(text, "*") && !strings.Contains(text, "${") && !strings.Contains(text, "{user}")
}

func (n *Needs) after(decision Decision) Needs {
	if !decision.Allowed {
		return Needs{Refused: decision.Reason}
	}
	return *n
}

func addEntry(entries *[]Entry, key, text string) {
	if !slices.Contains(*entries, Entry{key, text}) {
		*entries = append(*entries, Entry{key, text})
	}
}

// need notes that a key must grant a node, and returns a rule that is taken to do so.
func (j *judge) need(key string, node []byte) (id int) {
	pattern, wanted := j.dialect.pattern(string(node)), strings.ReplaceAll(string(node), wordsMark, starMark)
	nodes := j.dialect.nodes(pattern)
	if key == "configure" && len(nodes) == 1 {
		nodes[0] = strings.TrimSuffix(nodes[0], keyMark+starMark)
	}
	if slices.Contains(nodes, wanted) && j.dialect.isExact(pattern) {
		addEntry(&j.needs.Exact, key, pattern)
	} else {
		addEntry(&j.needs.Wider, key, pattern)
	}
	return 0
}

// pattern spells a node as a policy file does.
func (s *dialectSpec) pattern(node string) string {
	if s.spell != nil {
		return s.spell(node)
	}
	return spell([]byte(node))
}

// Destination returns those fields of a message that say where it goes, and reports
// false if it goes where every message on the link does. It allocates nothing.
func (c *MessageCheck) Destination(message Message) (_ Message, chooses bool) {
	if c.usual.Allowed && len(message.CC) == 0 {
		return Message{}, false
	}
	address := message.To
	if !c.relay && !c.dynamic {
		address, message.To = c.target, nil
	}
	if bySubject := c.judge.dialect.bySubject; bySubject == nil || !bySubject(address) {
		message.Subject = nil
	}
	return message, c.relay || message.To != nil || message.Subject != nil || len(message.CC) > 0 || c.target != nil && c.judge.dialect.bySubject != nil
}
