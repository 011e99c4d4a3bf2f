package enforce

import (
	"fmt"
	"hash/maphash"
	"slices"

	"github.com/amqp-gw/amqp-gw/policy"
)

// A Use is a line in the log of who used what.
type Use struct {
	Event     Event
	Link      uint32 // counts the connection's links from 1
	Direction Kind   // KindSend or KindReceive
	Type      string // of a link that its address does not describe: "anonymous", "dynamic", "coordinator" or "null source"
	Node      string // the address, or a request's method and path
	Rule      string // that allowed it; empty if none did
	Needs     policy.Needs

	BrokerRefused bool  // the broker answered the attach with no terminus, or not at all
	Count         Count // of a link that is detached
}

// Event is the message of a Use's line.
type Event string

// The events.
const (
	Attached    Event = "attached"
	Detached    Event = "detached"
	Destination Event = "new destination"
	Requested   Event = "management request"
	LogFull     Event = "some use is not logged"
)

func (m *Monitor) logsUse() bool { return m.Mode != Following && m.Report.LogsUse() }

var seed = maphash.MakeSeed()

// isNew reports whether the connection has yet to log something, and has room for it.
func (m *Monitor) isNew(hash uint64) bool {
	logs := m.logLimits()
	if _, seen := logs.seen[hash]; seen || logs.full {
		return false
	}
	if logs.full = len(logs.seen) == maxLoggedOnce || logs.text > maxLoggedText; logs.full {
		m.Report.Used(Use{Event: LogFull})
		return false
	}
	if logs.seen == nil {
		logs.seen = map[uint64]struct{}{}
	}
	logs.seen[hash] = struct{}{}
	return true
}

// logOnce logs what isNew has admitted.
func (m *Monitor) logOnce(use Use) {
	for _, entry := range slices.Concat(use.Needs.Exact, use.Needs.Wider) {
		m.logs.text += keyCost + len(entry.Text)
	}
	m.Report.Used(use)
}

// noteUnjudged records a message that an audit lets pass although no policy could judge it.
func (e *Enforcer) noteUnjudged(l *link, denial *Denial) {
	if l.unjudged = denial; !e.rules.logsUse() {
		return
	}
	use := l.tally.use(Destination)
	if use.Needs.Refused = denial.Reason; e.rules.isNew(hashUse(use)) {
		e.rules.logOnce(use)
	}
}

func hashUse(use Use) uint64 {
	return maphash.String(seed, fmt.Sprintf("%q %q %q %q", use.Event, use.Direction, use.Node, use.Needs))
}

// LogLink logs a link that is attached, unless that has been done.
func (m *Monitor) LogLink(t *Tally, termini ...policy.Link) {
	if t.id == 0 || t.logged || !m.logsUse() {
		return
	}
	use := t.use(Attached)
	for _, terminus := range termini {
		needs := m.Dialect.LinkNeeds(terminus)
		use.Needs.Exact, use.Needs.Wider = union(use.Needs.Exact, needs.Exact), union(use.Needs.Wider, needs.Wider)
		if use.Needs.Partial = union(use.Needs.Partial, needs.Partial); needs.Refused != "" {
			use.Needs.Refused = needs.Refused
		}
	}
	// A client that attaches for each message soon has only its new addresses logged.
	if t.logged = t.id <= freeLinks || m.mayLog(linkLines) || m.isNew(hashUse(use)); t.logged {
		m.Report.Used(use)
	}
}

func union(entries, more []policy.Entry) []policy.Entry {
	for _, entry := range more {
		if !slices.Contains(entries, entry) {
			entries = append(entries, entry)
		}
	}
	return entries
}

func (t *Tally) use(event Event) Use {
	return Use{Event: event, Link: t.id, Direction: kindOf(t.direction), Type: linkTypes[t.linkType], Node: t.node, Rule: t.rule, BrokerRefused: t.brokerRefused}
}

// logRequest logs a management request that is about to pass, unless the connection has sent the same before.
func (e *Enforcer) logRequest(l *link, request policy.Request, rule string) {
	if !e.rules.logsUse() {
		return
	}
	use := l.tally.use(Requested)
	use.Node, use.Rule, use.Needs = clip(request.Method+" "+request.Path), rule, e.rules.Dialect.RequestNeeds(request)
	if e.rules.isNew(hashUse(use)) {
		e.rules.logOnce(use)
	}
}
