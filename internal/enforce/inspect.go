package enforce

import (
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/amqp-gw/amqp-gw/policy"
)

// This file has what others ask of a connection while it runs.

// passedLinks returns the links that the client has attached and the gateway has not refused.
func (e *Enforcer) passedLinks() iter.Seq[*link] {
	return func(yield func(*link) bool) {
		for s := range e.byClient.all() {
			for l := range s.byClient.all() {
				if l.refusal == nil && !yield(l) {
					return
				}
			}
		}
	}
}

// Regrant makes later decisions use grant. It returns an error if that refuses a link
// which is attached, or what was done with an owned queue; the caller then closes the connection.
func (e *Enforcer) Regrant(grant *policy.Grant, mode Mode) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.rules.SetGrant(grant, mode)
	for l := range e.passedLinks() {
		if denial := e.judgeLink(l); denial != nil {
			return denial
		}
		e.rules.LogLink(&l.tally, l.termini...)
	}
	if denial := e.judgeOwned(grant); e.rules.Refuses(denial) {
		return denial
	}
	if e.confused != nil && grant != nil && mode == Enforcing {
		return e.confused
	}
	return nil
}

// Preview returns what a grant would refuse of the attached links, of where their messages have gone, and of owned queues.
func (e *Enforcer) Preview(grant *policy.Grant) (denials []Denial) {
	e.mu.Lock()
	defer e.mu.Unlock()
	add := func(denial *Denial) {
		if denial != nil {
			denials = append(denials, *denial)
		}
	}
	add(e.confused)
	for l := range e.passedLinks() {
		add(e.rules.PreviewLink(grant, &l.tally, l.termini...))
		add(l.unjudged)
		decision, check := grant.Link(e.rules.Dialect, l.termini[0])
		if !decision.Allowed || check == nil {
			continue
		}
		for _, key := range slices.Sorted(maps.Keys(l.destinations)) {
			d := l.destinations[key]
			if decision := check.Message(d.message); !decision.Allowed {
				add(&Denial{Kind: KindMessage, Address: d.node, Rule: decision.Rule, Reason: decision.Reason})
			}
		}
	}
	add(e.judgeOwned(grant))
	return denials
}

// Sample is [Monitor.Sample]. A message that chose its destination counts there, and not for its link's address.
func (e *Enforcer) Sample(elapsed time.Duration) []Traffic {
	e.mu.Lock()
	defer e.mu.Unlock()
	var traffic []Traffic
	for l := range e.passedLinks() {
		traffic = l.appendDestinations(traffic)
	}
	return append(traffic, e.rules.Sample(elapsed)...)
}

// Links is [Monitor.Links].
func (e *Enforcer) Links(limit int) (links []Link, count int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.rules.Links(limit)
}

// End logs the end of the links that are left when the connection has closed.
func (e *Enforcer) End() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, sessions := range []*smallMap[uint16, *session]{&e.byClient, &e.byBroker} {
		for s := range sessions.all() {
			e.detachAll(s)
		}
	}
}
