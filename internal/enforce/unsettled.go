package enforce

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// Artemis and ActiveMQ insist on consecutive delivery ids, so once a delivery has been dropped, the
// gateway numbers the session's later ones itself. It remembers both ids of each unsettled delivery, and
// translates dispositions by them. A range that the broker settles thus never covers a refused message.

// ahead returns by how much id a follows id b. Ids wrap around (part 2.8.10).
func ahead(a, b uint32) int { return int(int32(a - b)) }

// brokerID returns the id under which the broker would get a new delivery.
func (s *session) brokerID(clientID uint32) uint32 {
	if s.renumbered {
		return s.nextID
	}
	return clientID
}

// useID records that the broker got a delivery with this id.
func (s *session) useID(id uint32) {
	if !s.numbered || ahead(id, s.nextID) >= 0 {
		s.numbered, s.nextID = true, id+1
	}
}

func (s *session) startRenumbering(refusedID uint32) {
	if s.renumbered = true; !s.numbered {
		s.numbered, s.nextID = true, refusedID
	}
}

// An unsettled is a delivery from the client that the broker has seen, and neither has settled.
type unsettled struct {
	ids       [2]uint32 // by side
	gone      bool      // it is settled now, and only holds its place in the list
	link      *link     // nil once the link no longer awaits its outcome
	discharge *discharge
}

// A side picks one peer's numbering.
type side int

const (
	clientSide side = iota
	brokerSide
)

// An unsettledList is a session's unsettled deliveries, in the order of their ids.
type unsettledList struct {
	entries []unsettled
	gone    int
	first   int // all before this one are gone

	// The newest deliveries take no entries while they have one link and consecutive ids, as a steady sender's do.
	run struct {
		ids   [2]uint32 // of the first
		count uint32
		link  *link
	}
}

// expand gives each delivery of the run its entry.
func (u *unsettledList) expand() {
	for i := range u.run.count {
		u.entries = append(u.entries, unsettled{ids: [2]uint32{u.run.ids[0] + i, u.run.ids[1] + i}, link: u.run.link})
	}
	u.run.count, u.run.link = 0, nil
}

// between returns the entries with ids from first to last.
func (u *unsettledList) between(by side, first, last uint32) []unsettled {
	u.expand()
	from, _ := slices.BinarySearchFunc(u.entries, first, func(d unsettled, id uint32) int { return ahead(d.ids[by], id) })
	to := from
	for to < len(u.entries) && u.entries[to].ids[by]-first <= last-first {
		to++
	}
	return u.entries[from:to]
}

func (u *unsettledList) find(brokerID uint32) *unsettled {
	found := u.between(brokerSide, brokerID, brokerID)
	for i := range slices.Backward(found) {
		if !found[i].gone {
			return &found[i]
		}
	}
	return nil
}

// compact removes the entries that are gone once they are the majority, which keeps the cost of each constant.
func (u *unsettledList) compact() {
	const keep = 256 // the room that a session keeps while it has nothing unsettled
	switch {
	case u.gone == len(u.entries) && cap(u.entries) > keep:
		*u = unsettledList{run: u.run}
	case u.gone > len(u.entries)/2:
		u.entries, u.gone = slices.DeleteFunc(u.entries, func(d unsettled) bool { return d.gone }), 0
		u.first = 0
	}
	for u.first < len(u.entries) && u.entries[u.first].gone {
		u.first++
	}
}

// addUnsettled remembers the link's current delivery.
func (e *Enforcer) addUnsettled(s *session, l *link) error {
	d, run := &l.delivery, &s.unsettled.run
	if run.link == l && d.id == run.ids[clientSide]+run.count && d.brokerID == run.ids[brokerSide]+run.count {
		run.count++
	} else {
		s.unsettled.insert([2]uint32{d.id, d.brokerID}, l)
	}
	l.awaited++
	return e.charge(s, deliveryCost)
}

func (u *unsettledList) insert(ids [2]uint32, l *link) {
	// Old releases of go-amqp let concurrent senders overtake each other by a few ids.
	const maxOvertaken = 1024
	u.expand()
	i := len(u.entries)
	for i > max(0, len(u.entries)-maxOvertaken) && ahead(u.entries[i-1].ids[brokerSide], ids[brokerSide]) > 0 {
		i--
	}
	if i == len(u.entries) {
		u.run.ids, u.run.count, u.run.link = ids, 1, l
	} else {
		u.entries, u.first = slices.Insert(u.entries, i, unsettled{ids: ids, link: l}), min(u.first, i)
	}
}

// dropUnsettled forgets the link's current delivery.
func (e *Enforcer) dropUnsettled(s *session, l *link) (err error) {
	if d := s.unsettled.find(l.delivery.brokerID); d != nil {
		err = e.settle(s, d)
		s.unsettled.compact()
	}
	return err
}

// release ends a link's wait for a delivery's outcome.
func (e *Enforcer) release(s *session, d *unsettled) error {
	l := d.link
	if d.link = nil; l == nil {
		return nil
	}
	if l.awaited--; l.awaited == 0 && l.refusal != nil {
		return e.queueReply(s, l)
	}
	return nil
}

func (e *Enforcer) settle(s *session, d *unsettled) error {
	cost := deliveryCost
	if d.discharge != nil {
		cost += recordCost
	}
	_ = e.charge(s, -cost)
	d.gone, d.discharge = true, nil
	s.unsettled.gone++
	return e.release(s, d)
}

// orphan parts a detached link from its unsettled deliveries. RabbitMQ 3 still settles
// them, and other brokers never do, so a session keeps only the latest.
func (e *Enforcer) orphan(s *session, l *link) {
	if l.awaited == 0 {
		return
	}
	l.awaited = 0
	s.unsettled.expand()
	orphans := 0
	for i := range slices.Backward(s.unsettled.entries) {
		d := &s.unsettled.entries[i]
		if d.gone || d.link != nil && d.link != l {
			continue
		}
		d.link = nil
		if orphans++; orphans > maxOrphans {
			_ = e.settle(s, d) // Without a link it cannot fail.
		}
	}
	s.unsettled.compact()
}

func (e *Enforcer) clientDisposition(channel uint16, performative amqp.Value) (pass bool, err error) {
	disposition, err := amqp.DecodeDisposition(performative)
	if err == nil {
		err = e.judgeState(disposition.State)
	}
	s := e.byClient.get(channel)
	if err != nil || s == nil || disposition.Role != amqp.Sender {
		return true, err
	}
	return e.applyDisposition(s, clientSide, disposition)
}

func (e *Enforcer) brokerDisposition(s *session, performative amqp.Value) (pass bool, err error) {
	disposition, err := amqp.DecodeDisposition(performative)
	if err != nil || disposition.Role != amqp.Receiver {
		return true, err
	}
	return e.applyDisposition(s, brokerSide, disposition)
}

// affordsRange reports whether the client may have n more deliveries looked at. A range that settles
// nothing can be repeated at no cost to the client, and each time the gateway walks all of it.
func (e *Enforcer) affordsRange(n int) bool {
	if n <= shortRange {
		return true
	}
	if e.ranges == nil {
		e.ranges = rate.NewLimiter(rangeIDsASecond, rangeIDBurst)
	}
	return e.ranges.AllowN(time.Now(), n)
}

// applyDisposition acts on what one peer says about deliveries from the client. In
// a renumbered session, it sends the other peer a disposition for each run of its own ids.
func (e *Enforcer) applyDisposition(s *session, from side, said amqp.Disposition) (pass bool, err error) {
	code := stateCode(said.State)
	isOutcome := from == brokerSide && (said.Settled || code != 0 && code != amqp.CodeReceived)
	entries := s.unsettled.between(from, said.First, said.Last.Or(said.First))
	if from == clientSide && !e.affordsRange(len(entries)) {
		return false, violation(amqp.ResourceLimitExceeded, "the client sends too many disposition frames for the same deliveries")
	}
	if from == brokerSide && code == amqp.CodeDeclared && len(entries) > 0 && entries[0].link != nil {
		e.noteDeclared(said.State)
	}
	if s.renumbered {
		err = e.translate(s, from, said, isOutcome, entries)
	}
	for i := 0; i < len(entries) && err == nil; i++ {
		switch d := &entries[i]; {
		case d.gone:
		case said.Settled:
			err = e.settle(s, d)
		case isOutcome:
			err = e.release(s, d)
		}
	}
	s.unsettled.compact()
	return !s.renumbered, err
}

func (e *Enforcer) translate(s *session, from side, said amqp.Disposition, isOutcome bool, entries []unsettled) (err error) {
	to := 1 - from
	for i := 0; i < len(entries) && err == nil; i++ {
		d, run := entries[i], said
		if d.gone {
			continue
		}
		// One short range can stand for many runs, and each repeats its state.
		if len(e.out.Bytes()) > maxMemory {
			return violation(amqp.ResourceLimitExceeded,
				fmt.Sprintf("forwarding these disposition frames would need more than the gateway's limit of %d MiB", maxMemory>>20))
		}
		last := d.ids[to]
		if d.discharge != nil && isOutcome {
			if run.State, err = e.discharged(s, d.discharge, said.State); err != nil {
				return err
			}
		}
		for d.discharge == nil && i+1 < len(entries) && entries[i+1].continues(to, last) {
			i, last = i+1, last+1
		}
		if run.First, run.Last = d.ids[to], amqp.Some(last); to == clientSide {
			err = e.sendToClient(s, run.Encode())
		} else {
			err = e.sendToBroker(s, run.Encode(), nil)
		}
	}
	return err
}

// continues reports whether d can join a run that ends at last. As in reject, no run wraps around.
func (d *unsettled) continues(by side, last uint32) bool {
	return !d.gone && d.discharge == nil && d.ids[by] == last+1 && d.ids[by] != 0
}
