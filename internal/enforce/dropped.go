package enforce

import (
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// A broker may settle a range of deliveries at once, and the range may span one that
// the gateway dropped. Passed on, that would tell the client that a lost message is
// safe. So a session remembers what was dropped, and removes it from dispositions.

// idRange is a run of delivery ids, which wrap around (part 2.8.10).
type idRange struct{ first, last uint32 }

// idRangeCost is what a range counts toward maxMemory. It is far above the true
// size, so that the list stays short and inserting into it stays cheap.
const idRangeCost = 256

// ahead returns by how much id a follows id b.
func ahead(a, b uint32) int { return int(int32(a - b)) }

// firstDroppedFrom returns the index of the first dropped range that does not end before id.
func (s *session) firstDroppedFrom(id uint32) int {
	i, _ := slices.BinarySearchFunc(s.dropped, id, func(r idRange, id uint32) int { return ahead(r.last, id) })
	return i
}

func (e *Enforcer) noteDropped(s *session, id uint32) error {
	i := s.firstDroppedFrom(id)
	switch {
	case i < len(s.dropped) && ahead(id, s.dropped[i].first) >= 0:
	case i > 0 && s.dropped[i-1].last+1 == id:
		s.dropped[i-1].last = id
	default:
		s.dropped = slices.Insert(s.dropped, i, idRange{id, id})
		return e.charge(s, idRangeCost)
	}
	return nil
}

// expireDropped forgets ranges long before their ids come round again.
func (e *Enforcer) expireDropped(s *session, current uint32) {
	const age = 1 << 30
	for len(s.dropped) > 0 && ahead(current, s.dropped[0].last) > age {
		s.dropped = s.dropped[1:]
		_ = e.charge(s, -idRangeCost)
	}
}

// brokerDisposition splits a disposition whose range includes dropped deliveries into ones that leave them out.
func (e *Enforcer) brokerDisposition(s *session, performative amqp.Value) (pass bool, err error) {
	disposition, err := amqp.DecodeDisposition(performative)
	if err != nil || disposition.Role != amqp.Receiver {
		return true, err
	}
	next, last := disposition.First, disposition.Last.Or(disposition.First)
	dropped := s.dropped[s.firstDroppedFrom(next):]
	if len(dropped) == 0 || ahead(dropped[0].first, last) > 0 {
		return true, nil
	}
	for err == nil && ahead(last, next) >= 0 {
		gap := idRange{last + 1, last}
		if len(dropped) > 0 && ahead(last, dropped[0].first) >= 0 {
			gap, dropped = dropped[0], dropped[1:]
		}
		if ahead(gap.first, next) > 0 {
			disposition.First, disposition.Last = next, amqp.Some(gap.first-1)
			err = e.sendToClient(s, disposition.Encode())
		}
		next = gap.last + 1
	}
	return false, err
}
