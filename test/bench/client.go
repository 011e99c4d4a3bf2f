package main

import (
	"fmt"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// The handles of a client's two links.
const (
	sending = iota
	receiving
)

// A client has one session, and waits for each answer as client libraries do.
type client struct {
	wire
	sent, received, accepted series
	batch                    []byte // is empty, with room for what stream writes at once
}

// logIn connects, logs in and opens.
func (d *dialer) logIn(user string) (*client, error) {
	conn, err := d.dial()
	if err != nil {
		return nil, err
	}
	c := &client{wire: wire{Conn: conn}}
	if err := c.open(user); err != nil {
		conn.Close()
		return nil, err
	}
	return c, nil
}

func (c *client) open(user string) error {
	if err := c.enter(header.SASL); err != nil {
		return err
	}
	if _, err := saslframe.Read(c, maxFrame); err != nil {
		return err
	}
	if err := saslframe.Write(c, saslframe.Init{Mechanism: "PLAIN", InitialResponse: []byte("\x00" + user + "\x00" + password)}); err != nil {
		return err
	}
	frame, err := saslframe.Read(c, maxFrame)
	if err != nil {
		return err
	}
	if outcome, ok := frame.(saslframe.Outcome); !ok || outcome.Code != saslframe.OK {
		return fmt.Errorf("the login was answered with %v %v", frame, outcome.Code)
	}
	if err := c.enter(header.AMQP); err != nil {
		return err
	}
	return c.ask(open("client"), amqp.CodeOpen)
}

func (c *client) enter(layer header.Layer) error {
	if err := c.write(layer.Bytes()); err != nil {
		return err
	}
	return header.Expect(c, layer)
}

func (c *client) ask(performative amqp.Value, answers ...amqp.Code) error {
	if err := c.send(performative); err != nil {
		return err
	}
	_, err := c.expect(answers...)
	return err
}

func (c *client) begin() error { return c.ask(begin(amqp.Optional[uint16]{}), amqp.CodeBegin) }

func attach(handle uint32, node string) amqp.Value {
	const mixed = 2
	return amqp.Attach{
		Name: fmt.Sprint("link-", handle), Handle: handle, Role: handle == receiving,
		SndSettleMode: amqp.Some[uint8](mixed), InitialDeliveryCount: amqp.Some[uint32](0),
		Source: amqp.Source{Address: amqp.Text(node)}.Encode(), Target: amqp.Target{Address: amqp.Text(node)}.Encode(),
	}.Encode()
}

// link begins the session and attaches both links, for the messages of s.
func (c *client) link(s *sink) error {
	c.sent.template, c.received.template = s.message, s.message
	if err := c.begin(); err != nil {
		return err
	}
	if err := c.ask(attach(sending, address), amqp.CodeAttach, amqp.CodeFlow); err != nil {
		return err
	}
	if err := c.ask(attach(receiving, address), amqp.CodeAttach); err != nil || !s.echo {
		return err
	}
	return c.grant(unlimited)
}

func (c *client) grant(credit uint32) error {
	return c.send(flow(receiving, credit, c.sent.count, c.received.count, c.received.count).Encode())
}

// publish returns when the sink has n more messages.
func (c *client) publish(n int) error {
	for range n {
		if err := c.write(c.sent.next()); err != nil {
			return err
		}
	}
	question := flow(sending, unlimited-c.sent.count, c.sent.count, c.received.count, c.sent.count)
	question.Echo = true
	return c.ask(question.Encode(), amqp.CodeFlow)
}

func (c *client) receive() error {
	f, err := c.expect(amqp.CodeTransfer)
	if err != nil {
		return err
	}
	return c.received.accept(f.Raw)
}

func (c *client) close() error {
	defer c.Close()
	return c.ask(amqp.Close{}.Encode(), amqp.CodeClose)
}
