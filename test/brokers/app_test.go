package brokers

import (
	"crypto/rand"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// application is a tutorial's program, in which alice mostly sends and bob mostly receives. It
// must pass the same checks on every way to the broker.
type application struct {
	// policy grants the program what it needs and no more. Without one, the ways under a policy
	// are left out.
	policy func(*app) string
	run    func(*app)
}

// way is how an application reaches the broker.
type way struct {
	name                     string
	gateway, service, policy bool
}

var ways = []way{
	{name: "direct"},
	{name: "passthrough", gateway: true},
	{name: "service", gateway: true, service: true},
	{name: "passthrough-policy", gateway: true, policy: true},
	{name: "service-policy", gateway: true, service: true, policy: true},
}

// These are groups of brokers and of clients that can run the same applications.
var (
	jmsBrokers  = []*peers.Product{peers.Artemis, peers.ActiveMQ, peers.BrokerJ}
	rabbitMQ4s  = []*peers.Product{peers.RabbitMQ4, peers.RabbitMQNewest}
	qpidClients = []peers.Client{peers.JMS, peers.ProtonJ2}
)

// test runs the application with each client on each broker, on every way.
func (program application) test(t *testing.T, brokers []*peers.Product, clients ...peers.Client) {
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		peers.EachClient(t, func(t *testing.T, client peers.Client) {
			for _, w := range ways {
				if w.policy && program.policy == nil {
					continue
				}
				t.Run(w.name, func(t *testing.T) {
					program.runOn(w, &app{T: t, broker: broker, client: client, id: "app" + strings.ToLower(rand.Text()[:12])})
				})
			}
		}, clients...)
	}, brokers...)
}

func (program application) runOn(w way, a *app) {
	a.dial = a.broker.Dial
	if !w.gateway {
		program.run(a)
		return
	}
	// The gateway is left to detect the dialect, as it is for most operators.
	settings := peers.Settings{"UPSTREAM": a.broker.URL}
	if w.service {
		settings = peers.Settings{"UPSTREAM": a.broker.ServiceURL(), "USERS_FILE": appUsers(a)}
	}
	if w.policy {
		settings["POLICY_FILE"] = peers.WriteFile(a, "policy.yaml", program.policy(a))
	}
	gateway := peers.StartGateway(a, settings)
	a.dial = func(user string) peers.Dial { return gateway.Dial(user, peers.Password(user)) }
	program.run(a)
	if w.policy {
		a.wantOnlyOthersDenied(gateway)
	}
}

// The hashes are the cheapest, because each of hundreds of gateways checks them.
var appUsers = peers.Once(func(t testing.TB) string {
	path := peers.WriteFile(t, "users", "")
	for _, user := range []string{"alice", "bob"} {
		if result := peers.Run(t, nil, peers.Password(user), "user", "add", "--cost", "4", "--file", path, user); result.ExitCode != 0 {
			t.Fatal(result.Stderr)
		}
	}
	return path
})

// app is one run of an application. Its methods fail the test where a client reports an error.
type app struct {
	*testing.T
	broker *peers.Broker
	client peers.Client
	id     string // begins each of the run's names, since all runs share the broker
	dial   func(user string) peers.Dial
}

// wantOnlyOthersDenied shows that the policy refused the application nothing, and that it was in force.
func (a *app) wantOnlyOthersDenied(gateway *peers.Gateway) {
	a.Helper()
	for _, user := range []string{"alice", "bob"} {
		_, err := peers.GoAMQP.MustConnect(a, a.dial(user)).Listen(a.queue("payroll"))
		if failure := peers.AsFailure(a, err); failure.Condition != "amqp:unauthorized-access" {
			a.Errorf("on somebody else's queue, %s got %v", user, failure)
		}
	}
	gateway.WaitLog(a, "denied", "user", "bob")
	for _, denial := range gateway.Logs("denied") {
		if !strings.Contains(denial["node"], a.name("payroll")) {
			a.Errorf("the policy refused the application something: %v", denial)
		}
	}
}

func (a *app) name(name string) string { return a.id + "-" + name }

// queue returns the address of one of the run's queues.
func (a *app) queue(name string) string { return a.broker.QueueAddress(a.name(name)) }

// topic returns the address of one of the run's topics, as the client's users write it.
func (a *app) topic(name string) string {
	if a.client.Name == peers.JMS.Name && a.broker.Is(peers.ActiveMQ) {
		return a.name(name) // The library adds the prefix that the broker announces.
	}
	return a.broker.TopicAddress(a.name(name))
}

// declareQueue has the broker's operator make a queue, and returns its address.
func (a *app) declareQueue(name string) string {
	a.broker.DeclareQueue(a, a.name(name))
	return a.queue(name)
}

func (a *app) connect(user string) *peers.Conn {
	a.Helper()
	return a.client.MustConnect(a, a.dial(user))
}

func (a *app) must(err error) {
	a.Helper()
	if err != nil {
		a.Fatal(err)
	}
}

func (a *app) listen(conn *peers.Conn, address string) string {
	a.Helper()
	address, err := conn.Listen(address)
	a.must(err)
	return address
}

func (a *app) send(conn *peers.Conn, queue string, bodies ...string) {
	a.Helper()
	for _, body := range bodies {
		a.must(conn.Send(queue, peers.Message{Body: body}))
	}
}

func (a *app) publish(conn *peers.Conn, topic string, bodies ...string) {
	a.Helper()
	for _, body := range bodies {
		a.must(conn.Publish(topic, peers.Message{Body: body}))
	}
}

func (a *app) receive(conn *peers.Conn, address string) peers.Message {
	a.Helper()
	message, err := conn.Receive(address)
	a.must(err)
	return message
}

// bodies receives so many messages.
func (a *app) bodies(conn *peers.Conn, address string, count int) []string {
	a.Helper()
	var bodies []string
	for range count {
		bodies = append(bodies, a.receive(conn, address).Body)
	}
	return bodies
}

// wantNext receives exactly these messages, in this order.
func (a *app) wantNext(conn *peers.Conn, address string, want ...string) {
	a.Helper()
	if got := a.bodies(conn, address, len(want)); !slices.Equal(got, want) {
		a.Fatalf("from %s came %q, want %q", address, got, want)
	}
}

// wantInAnyOrder compares bodies with a sorted list.
func (a *app) wantInAnyOrder(got []string, want ...string) {
	a.Helper()
	if !slices.Equal(slices.Sorted(slices.Values(got)), want) {
		a.Fatalf("received %q, want %q in any order", got, want)
	}
}

func (a *app) waitDepth(queue string, want int) {
	a.Helper()
	a.broker.WaitDepth(a, a.name(queue), want)
}

// waitSubscriptions waits until the topic has so many subscriptions, and returns them.
func (a *app) waitSubscriptions(topic string, want int) (names []string) {
	a.Helper()
	peers.Wait(a, "the subscriptions to "+topic, func() bool {
		names = a.broker.Subscriptions(a, a.name(topic))
		return len(names) == want
	})
	return names
}
