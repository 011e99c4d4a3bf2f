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
	notStarted phase = iota // the peer has not sent its begin or attach
	active
	ended // the peer has sent its end or detach
)

// A session is what is remembered of an AMQP session until both peers have ended it.
type session struct {
	client, broker               phase
	clientChannel, brokerChannel uint16
	handleMax                    uint32 // the highest handle that the client accepts
	cost                         int    // its share of Enforcer.memory, links included

	byClient, byBroker smallMap[uint32, *link]  // by each peer's own handle
	byName             smallMap[linkKey, *link] // the latest link of each name that was passed on to the broker
	unanswered         []*link                  // attached by the client alone, oldest first
	offered            []*link                  // attached by the broker alone

	followed  bool        // it has had a link of those in followed.go
	endReason *amqp.Error // why the broker was sent an end in the client's place

	// Each peer's windows as it would state them now, in its own numbers.
	clientWindow, brokerWindow window

	refusals   uint32  // links refused so far
	uncredited int     // transfer frames on those links
	dropped    uint32  // transfer frames that the client counts and the broker does not
	closed     []*link // the last few that the gateway closed and the client then detached

	unsettled  unsettledList
	renumbered bool   // flows, dispositions and delivery ids are translated, because of a refusal
	numbered   bool   // nextID is known
	nextID     uint32 // the delivery id that the broker expects
}

// A link is what is remembered of an AMQP link until both peers have detached it.
type link struct {
	name                       string
	direction                  policy.Direction
	client, broker             phase
	clientHandle, brokerHandle uint32
	cost                       int

	// termini holds the broker's end as the client asked for it and,
	// if that differs, as the broker says it is. Both must be allowed.
	termini      []policy.Link
	checks       []*policy.MessageCheck // each message on the link must pass these
	unjudged     *Denial                // of the last message that no policy could have judged
	tally        Tally
	destinations map[string]*destination // of its messages, where they choose
	dynamic      string                  // the address that the broker made for it

	management   *managementLink // nil unless it leads to RabbitMQ's management node
	awaitsSource bool            // its source is null, and no answer from the broker has been allowed

	refusal    *amqp.Error // why the link was refused, or is being closed
	hidden     bool        // it was refused at attach, and the broker never saw it
	detachSent bool        // the gateway has sent the client a detach in the broker's place
	echoed     bool        // the client answered the flow that went before that detach
	queued     bool        // it is among Enforcer.replies

	// The rest is for a link on which the client sends.
	ordinary     bool // its messages can take the quick path
	verdict      *verdict
	noRejections bool // its source lists outcomes, and rejected is not one
	delivery     delivery
	unfinished   bool                  // the broker has seen a delivery begin and not end
	discarded    int                   // transfer frames dropped since the link last took a message
	abandoned    amqp.Optional[uint32] // a delivery that an earlier link of this name left unfinished
	awaited      int                   // deliveries for which the broker owes an outcome
	rejections   []rejection           // what the client has yet to be sent
	credit       credit
}

type linkKey struct {
	name      string
	direction policy.Direction
}

func (l *link) key() linkKey { return linkKey{l.name, l.direction} }

func (l *link) isCoordinator() bool {
	for i := range l.termini {
		if l.termini[i].Coordinator {
			return true
		}
	}
	return false
}

func (e *Enforcer) newSession() (*session, error) {
	s := new(session)
	return s, e.charge(s, recordCost)
}

// forgetSession releases a session once both peers have ended it.
func (e *Enforcer) forgetSession(s *session) {
	if s.client != ended || s.broker != ended {
		return
	}
	e.replies = slices.DeleteFunc(e.replies, func(a pendingReply) bool { return a.session == s })
	e.memory -= s.cost
	e.detachAll(s)
}

func (e *Enforcer) detachAll(s *session) {
	for _, links := range []*smallMap[uint32, *link]{&s.byClient, &s.byBroker} {
		for l := range links.all() {
			e.detach(l)
		}
	}
	for _, l := range s.unanswered { // The client may have detached these.
		e.detach(l)
	}
}

// detach ends a link's tally. The broker may have ended its session in place of an answer.
func (e *Enforcer) detach(l *link) {
	if l.hidden || l.client == notStarted {
		return
	}
	if l.broker == notStarted {
		l.tally.brokerRefused = true
		e.rules.Attach(&l.tally, l.termini...)
	}
	e.forgetDestinations(l)
	e.rules.Detach(&l.tally)
}

// forgetLink releases a link once both peers have detached it.
func (e *Enforcer) forgetLink(s *session, l *link) {
	if l.client != ended || l.broker != ended {
		return
	}
	if s.byName.get(l.key()) == l {
		s.byName.remove(l.key())
	}
	e.orphan(s, l)
	e.detach(l)
	_ = e.charge(s, -l.cost)
}

// chargeLink counts n more bytes, or fewer, as remembered for a link.
func (e *Enforcer) chargeLink(s *session, l *link, n int) error {
	l.cost += n
	return e.charge(s, n)
}

// addDynamic records that the broker made a dynamic node for l. Until l is detached,
// the policy treats that address as the client's own.
func (e *Enforcer) addDynamic(l *link, address string) {
	if e.dynamic == nil {
		e.dynamic = map[string]int{}
	}
	l.dynamic = address
	e.dynamic[address]++
}

func (e *Enforcer) removeDynamic(l *link) {
	if l.dynamic == "" {
		return
	}
	if e.dynamic[l.dynamic]--; e.dynamic[l.dynamic] == 0 {
		delete(e.dynamic, l.dynamic)
		e.disown(e.rules.Dialect.Queue(l.dynamic))
	}
	l.dynamic = ""
}

func (e *Enforcer) removeAllDynamic(links iter.Seq[*link]) {
	for l := range links {
		e.removeDynamic(l)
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
