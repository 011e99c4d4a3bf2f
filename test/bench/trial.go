package main

import (
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A trial is one round of one workload for one contender, in a process started for it.
type trial struct {
	testing.TB
	plan
	contender
	transport
	workload string
	pause    func() // lets the round's other trials take a turn

	settings peers.Settings // for the gateway, beyond the contender's
	address  string
	log      string // the file with the contender's output
	pids     []int  // whose CPU and memory count
}

func (t *trial) dialer() *dialer { return &dialer{transport: t.transport, address: t.address} }

// scaled returns n times -scale, and at least 1.
func (t *trial) scaled(n int) int { return max(1, int(math.Round(float64(n)*t.scale))) }

// startWithSink starts the contender before a new sink.
func (t *trial) startWithSink(message *template, echo bool) *sink {
	s := &sink{message: message, echo: echo}
	if t.upstreamTLS {
		s.tls = sinkTLS()
	}
	t.start(s.start(t))
	if t.rules > 0 {
		t.wantPolicyInForce()
	}
	return s
}

func (t *trial) wantPolicyInForce() {
	c, err := t.dialer().logIn(user(0))
	check(t, err)
	defer c.Close()
	check(t, c.begin())
	forbidden := attach(sending, "bench.0.audit")
	if t.audit {
		check(t, c.ask(forbidden, amqp.CodeAttach, amqp.CodeFlow))
		peers.Wait(t, "audit mode to report a forbidden address", func() bool { return strings.Contains(read(t, t.log), `"would deny"`) })
	} else if err := c.ask(forbidden, amqp.CodeAttach, amqp.CodeDetach); err != nil {
		t.Fatalf("%s did not refuse a forbidden address: %v", t.name, err)
	}
}

func user(worker int) string { return fmt.Sprint("user", worker) }

// each runs work on n goroutines at once.
func (t *trial) each(n int, work func(worker int) error) {
	var group errgroup.Group
	for worker := range n {
		group.Go(func() error { return work(worker) })
	}
	if err := group.Wait(); err != nil {
		t.Fatalf("through %s: %v", t.name, err)
	}
}

// connect opens n connections, which end with the trial, and has prepare take each further.
func (t *trial) connect(n int, prepare func(*client) error) []*client {
	clients := make([]*client, n)
	t.Cleanup(func() {
		for _, c := range clients {
			if c != nil {
				c.Close()
			}
		}
	})
	t.each(loginsAtOnce, func(worker int) (err error) {
		for i := worker; i < n && err == nil; i += loginsAtOnce {
			if clients[i], err = t.dialer().logIn(user(worker)); err == nil {
				err = prepare(clients[i])
			}
		}
		return err
	})
	return clients
}

// An effort is what some work took.
type effort struct {
	units     float64
	cpu, wall time.Duration
	p99       time.Duration
}

func (e effort) cpuEach(unit time.Duration) float64 { return float64(e.cpu) / float64(unit) / e.units }
func (e effort) perSecond() float64                 { return e.units / e.wall.Seconds() }

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

// A load is the same work on several goroutines.
type load struct {
	workers, each int
	work          func(worker, n int) error // does n units
	took          *timings                  // of each unit, if the work records that
	done          func() int64              // the units so far, as counted at the far end
}

const (
	// warmUp is the share of a load that runs first, unmeasured.
	warmUp = 0.2
	// turns is how many pieces the rest is cut into. The speed of a shared host drifts within seconds.
	turns = 25
)

// carry counts CPU time through the others' turns too, so that no work hides by coming late.
func (t *trial) carry(l load) effort {
	do := func(n int) { t.each(l.workers, func(worker int) error { return l.work(worker, n) }) }
	do(int(math.Ceil(warmUp * float64(l.each))))
	if l.took != nil {
		l.took.take()
	}
	before := l.done()
	defer t.startProfile()()
	runtime.GC() // or the garbage of setting up would take a core from some turn
	t.pause()

	e, cpu := effort{units: float64(l.workers * l.each)}, cpuTime(t, t.pids)
	for turn := range turns {
		if n := (l.each + turn) / turns; n > 0 {
			began := time.Now()
			do(n)
			e.wall += time.Since(began)
		}
		t.pause()
	}
	e.cpu = cpuTime(t, t.pids) - cpu
	if l.took != nil {
		e.p99 = quantile(l.took.take(), 0.99)
	}
	if done := l.done() - before; done != int64(e.units) {
		t.Fatalf("through %s, the far end counted %d of %.0f", t.name, done, e.units)
	}
	return e
}

// timed measures work in one piece.
func (t *trial) timed(units int, work func()) effort {
	runtime.GC() // or an earlier trial's garbage would take a core from this one
	cpu, began := cpuTime(t, t.pids), time.Now()
	work()
	return effort{units: float64(units), wall: time.Since(began), cpu: cpuTime(t, t.pids) - cpu}
}

// timings collects durations from any goroutine.
type timings struct {
	mu  sync.Mutex
	all []time.Duration
}

func (t *timings) add(d time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.all = append(t.all, d)
}

// repeat times n calls of step.
func (t *timings) repeat(n int, step func() error) error {
	for range n {
		began := time.Now()
		if err := step(); err != nil {
			return err
		}
		t.add(time.Since(began))
	}
	return nil
}

func (t *timings) take() []time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := t.all
	t.all = nil
	return all
}

// quantile interpolates between the two nearest values.
func quantile[T float64 | time.Duration](values []T, q float64) T {
	sorted := slices.Sorted(slices.Values(values))
	whole, part := math.Modf(q * float64(len(sorted)-1))
	low, high := sorted[int(whole)], sorted[min(int(whole)+1, len(sorted)-1)]
	return low + T(part*float64(high-low))
}
