package main

import (
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

const streamConnections = 4

// small streams the messages of Qpid JMS. All connections are one user's, so they share its rate limit.
func small(t *trial) []float64 {
	node := address
	if t.dialect == "rabbitmq" {
		node = "/queues/" + address
	}
	s := t.startWithSink(jmsMessage(user(0), node), false)
	if t.service {
		t.wantUserIDChecked(node)
	}
	var clients []*client
	for range streamConnections {
		clients = append(clients, t.producer(node, s.message))
	}
	e := t.carry(load{workers: len(clients), each: t.scaled(100_000), done: s.messages.Load, work: func(worker, n int) error {
		return clients[worker].stream(n)
	}})
	return []float64{e.cpuEach(time.Nanosecond), e.perSecond()}
}

// producer returns a client with one link, on which it is to send these messages.
func (t *trial) producer(node string, message *template) *client {
	c := t.connect(1, (*client).begin)[0]
	check(t, c.ask(attach(sending, node), amqp.CodeAttach, amqp.CodeFlow))
	c.sent.template, c.accepted.template = message, acceptance
	c.buffer, c.batch = make([]byte, batchSize), make([]byte, 0, batchSize)
	return c
}

// wantUserIDChecked makes sure that the gateway reads the messages.
func (t *trial) wantUserIDChecked(node string) {
	c := t.producer(node, jmsMessage("another", node))
	defer c.Close()
	check(t, c.write(c.sent.next()))
	f, err := c.expect(amqp.CodeDisposition)
	check(t, err)
	outcome, err := amqp.DecodeDisposition(f.Body())
	check(t, err)
	if state, _, err := outcome.State.Described(); err != nil || state != amqp.CodeRejected {
		t.Fatalf("%s did not reject a message with another's user-id", t.name)
	}
}

// stream sends n messages without waiting, and returns when all are accepted.
func (c *client) stream(n int) error {
	var both errgroup.Group
	both.Go(func() (err error) {
		for left := n; left > 0 && err == nil; {
			batch := c.batch
			for ; left > 0 && len(batch)+len(c.sent.frame) <= cap(batch); left-- {
				batch = append(batch, c.sent.next()...)
			}
			err = c.write(batch)
		}
		return err
	})
	both.Go(func() error {
		for range n {
			f, err := c.expect(amqp.CodeDisposition)
			if err == nil {
				err = c.accepted.accept(f.Raw)
			}
			if err == nil && c.accepted.count%flowEvery == 0 {
				_, err = c.expect(amqp.CodeFlow)
			}
			if err != nil {
				c.Close() // or the writer could wait for ever
				return err
			}
		}
		return nil
	})
	return both.Wait()
}
