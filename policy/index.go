package policy

import "strings"

// index holds a policy's address patterns as one dialect reads them.
type index struct {
	allow, deny [2]trie // by Direction
	management  trie    // as rule 0
	// These hold queues, and exchanges without a key.
	configure, denyConfigure trie
	problems                 problems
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
		if dialect.requestNode != "" {
			x.addConfigure(dialect, &r, id)
		}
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

func (x *index) addConfigure(dialect *dialectSpec, r *rule, id int) {
	for _, p := range r.configure {
		for _, node := range x.readWhole(dialect, p) {
			x.configure.add(node, id)
		}
	}
	for _, p := range r.denyConfigure {
		for _, node := range widen(p, x.readWhole(dialect, p)) {
			x.denyConfigure.add(node, id)
		}
	}
}

// readWhole is read for a pattern that names whole queues or exchanges.
func (x *index) readWhole(dialect *dialectSpec, p pattern) []string {
	nodes := x.read(dialect, p)
	for i := range nodes {
		if nodes[i] = strings.TrimSuffix(nodes[i], keyMark+starMark); strings.Contains(nodes[i], keyMark) {
			x.problems.add(p.line, quote(p.text)+" has a routing key, and an exchange is configured as a whole; write /exchanges/NAME")
			return nil
		}
	}
	return nodes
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
	if strings.HasSuffix(text, "/"+emptyVariable) && s.bySubject == nil {
		return nil
	}
	return s.patterns(marked)
}
