package upstream

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// maxAddresses bounds how many of a name's addresses are used.
const maxAddresses = 64

// Health is what one route knows of one URL. It outlives a reload. A broker's
// URL has a record for each address of its name, and is up while any of them is.
type Health struct {
	Name        string // the URL, for logs and metrics
	Connections atomic.Int64

	// Each of these, if set, is told of a problem when it begins, and of nil when it is over.
	// They must not call the Health.
	Changed        func(problem error)                // the whole URL
	AddressChanged func(ip netip.Addr, problem error) // one address of several
	LookupChanged  func(problem error)                // DNS, while the last known addresses stay in use

	mu        sync.Mutex
	problem   error
	proven    bool       // it has worked at least once
	addresses []*address // in the order in which they first appeared, since DNS rotates its answers
	retired   []*address // no longer listed, but with connections that count again if they return
	dnsFailed bool
	lookup    *lookup // the one under way, if any
}

// address is one IP address of a broker. Its Health's mutex guards problem and observed.
type address struct {
	ip          netip.Addr
	connections atomic.Int64
	problem     error
	observed    time.Time // when the attempt began that gave problem
}

// AddressState is how one address of a broker is doing.
type AddressState struct {
	IP          netip.Addr `json:"ip"`
	Problem     string     `json:"problem,omitempty"`
	Connections int64      `json:"connections"`
}

// Problem returns nil unless the server is known to be down.
func (h *Health) Problem() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.problem
}

// Proven reports whether any check or dial has ever gone well.
func (h *Health) Proven() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.proven
}

// Addresses returns the state of each, in the order of failover.
func (h *Health) Addresses() (states []AddressState) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, a := range h.addresses {
		state := AddressState{IP: a.ip, Connections: a.connections.Load()}
		if a.problem != nil {
			state.Problem = a.problem.Error()
		}
		states = append(states, state)
	}
	return states
}

// Observe records how a contact went with a server whose addresses are not told apart.
func (h *Health) Observe(problem error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.proven = h.proven || problem == nil
	h.set(problem)
}

func (h *Health) set(problem error) {
	if isNews(h.problem, problem) && h.Changed != nil {
		h.Changed(problem)
	}
	h.problem = problem
}

// isNews also holds when a broker that was away comes back and refuses the gateway: waiting no longer helps.
func isNews(was, now error) bool {
	return (was == nil) != (now == nil) || isPermanent(now) && !isPermanent(was)
}

// observation is how one check or dial of one address went.
type observation struct {
	ip      netip.Addr
	began   time.Time
	problem error
	// beforeOpen says that the attempt did not include the open, which a later check will.
	beforeOpen bool
}

func (h *Health) observe(o observation) {
	h.mu.Lock()
	defer h.mu.Unlock()
	i := slices.IndexFunc(h.addresses, func(a *address) bool { return a.ip == o.ip })
	if i < 0 {
		return
	}
	a := h.addresses[i]
	// A refusal can take seconds, in which a reload may have brought the right password.
	if o.began.Before(a.observed) && !errors.As(o.problem, new(openError)) {
		return
	}
	if o.problem == nil && o.beforeOpen && errors.As(a.problem, new(openError)) {
		return
	}
	if isNews(a.problem, o.problem) && len(h.addresses) > 1 && h.AddressChanged != nil {
		h.AddressChanged(a.ip, o.problem)
	}
	a.problem, a.observed = o.problem, o.began
	h.proven = h.proven || o.problem == nil
	h.summarize()
}

// summarize derives the URL's state from that of its addresses, of which there is at least one.
func (h *Health) summarize() {
	if slices.ContainsFunc(h.addresses, func(a *address) bool { return a.problem == nil }) {
		h.set(nil)
		return
	}
	if len(h.addresses) == 1 {
		h.set(h.addresses[0].problem)
		return
	}
	causes := make([]string, len(h.addresses))
	for i, a := range h.addresses {
		causes[i] = fmt.Sprintf("%v: %v", a.ip, a.problem)
	}
	h.set(errors.New(strings.Join(causes, "; ")))
}

// list makes ips the broker's addresses. Those that it had already keep their place and their record.
func (h *Health) list(ips []netip.Addr) {
	var listed, retired []*address
	for _, a := range slices.Concat(h.addresses, h.retired) {
		if slices.Contains(ips, a.ip) && len(listed) < maxAddresses {
			listed = append(listed, a)
		} else if a.connections.Load() > 0 {
			retired = append(retired, a)
		}
	}
	for _, ip := range ips {
		if len(listed) < maxAddresses && !slices.ContainsFunc(listed, func(a *address) bool { return a.ip == ip }) {
			listed = append(listed, &address{ip: ip})
		}
	}
	h.addresses, h.retired = listed, retired
}
