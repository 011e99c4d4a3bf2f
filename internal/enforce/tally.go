package enforce

import (
	"cmp"
	"slices"
	"time"

	"github.com/amqp-gw/amqp-gw/policy"
)

// Count is a number of messages, and their bytes without the frames around them.
type Count struct{ Messages, Bytes int64 }

// Add adds another count.
func (c *Count) Add(more Count) { c.Messages, c.Bytes = c.Messages+more.Messages, c.Bytes+more.Bytes }

// Rate is a Count for each second.
type Rate struct {
	Messages float32 `json:"messages"`
	Bytes    float32 `json:"bytes"`
}

// Per returns the rate of a count that was reached in so much time.
func (c Count) Per(elapsed time.Duration) Rate {
	return Rate{float32(float64(c.Messages) / elapsed.Seconds()), float32(float64(c.Bytes) / elapsed.Seconds())}
}

type meter struct{ total, sampled Count }

// sample returns what was counted since the last call.
func (m *meter) sample() Count {
	recent := Count{m.total.Messages - m.sampled.Messages, m.total.Bytes - m.sampled.Bytes}
	m.sampled = m.total
	return recent
}

// A Tally is what a Monitor knows of one link. Its zero value is that of a link which is not attached yet.
type Tally struct {
	meter
	elsewhere     Count  // the part of the next sample that was counted for other addresses
	rate          Rate   // as of the last sample
	largest       uint64 // message that the client has sent
	node, rule    string
	refusal       *Denial // that an audit has let pass
	id, index     uint32  // index is its place in Monitor.open
	direction     policy.Direction
	linkType      uint8 // among linkTypes
	brokerRefused bool
	logged        bool
	closed        bool
}

var linkTypes = [...]string{"", "coordinator", "dynamic", "anonymous", "null source"}

// Count adds a whole message.
func (t *Tally) Count(size uint64) {
	t.total.Add(Count{1, int64(size)})
	if t.direction == policy.Send {
		t.largest = max(t.largest, size)
	}
}

// Attach records and logs a link, once its termini are known.
func (m *Monitor) Attach(t *Tally, termini ...policy.Link) {
	if t.id != 0 {
		return
	}
	asked := termini[0]
	m.links++
	t.id, t.index, t.direction, t.node = m.links, uint32(len(m.open)), asked.Direction, clip(cmp.Or(asked.Address, termini[len(termini)-1].Address))
	isType := []bool{false, asked.Coordinator, asked.Dynamic, asked.NoAddress && asked.Direction == policy.Send, asked.NoAddress}
	t.linkType = uint8(max(0, slices.Index(isType, true)))
	m.open = append(m.open, t)
	m.LogLink(t, termini...)
}

// Detach is the end of a link. It does nothing for one that was never attached, or has ended already.
func (m *Monitor) Detach(t *Tally) {
	if t.id == 0 || t.closed {
		return
	}
	last := len(m.open) - 1
	m.open[last].index = t.index
	m.open[t.index], m.open[last] = m.open[last], nil
	m.open, t.closed = m.open[:last], true
	m.addGone(t.traffic(t.sample()))
	if t.logged && m.Report.LogsUse() {
		use := t.use(Detached)
		use.Count = t.total
		m.Report.Used(use)
	}
}

// Traffic is what passed to or from one address since the last sample.
type Traffic struct {
	Direction Kind
	Node      string // empty for a link with no address
	Count
}

// traffic returns the part of a sample that belongs to the link's own address.
func (t *Tally) traffic(recent Count) Traffic {
	recent.Add(Count{-t.elsewhere.Messages, -t.elsewhere.Bytes})
	t.elsewhere = Count{}
	return Traffic{kindOf(t.direction), t.node, recent}
}

// addGone keeps the last traffic of a link for the next sample, or clients that attach for each message would seem idle.
func (m *Monitor) addGone(t Traffic) {
	i := slices.IndexFunc(m.gone, func(g Traffic) bool { return g.Direction == t.Direction && g.Node == t.Node })
	if i >= 0 {
		m.gone[i].Add(t.Count)
	} else if t.Count != (Count{}) && len(m.gone) < maxGone {
		m.gone = append(m.gone, t)
	}
}

// Sample returns the traffic since the last call, which was so long ago, and sets each link's rate.
func (m *Monitor) Sample(elapsed time.Duration) (traffic []Traffic) {
	traffic, m.gone = m.gone, nil
	for _, t := range m.open {
		recent := t.sample()
		if t.rate = recent.Per(elapsed); recent != (Count{}) {
			traffic = append(traffic, t.traffic(recent))
		}
	}
	return traffic
}

// Link describes an attached link to the operator.
type Link struct {
	ID          uint32 `json:"id"`
	Direction   Kind   `json:"direction"`
	Type        string `json:"type,omitempty"` // as in Use
	Node        string `json:"node"`
	Rule        string `json:"rule,omitempty"`
	WouldRefuse string `json:"would_refuse,omitempty"` // why, in audit mode
	Messages    int64  `json:"messages"`
	Bytes       int64  `json:"bytes"`
	Rate        Rate   `json:"rate"`
}

// Links returns the oldest of the attached links, up to limit, and the number of them all.
func (m *Monitor) Links(limit int) (links []Link, count int) {
	open := slices.SortedFunc(slices.Values(m.open), func(a, b *Tally) int { return cmp.Compare(a.id, b.id) })
	for _, t := range open[:min(limit, len(open))] {
		l := Link{
			ID: t.id, Direction: kindOf(t.direction), Type: linkTypes[t.linkType], Node: t.node, Rule: t.rule,
			Messages: t.total.Messages, Bytes: t.total.Bytes, Rate: t.rate,
		}
		if t.refusal != nil {
			l.WouldRefuse = t.refusal.Reason
		}
		links = append(links, l)
	}
	return links, len(open)
}
