package upstream

import (
	"context"
	"sync/atomic"

	"github.com/emersion/go-sasl"
)

// Health is what one route knows of one server. It outlives a reload.
type Health struct {
	Name        string // the server's URL, for logs and metrics
	Connections atomic.Int64
	// Changed, if set, is told when the server goes down, and with nil when it is back.
	Changed func(problem error)
	problem atomic.Pointer[error]
}

// Problem returns nil while the server is healthy.
func (h *Health) Problem() error {
	if problem := h.problem.Load(); problem != nil {
		return *problem
	}
	return nil
}

// Observe records how a check or a dial went.
func (h *Health) Observe(problem error) {
	var next *error
	if problem != nil {
		next = &problem
	}
	if was := h.problem.Swap(next); (was == nil) != (next == nil) && h.Changed != nil {
		h.Changed(problem)
	}
}

// Check goes with broker i as far as a client can without credentials: through TLS to the list of mechanisms.
func (p *Pool) Check(ctx context.Context, i int) error {
	ctx, cancel := context.WithTimeout(ctx, 2*p.options.ConnectTimeout)
	defer cancel()
	login := Login{Mechanism: sasl.Anonymous, headerOnly: true}
	if p.options.NoSASL {
		login = Login{}
	}
	conn, err := p.dial(ctx, p.members[i], Client{}, login)
	if err == nil {
		conn.Close()
	}
	return err
}
