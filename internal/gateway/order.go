package gateway

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
)

// Order is how a list of connections is sorted. Its zero value is newest first, which also breaks the ties of the others.
type Order struct {
	key        string // among sortKeys
	descending bool
}

// ParseOrder reads the name of a key, with a minus sign before it for a descending order. "" is the zero Order.
func ParseOrder(text string) (Order, error) {
	if text == "" || text == "-id" {
		return Order{}, nil
	}
	key, descending := strings.CutPrefix(text, "-")
	if sortKeys[key] == nil {
		return Order{}, fmt.Errorf("sort must be one of %s, with - before it to descend", strings.Join(slices.Sorted(maps.Keys(sortKeys)), ", "))
	}
	return Order{key, descending}, nil
}

var sortKeys = map[string]sorter{
	"id":        by(func(s *session) uint64 { return s.id }, cmp.Compare),
	"user":      byText(func(s *session) string { return s.User }),
	"address":   by(func(s *session) netip.AddrPort { return s.Source }, netip.AddrPort.Compare),
	"mechanism": byText(func(s *session) string { return s.Mechanism }),
	"route":     byText(func(s *session) string { return s.Route + " " + s.Vhost }),
	"upstream":  byText(func(s *session) string { return s.upstream }),
	"age":       by(func(s *session) int64 { return -s.Since.UnixNano() }, cmp.Compare),
	"links":     by(func(s *session) int { _, count := s.backend.Links(0); return count }, cmp.Compare),
	"bytes_in":  by(func(s *session) int64 { in, _ := s.backend.Bytes(); return in }, cmp.Compare),
	"bytes_out": by(func(s *session) int64 { _, out := s.backend.Bytes(); return out }, cmp.Compare),
	"rate_in":   by(func(s *session) float32 { return s.gateway.activity.ratesOf(s).In.Bytes }, cmp.Compare),
	"rate_out":  by(func(s *session) float32 { return s.gateway.activity.ratesOf(s).Out.Bytes }, cmp.Compare),
}

// sort takes sessions that come oldest first.
func (o Order) sort(sessions []*session) {
	if o.key == "" {
		slices.Reverse(sessions)
	} else {
		sortKeys[o.key](sessions, o.descending)
	}
}

type sorter func(sessions []*session, descending bool)

// by reads each session's value once, because counters move during the sort.
func by[T int | int64 | uint64 | float32 | string | netip.AddrPort](read func(*session) T, compare func(T, T) int) sorter {
	type entry struct {
		value   T
		session *session
	}
	return func(sessions []*session, descending bool) {
		entries := make([]entry, len(sessions))
		for i, s := range sessions {
			entries[i] = entry{read(s), s}
		}
		slices.SortFunc(entries, func(a, b entry) int {
			order := compare(a.value, b.value)
			if descending {
				order = -order
			}
			return cmp.Or(order, cmp.Compare(b.session.id, a.session.id))
		})
		for i, e := range entries {
			sessions[i] = e.session
		}
	}
}

func byText(read func(*session) string) sorter {
	return by(func(s *session) string { return strings.ToLower(read(s)) }, cmp.Compare)
}
