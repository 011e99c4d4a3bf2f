package suggest

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Seen is what the logs so far have shown. It grows with what is distinct in them, not with their length.
type Seen struct {
	routes  map[string]*route
	lines   int // of the gateway's own
	damaged int
}

type route struct {
	dialects  set[policy.Dialect]
	clients   map[client]*usage
	unwatched set[client] // with a connection whose links are not in the log
}

type client struct{ user, vhost string }

type usage struct {
	entries, partial     set[policy.Entry]
	leftOut              set[omission]
	incomplete           bool // the gateway stopped logging for one of its connections
	verified, unverified bool // it has come with a name that was checked, and with one that was not
}

// An omission is something that was seen and gets no grant.
type omission struct {
	what, why string
	wanted    string // the entries that would allow it, as a rule has them
}

type set[T comparable] map[T]bool

func (s *set[T]) add(item T) {
	if *s == nil {
		*s = set[T]{}
	}
	(*s)[item] = true
}

var (
	listKeys = []string{"containers", "send", "receive", "configure", "allow"} // in the order in which they are written
	features = []policy.Feature{policy.Dynamic, policy.Transactions, policy.AnonymousRelay, policy.Management, policy.CBS}
	uses     = []enforce.Event{enforce.Attached, enforce.Destination, enforce.Requested, enforce.LogFull}
)

func (s *Seen) add(l line) {
	s.lines++
	isUse := slices.Contains(uses, enforce.Event(l.Msg))
	if !isUse && l.Msg != "admitted" {
		return
	}
	if s.routes == nil {
		s.routes = map[string]*route{}
	}
	if s.routes[l.Route] == nil {
		s.routes[l.Route] = &route{clients: map[client]*usage{}}
	}
	r := s.routes[l.Route]
	dialect, err := policy.ParseDialect(l.Dialect)
	if dialect.Traits().IgnoresHostname {
		l.Vhost = ""
	}
	who := client{l.User, l.Vhost}
	switch {
	case !isUse && l.PolicyMode == "":
		r.unwatched.add(who)
		return
	case err != nil:
		s.damaged++
		return
	}
	r.dialects.add(dialect)
	if r.clients[who] == nil {
		r.clients[who] = new(usage)
	}
	u := r.clients[who]
	switch {
	case l.Unverified: // It could have claimed anybody's name.
		u.unverified = true
	case enforce.Event(l.Msg) == enforce.LogFull:
		u.verified, u.incomplete = true, true
	default:
		u.verified = true
		u.add(l, dialect)
	}
}

// add grants all that one link, destination or request needs, or none of it.
func (u *usage) add(l line, dialect policy.Dialect) {
	needs := entriesOf(l.Needs)
	wanted := slices.Concat(needs, entriesOf(l.Wider))
	var why string
	switch {
	case l.NoRuleAllows != "":
		why = "no rule can allow it: " + l.NoRuleAllows
	case l.BrokerRefused:
		why = "the broker refused it"
	case len(wanted) > len(needs) || slices.ContainsFunc(needs, func(e policy.Entry) bool { return !isExact(e, dialect) }):
		why = "a pattern for it would allow more"
	default:
		for _, entry := range needs {
			u.entries.add(entry)
		}
		for _, entry := range entriesOf(l.Partial) {
			u.partial.add(entry)
		}
		return
	}
	what := fmt.Sprintf("%s %q", l.Direction, l.Node)
	if enforce.Event(l.Msg) == enforce.Requested {
		what = fmt.Sprintf("the request %q", l.Node)
	}
	var parts []string
	for _, entry := range wanted {
		parts = append(parts, fmt.Sprintf("%s: [%q]", entry.Key, entry.Text))
	}
	u.leftOut.add(omission{what, why, strings.Join(parts, ", ")})
}

func entriesOf(lists map[string][]string) (entries []policy.Entry) {
	for _, key := range slices.Sorted(maps.Keys(lists)) {
		for _, text := range lists[key] {
			entries = append(entries, policy.Entry{Key: key, Text: text})
		}
	}
	return entries
}

// isExact asks again what the gateway has asked, since a log may come from another version, or have been edited.
func isExact(e policy.Entry, dialect policy.Dialect) bool {
	switch e.Key {
	case "allow":
		return slices.ContainsFunc(features, func(f policy.Feature) bool { return f.String() == e.Text })
	case "containers":
		return policy.IsLiteral(e.Text)
	}
	return slices.Contains(listKeys, e.Key) && dialect.IsExact(e.Text)
}

// omissions returns all that the client did and is not granted.
func (u *usage) omissions() []omission {
	omissions := slices.Collect(maps.Keys(u.leftOut))
	for partial := range u.partial {
		prefix, isKeys := strings.CutSuffix(partial.Text, "*")
		granted := false
		for e := range u.entries {
			granted = granted || (e.Key == partial.Key || partial.Key == "any") && (e.Text == partial.Text || isKeys && strings.HasPrefix(e.Text, prefix))
		}
		switch {
		case granted:
		case partial.Key == "any":
			omissions = append(omissions, omission{what: fmt.Sprintf("inspecting %q", partial.Text),
				why: "it needs send, receive or configure there, each of which allows more"})
		default:
			omissions = append(omissions, omission{fmt.Sprintf("send %q", partial.Text),
				"the link carried no message, so its routing keys are unknown", fmt.Sprintf("send: [%q]", partial.Text)})
		}
	}
	slices.SortFunc(omissions, func(a, b omission) int { return strings.Compare(a.what+a.why+a.wanted, b.what+b.why+b.wanted) })
	return omissions
}
