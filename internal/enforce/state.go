package enforce

import (
	"iter"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// A phase is how far one peer has come with a session or link.
type phase uint8

const (
	awaited phase = iota // it has not sent its begin or attach
	active
	over // it has sent its end or detach
)

type session struct {
	client, broker               phase
	clientChannel, brokerChannel uint16
	handleMax                    uint32 // the highest handle that the client accepts
	cost                         int    // its part of Watcher.memory, links included

	byClient, byBroker table[uint32, *link]  // by each peer's own handle
	byName             table[linkKey, *link] // the latest that the client attached and the broker was shown
	unanswered         []*link               // attached by the client alone, oldest first
	offered            []*link               // attached by the broker alone

	refusals   uint32    // links refused so far
	uncredited uint32    // transfer frames on refused links, which the client counts and the broker does not
	dropped    []idRange // deliveries that the broker will never complete, in order
	cutLinks   int       // links of byBroker that the gateway has detached from the client
}

type link struct {
	name           string
	direction      policy.Direction
	client, broker phase
	brokerHandle   uint32
	cost           int

	// termini holds the broker's end as the client asked for it and,
	// if that differs, as the broker says it is. Both must be allowed.
	termini []policy.Link
	checks  []*policy.MessageCheck
	dynamic string // the address that the broker made for it

	refusal    *amqp.Error // why the link, or a message on it, was refused
	hidden     bool        // it was refused at attach, and the broker never saw it
	cut        bool        // the gateway has sent the client the broker's detach
	delivery   delivery
	unfinished bool                  // the broker has seen a delivery begin and not end
	discarded  int                   // transfer frames since refusal
	abandoned  amqp.Optional[uint32] // a delivery that an earlier link of this name left unfinished
}

type linkKey struct {
	name      string
	direction policy.Direction
}

func (l *link) key() linkKey { return linkKey{l.name, l.direction} }

func (w *Watcher) newSession() (*session, error) {
	s := new(session)
	return s, w.charge(s, recordCost)
}

// forgetSession releases a session once both peers have ended it.
func (w *Watcher) forgetSession(s *session) {
	if s.client != over || s.broker != over {
		return
	}
	w.answers = slices.DeleteFunc(w.answers, func(a answer) bool { return a.session == s })
	w.memory -= s.cost
}

// forgetLink releases a link once both peers have detached it.
func (w *Watcher) forgetLink(s *session, l *link) {
	if l.client != over || l.broker != over {
		return
	}
	if s.byName.get(l.key()) == l {
		s.byName.remove(l.key())
	}
	_ = w.charge(s, -l.cost)
}

// chargeLink counts n more bytes, or fewer, as remembered for a link.
func (w *Watcher) chargeLink(s *session, l *link, n int) error {
	l.cost += n
	return w.charge(s, n)
}

// own notes that the broker has made a node for l.
func (w *Watcher) own(l *link, address string) {
	if w.dynamic == nil {
		w.dynamic = map[string]int{}
	}
	l.dynamic = address
	w.dynamic[address]++
}

func (w *Watcher) disown(l *link) {
	if l.dynamic == "" {
		return
	}
	if w.dynamic[l.dynamic]--; w.dynamic[l.dynamic] == 0 {
		delete(w.dynamic, l.dynamic)
	}
	l.dynamic = ""
}

func (w *Watcher) disownAll(links iter.Seq[*link]) {
	for l := range links {
		w.disown(l)
	}
}

// takeLink removes and returns the oldest of links with this name and direction, or nil.
// That is how a peer pairs an attach with its answer (part 2.6.1).
func takeLink(links *[]*link, name string, direction policy.Direction) *link {
	i := slices.IndexFunc(*links, func(l *link) bool { return l.name == name && l.direction == direction })
	if i < 0 {
		return nil
	}
	l := (*links)[i]
	*links = slices.Delete(*links, i, i+1)
	return l
}
