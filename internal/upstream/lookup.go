package upstream

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"
)

const (
	// lookupTimeout leaves the system's resolver time to pass over two silent name servers.
	lookupTimeout = 15 * time.Second
	// lookupPatience is how long a lookup holds up clients that could use the addresses known so far.
	lookupPatience = 250 * time.Millisecond
)

// lookup is one question to DNS, which all who need the answer meanwhile share.
type lookup struct {
	began time.Time
	done  chan struct{}
}

// refresh brings a broker's addresses up to date. The lookup goes on if the
// caller stops waiting for it, so a slow answer still serves the next client.
func (p *Pool) refresh(ctx context.Context, m *member, h *Health) {
	h.mu.Lock()
	if m.literal.IsValid() {
		if len(h.addresses) == 0 {
			h.list([]netip.Addr{m.literal})
		}
		h.mu.Unlock()
		return
	}
	if h.lookup == nil {
		h.lookup = &lookup{began: time.Now(), done: make(chan struct{})}
		go p.lookUp(m.host, h)
	}
	pending, patience := h.lookup, lookupPatience
	if len(h.addresses) == 0 {
		patience = p.options.ConnectTimeout
	}
	h.mu.Unlock()

	select {
	case <-pending.done:
	case <-ctx.Done():
	case <-time.After(time.Until(pending.began.Add(patience))):
		h.mu.Lock()
		defer h.mu.Unlock()
		if len(h.addresses) == 0 && h.lookup == pending {
			h.set(fmt.Errorf("lookup %s: no answer from DNS in time", m.host))
		}
	}
}

func (p *Pool) lookUp(host string, h *Health) {
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	ips, err := p.options.Resolver.LookupNetIP(ctx, "ip", host)
	for i, ip := range ips {
		ips[i] = ip.Unmap()
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	defer close(h.lookup.done)
	h.lookup = nil
	// Brokers outlast a failure of DNS. But the addresses of a name that is gone may soon be somebody else's.
	answer, _ := errors.AsType[*net.DNSError](err)
	keep := err != nil && len(h.addresses) > 0 && (answer == nil || !answer.IsNotFound)
	var failure error
	if keep {
		failure = err
	} else if h.list(ips); len(h.addresses) > 0 {
		h.summarize()
	} else {
		h.set(err)
	}
	if keep != h.dnsFailed && h.LookupChanged != nil {
		h.LookupChanged(failure)
	}
	h.dnsFailed = keep
}
