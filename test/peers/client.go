package peers

import (
	"cmp"
	"errors"
	"fmt"
	"testing"
)

// Client is a real AMQP client library, all of them driven the same way.
type Client struct {
	Name  string
	start func(testing.TB) driver
}

// The three clients that take every Dial and tell a Failure's scope.
var (
	GoAMQP  = Client{"go-amqp", startGoAMQP}
	Proton  = Client{"proton", startProton}
	Rhea    = Client{"rhea", startRhea}
	Clients = []Client{GoAMQP, Proton, Rhea}
)

// More clients. They log in with PLAIN alone, and of a Dial they take only URL, CAFile, User,
// Password, Hostname and, as far as the library allows, ContainerID. Their failures have no Scope.
// Each method of Conn beyond those in this file says which of them have it.
var (
	JMS      = Client{"qpid-jms", startInJVM("qpid-jms")}
	ProtonJ2 = Client{"protonj2", startInJVM("protonj2")}

	// RabbitMQ's own clients need RabbitMQ 4 and its addresses, and send every body as Binary. Only
	// RabbitPython can Listen on a dynamic node, which is direct reply-to and needs RabbitMQ 4.2.
	RabbitGo      = Client{"rabbitmq-go", startRabbitGo}
	RabbitJava    = Client{"rabbitmq-java", startInJVM("rabbitmq-java")}
	RabbitPython  = Client{"rabbitmq-python", startRabbitPython}
	RabbitClients = []Client{RabbitGo, RabbitJava, RabbitPython}
)

// EachClient runs test once for each of the clients, as parallel subtests. Without any it takes
// Clients.
func EachClient(t *testing.T, test func(*testing.T, Client), clients ...Client) {
	if len(clients) == 0 {
		clients = Clients
	}
	for _, client := range clients {
		t.Run(client.Name, func(t *testing.T) {
			t.Parallel()
			test(t, client)
		})
	}
}

// Dial says where and how to connect.
type Dial struct {
	URL               string // amqp:// or amqps://; for Rhea also ws:// and wss://
	CAFile            string
	CertFile, KeyFile string
	ServerName        string // sent as SNI and verified; "localhost" by default

	// Mechanism is PLAIN, EXTERNAL, ANONYMOUS or, except for Proton, XOAUTH2. By default it
	// is PLAIN if there is a User, and otherwise the SASL layer is left out.
	Mechanism      string
	User, Password string

	Hostname     string // of the open frame; RabbitMQ reads "vhost:name" there
	ContainerID  string // JMS calls it the client id; random by default
	MaxFrameSize uint32

	Origin      string // WebSocket only
	Subprotocol string // WebSocket only; "amqp" by default
}

// Message is the part of a message that tests look at.
type Message struct {
	Body                     string
	Binary                   bool // the body is a data section, not a string value
	To, Subject, ReplyTo     string
	MessageID, CorrelationID string
	UserID                   string
	Properties               map[string]string // application properties; other types arrive as text
}

// Failure is the error of every operation: what the peer said, or what became of the transport.
type Failure struct {
	Scope       string // delivery, link, session, connection, or transport (which includes TLS and SASL)
	Condition   string
	Description string
}

func (f *Failure) Error() string {
	return fmt.Sprintf("%s failed: %s: %s", f.Scope, f.Condition, f.Description)
}

// command and reply are also the lines of JSON that the programs in drivers/, java/ and
// rabbitgo/ read and write.
type command struct {
	Op      string
	Dial    Dial
	Address string
	Message Message
	Source  Source
	Node    Node
	Binding Binding
}

type reply struct {
	Fault   string // The driver could not try the operation, or gave up waiting.
	Failure *Failure
	Address string
	Message Message
}

type driver func(command) reply

// Conn is a connection with one session. A link is attached when its address is first
// used, and stays until it fails. Use a Conn from the test's goroutine only.
type Conn struct {
	t     testing.TB
	drive driver
}

// Connect returns once the peer's open has arrived. An error close that follows the open may
// be reported here or by the next operation. The connection is dropped when the test ends.
func (c Client) Connect(t testing.TB, dial Dial) (*Conn, error) {
	t.Helper()
	dial.ServerName = cmp.Or(dial.ServerName, "localhost")
	if dial.User != "" {
		dial.Mechanism = cmp.Or(dial.Mechanism, "PLAIN")
	}
	conn := &Conn{t, c.start(t)}
	_, err := conn.do(command{Op: "connect", Dial: dial})
	return conn, err
}

// MustConnect is Connect that fails the test.
func (c Client) MustConnect(t testing.TB, dial Dial) *Conn {
	t.Helper()
	conn, err := c.Connect(t, dial)
	if err != nil {
		t.Fatalf("%s connecting to %s: %v", c.Name, dial.URL, err)
	}
	return conn
}

// Refusal connects, and returns why the peer refused the connection or closed it.
func (c Client) Refusal(t testing.TB, dial Dial) *Failure {
	t.Helper()
	conn, err := c.Connect(t, dial)
	if err != nil {
		return AsFailure(t, err)
	}
	return conn.WaitClosed()
}

func (c *Conn) do(cmd command) (reply, error) {
	c.t.Helper()
	r := c.drive(cmd)
	if r.Fault != "" {
		c.t.Fatalf("the client could not %s: %s", cmd.Op, r.Fault)
	}
	if r.Failure != nil {
		return r, r.Failure
	}
	return r, nil
}

// Send returns once the message is accepted. The address "" is the anonymous relay.
func (c *Conn) Send(address string, message Message) error {
	_, err := c.do(command{Op: "send", Address: address, Message: message})
	return err
}

// Listen attaches a receiving link, without credit, and returns its address. The address ""
// asks for a dynamic node.
func (c *Conn) Listen(address string) (string, error) {
	r, err := c.do(command{Op: "listen", Address: address})
	return r.Address, err
}

// Receive gives one credit, waits for a message and accepts it. RabbitMQ's own clients give credit
// from the moment that they attach.
func (c *Conn) Receive(address string) (Message, error) {
	r, err := c.do(command{Op: "receive", Address: address})
	return r.Message, err
}

// Request sends a message and returns the reply, which comes to the message's ReplyTo or else
// to a new dynamic node.
func (c *Conn) Request(address string, message Message) (Message, error) {
	var err error
	if message.ReplyTo, err = c.Listen(message.ReplyTo); err != nil {
		return Message{}, err
	}
	if err := c.Send(address, message); err != nil {
		return Message{}, err
	}
	return c.Receive(message.ReplyTo)
}

// RoundTrip sends body to a queue, and fails the test unless the same comes back from it.
func (c *Conn) RoundTrip(address, body string) {
	c.t.Helper()
	if err := c.Send(address, Message{Body: body, Binary: true}); err != nil {
		c.t.Fatalf("sending to %s: %v", address, err)
	}
	if got, err := c.Receive(address); err != nil || got.Body != body {
		c.t.Fatalf("from %s came %d bytes %.40q, %v; want %d bytes %.40q", address, len(got.Body), got.Body, err, len(body), body)
	}
}

// WaitClosed waits for the peer to close or drop the connection, and returns how it did. RabbitMQ's
// own clients do not have it.
func (c *Conn) WaitClosed() *Failure {
	r, _ := c.do(command{Op: "wait"}) // The failure is the result.
	return r.Failure
}

// Close closes the connection in good order.
func (c *Conn) Close() { c.drive(command{Op: "close"}) }

// AsFailure fails the test unless err is a Failure.
func AsFailure(t testing.TB, err error) *Failure {
	t.Helper()
	failure, ok := errors.AsType[*Failure](err)
	if !ok {
		t.Fatalf("got %v, want a failure", err)
	}
	return failure
}
