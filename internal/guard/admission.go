package guard

import (
	"cmp"
	"container/list"
	"errors"
	"net/netip"
	"sync"
)

const (
	defaultMaxHandshakes = 8192
	// spareFiles is kept for pipes, listeners, logs, health checks, Redis, LDAP and the admin port.
	spareFiles = 256
	// maxSpared bounds the handshakes that one eviction passes over.
	maxSpared = 256
	// mostFiles stands in for a file limit that is missing or unlimited.
	mostFiles = 1 << 21
)

// errFull refuses a connection over the cap.
var errFull = errors.New("the limit on connections is reached")

// FittingConnections returns how many connections, at two sockets each, the process's file limit has room for.
func FittingConnections() int { return fitting(fileLimit()) }

func fitting(files int) int { return max(1, (files-min(spareFiles, files/4))/2) }

// Admission caps all connections, and those among them that have not yet
// authenticated. At either cap it makes room by evicting the oldest handshake of
// the source that holds most, so a flood displaces only itself.
type Admission struct {
	mu                            sync.Mutex
	maxConnections, maxHandshakes int
	connections, handshakes       int
	sources                       map[netip.Addr]*source
	// ranks[n] lists the sources that hold n+1 handshakes. The last is never empty.
	ranks []*list.List
}

type source struct {
	address netip.Addr
	tickets list.List // oldest first
	rank    *list.Element
}

// Ticket is one connection's place. Its methods may be called in any order, and more than once.
type Ticket struct {
	admission *Admission
	evict     func()
	source    *source       // nil after the handshake
	place     *list.Element // in source.tickets
	left      bool
	spared    bool
}

// NewAdmission returns an Admission with the caps of [Admission.SetLimits].
func NewAdmission(maxConnections, maxHandshakes int) *Admission {
	a := &Admission{sources: map[netip.Addr]*source{}}
	a.SetLimits(maxConnections, maxHandshakes)
	return a
}

// SetLimits changes the caps for connections still to come. Zero asks for the
// default: [FittingConnections], and 8,192 handshakes.
func (a *Admission) SetLimits(maxConnections, maxHandshakes int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.maxConnections = cmp.Or(maxConnections, FittingConnections())
	a.maxHandshakes = min(cmp.Or(maxHandshakes, defaultMaxHandshakes), a.maxConnections)
}

// Limits returns the caps in force.
func (a *Admission) Limits() (maxConnections, maxHandshakes int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.maxConnections, a.maxHandshakes
}

// Counts returns the connections that hold a ticket, and how many of them have not authenticated.
func (a *Admission) Counts() (connections, handshakes int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.connections, a.handshakes
}

// Enter admits a new connection, or returns [errFull]. Until the ticket is
// Authenticated, a later Enter may call evict, once and with no lock held. It
// must close the connection and not block.
func (a *Admission) Enter(address netip.Addr, evict func()) (*Ticket, error) {
	a.mu.Lock()
	full := a.connections >= a.maxConnections
	// A source's only handshake is no flood, and a full server has no better use for its place.
	if a.connections > a.maxConnections || full && len(a.ranks) < 2 {
		a.mu.Unlock()
		return nil, errFull
	}
	if full || a.handshakes >= a.maxHandshakes {
		victim := a.victim()
		defer victim.evict()
		victim.leave()
	}
	ticket := &Ticket{admission: a, evict: evict}
	a.connections++
	ticket.join(address)
	a.mu.Unlock()
	return ticket, nil
}

// victim returns the oldest handshake of a source that holds most, and if it can one that is not spared.
func (a *Admission) victim() *Ticket {
	greediest, passed := a.ranks[len(a.ranks)-1], 0
	for rank := greediest.Front(); rank != nil && passed < maxSpared; rank = rank.Next() {
		for place := rank.Value.(*source).tickets.Front(); place != nil && passed < maxSpared; place = place.Next() {
			if ticket := place.Value.(*Ticket); !ticket.spared {
				return ticket
			}
			passed++
		}
	}
	return greediest.Front().Value.(*source).tickets.Front().Value.(*Ticket)
}

// Spare makes the handshake the last of its source's to be evicted, because scarce work is
// being spent on it. In a storm, none might otherwise live as long as its password check.
func (t *Ticket) Spare() {
	t.admission.mu.Lock()
	defer t.admission.mu.Unlock()
	t.spared = true
}

// Move counts the handshake against another address, such as the one in a PROXY header.
func (t *Ticket) Move(address netip.Addr) {
	t.admission.mu.Lock()
	defer t.admission.mu.Unlock()
	if t.source != nil {
		t.endHandshake()
		t.join(address)
	}
}

// Authenticated ends the handshake. It reports false if the ticket was evicted first.
func (t *Ticket) Authenticated() bool {
	t.admission.mu.Lock()
	defer t.admission.mu.Unlock()
	t.endHandshake()
	t.evict = nil
	return !t.left
}

// Leave gives the place back.
func (t *Ticket) Leave() {
	t.admission.mu.Lock()
	defer t.admission.mu.Unlock()
	t.leave()
}

func (t *Ticket) leave() {
	if !t.left {
		t.left = true
		t.admission.connections--
		t.endHandshake()
	}
}

func (t *Ticket) join(address netip.Addr) {
	a, address := t.admission, Source(address)
	t.source = a.sources[address]
	if t.source == nil {
		t.source = &source{address: address}
		a.sources[address] = t.source
	}
	t.place = t.source.tickets.PushBack(t)
	a.handshakes++
	a.rerank(t.source, t.source.tickets.Len()-1)
}

func (t *Ticket) endHandshake() {
	if t.source == nil {
		return
	}
	t.source.tickets.Remove(t.place)
	t.admission.handshakes--
	t.admission.rerank(t.source, t.source.tickets.Len()+1)
	t.source, t.place = nil, nil
}

// rerank moves a source whose number of handshakes has changed by one.
func (a *Admission) rerank(s *source, before int) {
	if before > 0 {
		a.ranks[before-1].Remove(s.rank)
	}
	switch now := s.tickets.Len(); {
	case now == 0:
		delete(a.sources, s.address)
	case now > len(a.ranks):
		a.ranks = append(a.ranks, list.New())
		fallthrough
	default:
		s.rank = a.ranks[now-1].PushBack(s)
	}
	if last := len(a.ranks) - 1; a.ranks[last].Len() == 0 {
		a.ranks = a.ranks[:last]
	}
}
