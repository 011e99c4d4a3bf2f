package events

import (
	"slices"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/enforce"
)

// Audited is something that audit mode would have refused one user, however often.
type Audited struct {
	auditKey
	Rule  string    `json:"rule,omitempty"`
	Count int64     `json:"count"`
	First time.Time `json:"first"`
	Last  time.Time `json:"last"`
}

type auditKey struct {
	User   string       `json:"user"`
	Route  string       `json:"route"`
	Kind   enforce.Kind `json:"kind"`
	Node   string       `json:"node,omitempty"`
	Reason string       `json:"reason"`
}

const keptAudited = 200

func (r *Recorder) audited(c Client, d enforce.Denial) {
	r.audits.WithLabelValues(c.Route, string(d.Kind)).Inc()
	key, now := auditKey{Clip(c.User), c.Route, d.Kind, d.Address, d.Reason}, time.Now()
	r.mu.Lock()
	entry, known := r.wouldRefuse.Get(key)
	if !known {
		entry = Audited{auditKey: key, First: now}
	}
	entry.Rule, entry.Count, entry.Last = d.Rule, entry.Count+1, now
	r.wouldRefuse.Add(key, entry)
	r.mu.Unlock()
	if !d.Unlogged {
		r.log.Warn("would deny", c.denialFields(d)...)
	}
}

// WouldRefuse returns the latest things that audit mode would have refused, newest first.
func (r *Recorder) WouldRefuse() []Audited {
	r.mu.Lock()
	defer r.mu.Unlock()
	latest := r.wouldRefuse.Values()
	slices.Reverse(latest)
	return latest
}
