package policy

import "strings"

// index holds a policy's address patterns as one dialect reads them.
type index struct {
	allow, deny [2]trie // by Direction
	management  trie    // as rule 0
	problems    problems
}

var managementViewer = viewer{rules: ruleSet{0}}

func newIndex(rules []rule, dialect *dialectSpec) *index {
	x := new(index)
	for _, text := range dialect.management {
		for _, node := range dialect.nodes(text) {
			x.management.add(node, 0)
		}
	}
	for id, r := range rules {
		for direction := range x.allow {
			for _, p := range r.allow[direction] {
				for _, node := range x.read(dialect, p) {
					x.allow[direction].add(node, id)
				}
			}
			for _, p := range r.deny[direction] {
				for _, node := range widen(p, x.read(dialect, p)) {
					x.deny[direction].add(node, id)
				}
			}
		}
	}
	return x
}

// widen gives a deny pattern the widest of its readings.
func widen(p pattern, nodes []string) []string {
	if nodes == nil {
		return []string{starMark}
	}
	for _, node := range nodes {
		address, queue, isPair := strings.Cut(node[1:], pairMark)
		switch {
		case isPair && queue == starMark:
			nodes = append(nodes, queueMark+address)
		case isPair: // Artemis finds a queue by its name alone too
			nodes = append(nodes, queueMark+queue)
		case p.text[0] == '*' && node != starMark: // of every kind
			nodes = append(nodes, node[1:])
		}
	}
	return nodes
}

func (x *index) read(dialect *dialectSpec, p pattern) []string {
	nodes := dialect.nodes(p.text)
	if nodes == nil {
		x.problems.add(p.line, "under the dialect "+dialect.name+", "+quote(p.text)+" names no address; write "+dialect.patternForms)
	}
	return nodes
}

// nodes returns the nodes that a pattern stands for, or nil if the dialect cannot read it.
func (s *dialectSpec) nodes(text string) []string {
	marked := markPattern(text)
	if marked == starMark {
		return []string{starMark}
	}
	return s.patterns(marked)
}
