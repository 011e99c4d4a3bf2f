package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

const (
	password = "a password for the benchmark"
	// flowEvery is how many unsettled messages Artemis takes before it renews a sender's credit.
	flowEvery = 700
)

// A sink is a broker that keeps nothing. It checks each message, accepts it unless it is settled, and drops
// or echoes it. Without echo, it gives a receiver as many messages as it has credit for.
type sink struct {
	message *template
	echo    bool
	tls     *tls.Config // nil in the clear

	opens, attaches, messages atomic.Int64
	resumed                   atomic.Int64 // of the opens, those over a resumed TLS session
}

// start returns the sink's address.
func (s *sink) start(t testing.TB) string {
	return listen(t, func(conn net.Conn) {
		if s.tls != nil {
			conn = tls.Server(conn, s.tls)
		}
		// Health checks hang up halfway. Any other failure also shows at the client.
		if err := (&sinkConn{sink: s, wire: wire{Conn: conn}}).serve(); errors.Is(err, errAltered) {
			t.Errorf("at the sink: %v", err)
		}
	})
}

// listen serves loopback connections until t ends, and returns its address.
func listen(t testing.TB, serve func(net.Conn)) string {
	var config net.ListenConfig
	config.SetMultipathTCP(false)
	listener, err := config.Listen(context.Background(), "tcp", "127.0.0.1:0")
	check(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			serving.Go(func() {
				defer context.AfterFunc(ctx, func() { conn.Close() })()
				defer conn.Close()
				serve(conn)
			})
		}
	})
	t.Cleanup(func() {
		listener.Close()
		cancel()
		serving.Wait()
	})
	return listener.Addr().String()
}

type sinkConn struct {
	*sink
	wire
	received, sent, accepted series
	outcomes                 []byte // are written together, before the next read
}

func (c *sinkConn) serve() error {
	c.received.template, c.sent.template, c.accepted.template = c.message, c.message, acceptance
	if err := c.logIn(); err != nil {
		return err
	}
	if !c.message.settled {
		c.buffer = make([]byte, batchSize)
	}
	for {
		f, code, err := c.next()
		if err == nil {
			err = c.answer(f, code)
		}
		if err == nil && len(c.outcomes) > 0 && !c.hasFrame() {
			err, c.outcomes = c.write(c.outcomes), c.outcomes[:0]
		}
		if err != nil || code == amqp.CodeClose {
			return err
		}
	}
}

func (c *sinkConn) logIn() error {
	if err := header.Expect(c, header.SASL); err != nil {
		return err
	}
	greeting := bytes.NewBuffer(header.SASL.Bytes())
	if err := errors.Join(saslframe.Write(greeting, saslframe.Mechanisms{Names: []string{"PLAIN"}}), c.write(greeting.Bytes())); err != nil {
		return err
	}
	frame, err := saslframe.Read(c, maxFrame)
	if err != nil {
		return err
	}
	if init, ok := frame.(saslframe.Init); !ok || !strings.HasSuffix(string(init.InitialResponse), "\x00"+password) {
		return errors.Join(errors.New("a wrong login"), saslframe.Write(c, saslframe.Outcome{Code: saslframe.Auth}))
	}
	if err := saslframe.Write(c, saslframe.Outcome{Code: saslframe.OK}); err != nil {
		return err
	}
	if err := header.Expect(c, header.AMQP); err != nil {
		return err
	}
	return c.write(header.AMQP.Bytes())
}

// answer gives each link the handle with the other last bit, so that an echo needs no rewriting.
func (c *sinkConn) answer(f amqp.Frame, code amqp.Code) error {
	switch code {
	case amqp.CodeTransfer:
		return c.take(f.Raw)
	case amqp.CodeOpen:
		c.opens.Add(1)
		if secured, ok := c.Conn.(*tls.Conn); ok && secured.ConnectionState().DidResume {
			c.resumed.Add(1)
		}
		return c.send(open("sink"))
	case amqp.CodeBegin:
		return c.send(begin(amqp.Some(f.Channel)))
	case amqp.CodeAttach:
		return c.attach(f.Body())
	case amqp.CodeFlow:
		return c.deliver(f.Body())
	case amqp.CodeDetach:
		detach, err := amqp.DecodeDetach(f.Body())
		return errors.Join(err, c.send(amqp.Detach{Handle: detach.Handle ^ 1, Closed: true}.Encode()))
	case amqp.CodeEnd:
		return c.send(amqp.End{}.Encode())
	case amqp.CodeClose:
		return c.send(amqp.Close{}.Encode())
	}
	return fmt.Errorf("unexpected %v", code)
}

func (c *sinkConn) take(frame []byte) error {
	if err := c.received.accept(frame); err != nil {
		return err
	}
	c.messages.Add(1)
	if !c.message.settled {
		c.outcomes = append(c.outcomes, c.accepted.next()...)
		if c.received.count%flowEvery == 0 {
			c.outcomes = append(c.outcomes, frames(c.credit())...)
		}
	}
	if !c.echo {
		return nil
	}
	c.sent.count++
	return c.write(frame)
}

func (c *sinkConn) credit() amqp.Value {
	return flow(sending^1, unlimited-c.received.count, c.sent.count, c.received.count, c.received.count).Encode()
}

func (c *sinkConn) attach(performative amqp.Value) error {
	a, err := amqp.DecodeAttach(performative)
	if err != nil {
		return err
	}
	c.attaches.Add(1)
	a.Handle, a.Role, a.InitialDeliveryCount = a.Handle^1, !a.Role, amqp.Some[uint32](0)
	if a.Role == amqp.Sender {
		return c.send(a.Encode())
	}
	return c.send(a.Encode(), flow(a.Handle, unlimited, c.sent.count, c.received.count, 0).Encode())
}

func (c *sinkConn) deliver(performative amqp.Value) error {
	f, err := amqp.DecodeFlow(performative)
	if err != nil || c.echo {
		return err
	}
	if f.Handle.Value == sending { // a sender asks for an echo to learn that all has arrived
		return c.send(c.credit())
	}
	for err == nil && c.sent.count < f.DeliveryCount.Value+f.LinkCredit.Value {
		c.messages.Add(1)
		err = c.write(c.sent.next())
	}
	return err
}
