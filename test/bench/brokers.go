package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"sync/atomic"
	"time"

	goamqp "github.com/Azure/go-amqp"
	"golang.org/x/sync/errgroup"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// inFlight bounds the messages between publisher and consumer, so that the queue stays short.
const inFlight = 500

// through measures the rate of a queue on a real broker. It measures latency apart,
// with one message in flight, since under full load that is only the wait behind the others.
func through(product *peers.Product) func(*trial) []float64 {
	return func(t *trial) []float64 {
		ctx, cancel := context.WithTimeout(context.Background(), peers.Patience)
		defer cancel()
		q := t.openQueue(ctx, product.Shared(t))
		carry := func(messages, inFlight int) effort {
			return t.carry(load{workers: 1, each: t.scaled(messages), took: &q.transit, done: q.received.Load, work: func(_, n int) error {
				return q.pass(ctx, n, inFlight)
			}})
		}
		return []float64{carry(15_000, inFlight).perSecond(), milliseconds(carry(1500, 1).p99)}
	}
}

// A queue has one go-amqp connection that publishes, and another that consumes and accepts.
type queue struct {
	address, user string
	sender        *goamqp.Sender
	receiver      *goamqp.Receiver
	received      atomic.Int64
	transit       timings
}

func (t *trial) openQueue(ctx context.Context, broker *peers.Broker) *queue {
	name := "bench.0." + peers.Queue()
	broker.DeclareQueue(t, name)
	q := &queue{address: broker.QueueAddress(name), user: "alice"}
	url, secret := broker.URL, peers.Password(q.user)
	if t.gateway {
		t.settings = peers.Settings{"UPSTREAM_PASSWORD": peers.Password("service")}
		t.start(broker.Address)
		url, q.user, secret = "amqps://"+t.address, user(0), password
	}
	session := func() *goamqp.Session {
		conn, err := goamqp.Dial(ctx, url, &goamqp.ConnOptions{TLSConfig: t.dialer().tlsConfig(), SASLType: goamqp.SASLTypePlain(q.user, secret)})
		check(t, err)
		t.Cleanup(func() { conn.Close() })
		s, err := conn.NewSession(ctx, nil)
		check(t, err)
		return s
	}
	var err error
	q.sender, err = session().NewSender(ctx, q.address, &goamqp.SenderOptions{SettlementMode: goamqp.SenderSettleModeSettled.Ptr()})
	check(t, err)
	q.receiver, err = session().NewReceiver(ctx, q.address, &goamqp.ReceiverOptions{Credit: 2 * inFlight})
	check(t, err)
	return q
}

// pass returns when n more messages have come out of the queue, whole and in order.
func (q *queue) pass(ctx context.Context, n, inFlight int) error {
	slots, sentAt := make(chan struct{}, inFlight), make(chan time.Time, inFlight)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() (err error) {
		properties := &goamqp.MessageProperties{UserID: []byte(q.user), To: &q.address}
		for i := 0; i < n && err == nil; i++ {
			select {
			case slots <- struct{}{}:
				sentAt <- time.Now()
				err = q.sender.Send(ctx, &goamqp.Message{Properties: properties, Data: [][]byte{numbered(i)}}, nil)
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
		return err
	})
	group.Go(func() error {
		for i := range n {
			message, err := q.receiver.Receive(ctx, nil)
			if err != nil {
				return err
			}
			if !bytes.Equal(message.GetData(), numbered(i)) {
				return fmt.Errorf("number %d: %w", i, errAltered)
			}
			q.transit.add(time.Since(<-sentAt))
			q.received.Add(1)
			if err := q.receiver.AcceptMessage(ctx, message); err != nil {
				return err
			}
			<-slots
		}
		return nil
	})
	return group.Wait()
}

func numbered(i int) []byte {
	body := make([]byte, smallSize)
	binary.BigEndian.PutUint64(body, uint64(i))
	return body
}
