package main

import (
	"bytes"
	"context"
	"crypto/tls"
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

// throughRabbitMQ has one go-amqp connection publish to a queue, and another consume and accept.
func throughRabbitMQ(t *trial) []float64 {
	broker := peers.SharedRabbitMQ(t)
	url, config := broker.URL, &tls.Config{RootCAs: broker.CA.Pool()}
	switch {
	case t.gateway:
		t.start(broker.Address)
		url, config = "amqps://"+t.address, t.tls
	case !t.cleartext:
		url = broker.TLSURL
	}
	ctx, cancel := context.WithTimeout(context.Background(), peers.Patience)
	defer cancel()
	session := func() *goamqp.Session {
		conn, err := goamqp.Dial(ctx, url, &goamqp.ConnOptions{TLSConfig: config, SASLType: goamqp.SASLTypePlain("alice", peers.Password("alice"))})
		check(t, err)
		t.Cleanup(func() { conn.Close() })
		s, err := conn.NewSession(ctx, nil)
		check(t, err)
		return s
	}
	queue := "bench.0." + peers.Queue()
	sender, err := session().NewSender(ctx, queue, &goamqp.SenderOptions{SettlementMode: goamqp.SenderSettleModeSettled.Ptr()})
	check(t, err)
	// Credit is granted once: where it is renewed under load, RabbitMQ 3 now and then stops delivering to go-amqp.
	receiver, err := session().NewReceiver(ctx, queue, &goamqp.ReceiverOptions{Credit: 1 << 30})
	check(t, err)

	var took timings
	var received atomic.Int64
	e := t.carry(load{workers: 1, each: t.scaled(20000), took: &took, done: received.Load, work: func(_, n int) error {
		sentAt := make(chan time.Time, inFlight)
		group, ctx := errgroup.WithContext(ctx)
		group.Go(func() (err error) {
			for i := 0; i < n && err == nil; i++ {
				select {
				case sentAt <- time.Now():
					err = sender.Send(ctx, goamqp.NewMessage(numbered(i)), nil)
				case <-ctx.Done():
					err = ctx.Err()
				}
			}
			return err
		})
		group.Go(func() error {
			for i := range n {
				message, err := receiver.Receive(ctx, nil)
				if err != nil {
					return err
				}
				if !bytes.Equal(message.GetData(), numbered(i)) {
					return fmt.Errorf("number %d: %w", i, errAltered)
				}
				took.add(time.Since(<-sentAt))
				received.Add(1)
				if err := receiver.AcceptMessage(ctx, message); err != nil {
					return err
				}
			}
			return nil
		})
		return group.Wait()
	}})
	return []float64{e.perSecond(), milliseconds(e.p99)}
}

func numbered(i int) []byte {
	body := make([]byte, smallSize)
	binary.BigEndian.PutUint64(body, uint64(i))
	return body
}
