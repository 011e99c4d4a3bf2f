package upstream

import (
	"context"
	"sync"
	"time"

	"github.com/emersion/go-sasl"
)

// Status is a broker's state.
type Status struct {
	Name        string
	Problem     error // nil while it is healthy
	Connections int64
}

// Statuses returns each broker's state, in the order of the settings.
func (p *Pool) Statuses() []Status {
	statuses := make([]Status, len(p.members))
	for i, m := range p.members {
		statuses[i] = Status{Name: m.Name, Connections: m.connections.Load()}
		if problem := m.problem.Load(); problem != nil {
			statuses[i].Problem = *problem
		}
	}
	return statuses
}

// Watch checks every broker now and then once each interval, until ctx ends.
func (p *Pool) Watch(ctx context.Context, interval time.Duration) {
	var watchers sync.WaitGroup
	for _, m := range p.members {
		watchers.Go(func() {
			ticker := time.NewTicker(interval)
			defer ticker.Stop()
			for {
				if err := p.check(ctx, m); ctx.Err() == nil {
					p.setHealth(m, err)
				}
				select {
				case <-ctx.Done():
					return
				case <-ticker.C:
				}
			}
		})
	}
	watchers.Wait()
}

// check goes as far as a client can without credentials: through TLS to the list of mechanisms.
func (p *Pool) check(ctx context.Context, m *member) error {
	ctx, cancel := context.WithTimeout(ctx, 2*p.options.ConnectTimeout)
	defer cancel()
	login := Login{Mechanism: sasl.Anonymous, headerOnly: true}
	if p.options.NoSASL {
		login = Login{}
	}
	conn, err := p.dial(ctx, m, Client{}, login)
	if err == nil {
		conn.Close()
	}
	return err
}

func (p *Pool) setHealth(m *member, problem error) {
	var next *error
	if problem != nil {
		next = &problem
	}
	if was := m.problem.Swap(next); (was == nil) != (next == nil) && p.options.HealthChanged != nil {
		p.options.HealthChanged(m.Name, problem)
	}
}
