package policy

import "strings"

// index holds a policy's address patterns as one dialect reads them.
type index struct {
	allow, deny [2]trie // by Direction
	management  trie    // as rule 0
	problems    problems
}

var (
	managementViewer = viewer{rules: ruleSet{0}}
	managementNodes  = [len(dialectNames)][]string{
		Plain:      {"$management", "*/$management", "$cbs"},
		RabbitMQ:   {rabbitManagement},
		Artemis:    {"activemq.management", "activemq.notifications"},
		ActiveMQ:   {"topic://ActiveMQ.Advisory.*", "topic://ActiveMQ.Agent", "ActiveMQ.Statistics.*", "ActiveMQ.Scheduler.Management"},
		ServiceBus: {"$management", "$cbs"},
	}
)

func newIndex(rules []rule, dialect Dialect) *index {
	x := new(index)
	for _, text := range managementNodes[dialect] {
		for _, node := range dialect.patterns(text) {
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

func (x *index) read(dialect Dialect, p pattern) []string {
	nodes := dialect.patterns(p.text)
	if nodes == nil {
		x.problems.add(p.line, "under the dialect "+dialect.String()+", "+quote(p.text)+" names no address; write "+patternForms[dialect])
	}
	return nodes
}

var patternForms = [len(dialectNames)]string{
	RabbitMQ:   "QUEUE, /exchange/NAME, /exchange/NAME/KEY or /topic/KEY, with %2F for a slash in a name",
	Artemis:    "NAME or ADDRESS::QUEUE with no prefix or options, and # only as a whole word",
	ActiveMQ:   "one NAME, queue://NAME or topic://NAME with no options, and > only as the last word",
	ServiceBus: "an entity's path, such as orders or events/subscriptions/audit",
}

// patterns returns the nodes that a pattern stands for, or nil if the dialect cannot read it.
func (d Dialect) patterns(text string) []string {
	marked := markPattern(text)
	if marked == starMark {
		return []string{starMark}
	}
	switch d {
	case RabbitMQ:
		return rabbitPatterns(marked)
	case Artemis:
		return artemisPatterns(marked)
	case ActiveMQ:
		return activeMQPatterns(marked)
	case ServiceBus:
		return serviceBusPatterns(marked)
	default:
		return []string{queueMark + marked}
	}
}
