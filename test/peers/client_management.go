package peers

// This file has the requests that RabbitMQ's own clients make at /management. They take names,
// not addresses.

// Node is a queue or an exchange to declare.
type Node struct {
	Name string
	Type string // classic (the default), quorum or stream; for an exchange direct, fanout or topic

	// These are for classic queues. An exclusive one is also deleted after its last consumer, and
	// without a Name the client makes one up.
	Exclusive          bool
	DeadLetterExchange string
}

// Binding routes from an exchange to a queue.
type Binding struct{ Exchange, Queue, Key string }

// DeclareQueue declares a queue and returns its name.
func (c *Conn) DeclareQueue(queue Node) (string, error) {
	r, err := c.do(command{Op: "declareQueue", Node: queue})
	return r.Address, err
}

// DeclareExchange declares an exchange.
func (c *Conn) DeclareExchange(exchange Node) error { return c.manage("declareExchange", exchange) }

// PurgeQueue removes a queue's messages.
func (c *Conn) PurgeQueue(name string) error { return c.manage("purgeQueue", Node{Name: name}) }

// DeleteQueue deletes a queue.
func (c *Conn) DeleteQueue(name string) error { return c.manage("deleteQueue", Node{Name: name}) }

// DeleteExchange deletes an exchange.
func (c *Conn) DeleteExchange(name string) error { return c.manage("deleteExchange", Node{Name: name}) }

// Bind adds a binding.
func (c *Conn) Bind(binding Binding) error {
	_, err := c.do(command{Op: "bind", Binding: binding})
	return err
}

// Unbind removes a binding. RabbitGo can remove only one that this connection added.
func (c *Conn) Unbind(binding Binding) error {
	_, err := c.do(command{Op: "unbind", Binding: binding})
	return err
}

// RenewToken gives the connection a new OAuth token. RabbitGo and RabbitPython have it.
func (c *Conn) RenewToken(token string) error {
	_, err := c.do(command{Op: "renewToken", Dial: Dial{Password: token}})
	return err
}

func (c *Conn) manage(op string, node Node) error {
	_, err := c.do(command{Op: op, Node: node})
	return err
}
