package peers

// This file has what JMS can do beyond queues, and what other clients share of that.

// Source is what a receiving link asks for beyond an address.
type Source struct {
	// These are for JMS and ProtonJ2.
	Topic        bool   // The address is a topic's, which JMS has to be told.
	Subscription string // The name of a durable or shared subscription.
	Durable      bool
	Shared       bool   // JMS only.
	Selector     string // A condition on the message's properties, in JMS's syntax.
	Browse       bool   // The messages stay in the queue.

	// Offset is where to begin in a stream of RabbitMQ's, for ProtonJ2 and RabbitMQ's own clients.
	Offset *int64
}

// ListenTo is Listen with more to say. Receive then reads from this link.
func (c *Conn) ListenTo(address string, source Source) error {
	_, err := c.do(command{Op: "listenTo", Address: address, Source: source})
	return err
}

// StopListening ends the receiving link and leaves a durable subscription in place. JMS and
// ProtonJ2 have it.
func (c *Conn) StopListening(address string) error {
	_, err := c.do(command{Op: "stopListening", Address: address})
	return err
}

// Unsubscribe deletes a durable subscription to which nobody listens. JMS has it.
func (c *Conn) Unsubscribe(subscription string) error {
	_, err := c.do(command{Op: "unsubscribe", Source: Source{Subscription: subscription}})
	return err
}

// Publish is Send to a topic. Only JMS tells the two apart.
func (c *Conn) Publish(address string, message Message) error {
	_, err := c.do(command{Op: "send", Address: address, Message: message, Source: Source{Topic: true}})
	return err
}

// Transact makes all that is sent and received from now on part of a transaction. It must come
// before the first link. JMS and ProtonJ2 have it.
func (c *Conn) Transact() error {
	_, err := c.do(command{Op: "transact"})
	return err
}

// Commit commits the transaction and begins the next.
func (c *Conn) Commit() error {
	_, err := c.do(command{Op: "commit"})
	return err
}

// Rollback undoes the transaction and begins the next.
func (c *Conn) Rollback() error {
	_, err := c.do(command{Op: "rollback"})
	return err
}
