package admin

import (
	"slices"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/gateway"
)

const (
	sampleInterval         = 2 * time.Second
	connectionsPerInterval = 10_000
	keptSamples            = int(5*time.Minute/sampleInterval) + 1
)

type sample struct {
	Time time.Time `json:"time"`
	gateway.Totals
}

// history lets the page plot the minutes before it was opened.
type history struct {
	mu      sync.Mutex
	samples []sample
}

func (h *history) record(read func() gateway.Totals) (stop func()) {
	h.add(read())
	stopping := make(chan struct{})
	go func() {
		ticker := time.NewTicker(sampleInterval)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				totals := read()
				h.add(totals)
				// A sample visits every connection, so its share of the CPU is held level.
				ticker.Reset(sampleInterval * time.Duration(1+totals.Open/connectionsPerInterval))
			case <-stopping:
				return
			}
		}
	}()
	return func() { stopping <- struct{}{} }
}

func (h *history) add(totals gateway.Totals) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.samples = append(h.samples[max(0, len(h.samples)+1-keptSamples):], sample{time.Now(), totals})
}

func (h *history) all() []sample {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.samples)
}
