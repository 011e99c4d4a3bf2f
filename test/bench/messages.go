package main

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// linked starts the contender before a new sink, and returns n clients with their links.
func (t *trial) linked(n, size int, echo bool) (*sink, []*client) {
	s := t.startWithSink(plainMessage(size), echo)
	return s, t.connect(n, func(c *client) error { return c.link(s) })
}

func (t *trial) carryBulk(s *sink, work func(worker, n int) error) []float64 {
	each := 1500
	if t.cleartext { // several times as fast
		each *= 2
	}
	e := t.carry(load{workers: bulkConnections, each: t.scaled(each), work: work, done: s.messages.Load})
	e.units *= bulkSize / 1e9
	return []float64{e.cpuEach(time.Millisecond), e.perSecond() * 1000}
}

func publish(t *trial) []float64 {
	s, clients := t.linked(bulkConnections, bulkSize, false)
	return t.carryBulk(s, func(worker, n int) error { return clients[worker].publish(n) })
}

func consume(t *trial) []float64 {
	s, clients := t.linked(bulkConnections, bulkSize, false)
	return t.carryBulk(s, func(worker, n int) error {
		err := clients[worker].grant(uint32(n))
		for ; n > 0 && err == nil; n-- {
			err = clients[worker].receive()
		}
		return err
	})
}

func roundTrips(t *trial) []float64 {
	s, clients := t.linked(smallConnections, smallSize, true)
	var took timings
	work := func(worker, n int) error {
		c := clients[worker]
		return took.repeat(n, func() error {
			err := c.write(c.sent.next())
			if err == nil {
				err = c.receive()
			}
			return err
		})
	}
	e := t.carry(load{workers: len(clients), each: t.scaled(1000), took: &took, done: s.messages.Load, work: work})
	return []float64{e.cpuEach(time.Microsecond), e.perSecond(), milliseconds(e.p99)}
}

// attaches goes through the addresses of all the rules in turn.
func attaches(t *trial) []float64 {
	s := t.startWithSink(plainMessage(smallSize), false)
	clients := t.connect(smallConnections, (*client).begin)
	var took timings
	var asked atomic.Int64
	e := t.carry(load{workers: len(clients), each: t.scaled(300), took: &took, done: s.attaches.Load, work: func(worker, n int) error {
		c := clients[worker]
		return took.repeat(n, func() error {
			rule := asked.Add(1) % int64(t.rules)
			if err := c.ask(attach(sending, fmt.Sprintf("bench.%d.queue", rule)), amqp.CodeAttach, amqp.CodeFlow); err != nil {
				return err
			}
			return c.ask(amqp.Detach{Handle: sending, Closed: true}.Encode(), amqp.CodeDetach)
		})
	}})
	return []float64{e.cpuEach(time.Microsecond), e.perSecond(), milliseconds(e.p99)}
}

// idle measures the growth of resident memory, from a proxy that has served a few connections already.
func idle(t *trial) []float64 {
	s := t.startWithSink(plainMessage(idleSize), false)
	sendOne := func(c *client) error {
		if err := c.link(s); err != nil {
			return err
		}
		return c.publish(1)
	}
	t.connect(loginsAtOnce, sendOne)
	before, n := residentKiB(t, t.pids), t.scaled(4000)
	var clients []*client
	e := t.timed(n, func() { clients = t.connect(n, sendOne) })
	atOnce := residentKiB(t, t.pids)
	time.Sleep(t.settle)
	settled := residentKiB(t, t.pids)

	t.each(1, func(int) (err error) { // a proxy that had dropped them would look thrifty
		for i := 0; i < n && err == nil; i++ {
			err = clients[i].publish(0)
		}
		return err
	})
	if got := s.messages.Load() - loginsAtOnce; got != int64(n) {
		t.Fatalf("through %s, the sink counted %d messages of %d", t.name, got, n)
	}
	return []float64{(settled - before) / e.units, (atOnce - before) / e.units, e.cpuEach(time.Microsecond)}
}
