package peers

import (
	"slices"
	"strconv"
	"strings"
	"testing"
)

// Family is what the releases of one broker have in common.
type Family string

// The families.
const (
	FamilyRabbitMQ Family = "rabbitmq"
	FamilyArtemis  Family = "artemis"
	FamilyActiveMQ Family = "activemq"
	FamilyBrokerJ  Family = "broker-j"
)

// Product is one release of a broker, which can be started.
type Product struct {
	Name    string // of its subtests
	Family  Family
	Dialect string // the UPSTREAM_DIALECT that reads its addresses

	start  func(testing.TB, BrokerConfig) *Broker
	shared func(testing.TB) *Broker
}

// The products. RabbitMQNewest is what Debian's testing release has, 4.3 or later.
var (
	RabbitMQ3      = rabbitProduct("rabbitmq-3.10", "")
	RabbitMQ4      = rabbitProduct("rabbitmq-4.0", "rabbitmq-trixie")
	RabbitMQNewest = rabbitProduct("rabbitmq-newest", "rabbitmq-forky")
	Artemis        = javaProduct(FamilyArtemis, "artemis", "Artemis")
	ActiveMQ       = javaProduct(FamilyActiveMQ, "activemq", "ActiveMQ")
	BrokerJ        = javaProduct(FamilyBrokerJ, "broker-j", "BrokerJ")
	Products       = []*Product{RabbitMQ3, RabbitMQ4, RabbitMQNewest, Artemis, ActiveMQ, BrokerJ}
)

func newProduct(name string, family Family, dialect string, start func(testing.TB, BrokerConfig) *Broker) *Product {
	p := &Product{Name: name, Family: family, Dialect: dialect, start: start}
	p.shared = Once(func(t testing.TB) *Broker { return p.Start(t, BrokerConfig{}) })
	return p
}

// BrokerConfig is what a private broker has beyond the shared one.
type BrokerConfig struct {
	// Lines have the form "name = value". They go to RabbitMQ's rabbitmq.conf, and are broker
	// properties for Artemis, whose acceptor is called amqp. For ActiveMQ they are properties of
	// BrokerService or options of the connector's URI, and for Broker-J context variables.
	Lines []string

	Plugins  []string // RabbitMQ only: more plugins to enable
	Advanced string   // RabbitMQ only: the text of advanced.config
}

// Start starts a broker for one test. It costs five to ten seconds of processor time.
func (p *Product) Start(t testing.TB, config BrokerConfig) *Broker {
	t.Helper()
	b := p.start(t, config)
	b.Product, b.URL = p, "amqp://"+b.Address
	return b
}

// Shared returns the broker that all tests of the binary share, and starts it on first use.
func (p *Product) Shared(t testing.TB) *Broker {
	t.Helper()
	return p.shared(t)
}

// EachBroker runs test on the shared broker of each product, as parallel subtests. Without
// products it takes them all.
func EachBroker(t *testing.T, test func(*testing.T, *Broker), products ...*Product) {
	if len(products) == 0 {
		products = Products
	}
	for _, product := range products {
		t.Run(product.Name, func(t *testing.T) {
			t.Parallel()
			test(t, product.Shared(t))
		})
	}
}

// Broker is a running broker. It takes PLAIN for Users, who have all rights, and lets "service"
// send messages with anybody's user-id. Its methods may be called from parallel tests.
type Broker struct {
	*Product
	Nodes
	Version  string    // as the broker reports it
	Address  string    // host:port
	URL      string    // amqp://
	RabbitMQ *RabbitMQ // for what only that family has; nil in the others
}

// Nodes makes and inspects a broker's nodes from the inside, with no AMQP in between. All names
// are the broker's own, not addresses. On RabbitMQ they are in the vhost "/".
type Nodes interface {
	// DeclareQueue makes a durable queue, unless it exists.
	DeclareQueue(t testing.TB, name string)
	// DeclareTopic makes a node that copies each message to every subscription, unless it exists.
	// On RabbitMQ and Broker-J that is a fanout exchange.
	DeclareTopic(t testing.TB, name string)
	// Subscribe makes a subscription to a declared topic. Its messages count as those of a queue
	// with that name.
	Subscribe(t testing.TB, topic, name string)
	// Subscriptions returns the names of a topic's subscriptions. The broker makes up those of a
	// client's, and Depths uses the same.
	Subscriptions(t testing.TB, topic string) []string
	// Depths counts the messages of every queue, unacknowledged ones too. It includes temporary
	// queues and subscriptions, on ActiveMQ only durable ones. RabbitMQ's counts for quorum queues
	// and streams can be seconds old.
	Depths(t testing.TB) map[string]int
	// Log returns what the broker has logged.
	Log() string
}

// Depth counts one queue's messages as Depths does. A missing queue has none.
func (b *Broker) Depth(t testing.TB, queue string) int {
	t.Helper()
	return b.Depths(t)[queue]
}

// WaitDepth waits until a queue holds so many messages. A broker may count a message a moment
// after it has accepted it, and does not confirm an acknowledgement.
func (b *Broker) WaitDepth(t testing.TB, queue string, want int) {
	t.Helper()
	Wait(t, strconv.Itoa(want)+" messages in "+queue, func() bool { return b.Depth(t, queue) == want })
}

// HasQueue reports whether Depths knows the queue.
func (b *Broker) HasQueue(t testing.TB, queue string) bool {
	t.Helper()
	_, found := b.Depths(t)[queue]
	return found
}

// QueueAddress returns the usual address of a declared queue, whose name needs no escaping.
func (b *Broker) QueueAddress(name string) string {
	switch {
	case b.Is(RabbitMQ3):
		return "/amq/queue/" + name
	case b.Family == FamilyRabbitMQ:
		return "/queues/" + name
	}
	return name
}

// TopicAddress returns the usual address for sending to a declared topic, whose name needs no
// escaping. RabbitMQ 4 lets no client receive from it.
func (b *Broker) TopicAddress(name string) string {
	switch {
	case b.Is(RabbitMQ3):
		return "/exchange/" + name + "/all"
	case b.Family == FamilyRabbitMQ:
		return "/exchanges/" + name
	case b.Is(ActiveMQ):
		return "topic://" + name
	}
	return name
}

// Is reports whether the broker is one of the products.
func (b *Broker) Is(products ...*Product) bool { return slices.Contains(products, b.Product) }

// Dial returns the direct way to the broker as one of Users.
func (b *Broker) Dial(user string) Dial {
	return Dial{URL: b.URL, User: user, Password: Password(user)}
}

// ServiceURL returns the UPSTREAM of a gateway that logs in as "service".
func (b *Broker) ServiceURL() string {
	return "amqp://service:" + Password("service") + "@" + b.Address
}

// parseDepths reads entries of the form "COUNT NAME".
func parseDepths(t testing.TB, entries []string) map[string]int {
	t.Helper()
	depths := map[string]int{}
	for _, entry := range entries {
		count, name, _ := strings.Cut(entry, " ")
		depth, err := strconv.Atoi(count)
		if err != nil {
			t.Fatalf("the broker gave %q for the depth of a queue", entry)
		}
		depths[name] = depth
	}
	return depths
}
