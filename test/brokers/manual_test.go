package brokers

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// The tests in this file hold docs/brokers.md, and the policies that it links to, to what runs.

// inManual gives each broker's row in the table, the page with its policy, and the text that leads to that.
var inManual = map[*peers.Product]struct{ row, page, lead string }{
	peers.RabbitMQ3:      {"RabbitMQ 3", "docs/brokers.md", "## RabbitMQ 3"},
	peers.RabbitMQ4:      {"RabbitMQ 4", rabbitMQGuide, "as `policy.yaml`"},
	peers.RabbitMQNewest: {"RabbitMQ, the newest in Debian", rabbitMQGuide, "as `policy.yaml`"},
	peers.Artemis:        {"Artemis", artemisGuide, "For Artemis,"},
	peers.ActiveMQ:       {"ActiveMQ Classic", artemisGuide, "For ActiveMQ Classic,"},
	peers.BrokerJ:        {"Qpid Broker-J", "docs/brokers.md", "## Qpid Broker-J"},
}

// findIn returns the first group of an expression's first match in one of the repository's files.
func findIn(t testing.TB, file, expression string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(peers.Root(t), file))
	if err != nil {
		t.Fatal(err)
	}
	match := regexp.MustCompile(expression).FindSubmatch(text)
	if match == nil {
		t.Fatalf("nothing in %s matches %s", file, expression)
	}
	return string(match[1])
}

func wantVersionInManual(t testing.TB, row, version string) {
	t.Helper()
	listed := findIn(t, "docs/brokers.md", `(?m)^\| `+row+` \| (.*?) \|`)
	// Versions of equal length sort as text.
	if least, open := strings.CutSuffix(listed, " or later"); !strings.HasPrefix(version+".", least+".") && (!open || version < least) {
		t.Errorf("the manual lists %s as %s, and the tests run %s", row, listed, version)
	}
}

func TestManualListsTheVersionsOfClients(t *testing.T) {
	t.Parallel()
	const pom, version = "test/peers/java/java-clients/pom.xml", `\D+([\d.]+)`
	for row, pin := range map[string]struct{ file, name string }{
		"go-amqp":                  {"go.mod", "Azure/go-amqp"},
		"rhea":                     {"test/peers/drivers/package.json", `"rhea"`},
		"Qpid JMS":                 {pom, ">qpid-jms-client<"},
		"Qpid ProtonJ2":            {pom, ">protonj2-client<"},
		"RabbitMQ's Go client":     {"test/peers/rabbitgo/go.mod", "rabbitmq-amqp-go-client"},
		"RabbitMQ's Java client":   {pom, ">amqp-client<"},
		"RabbitMQ's Python client": {"test/peers/drivers/requirements.txt", "rabbitmq-amqp-python-client"},
	} {
		wantVersionInManual(t, row, findIn(t, pin.file, pin.name+version))
	}
	t.Run("proton", func(t *testing.T) { // It comes with the system, so no file pins it.
		installed, err := exec.Command("/usr/bin/python3", "-c", "import proton; print(*proton.VERSION, sep='.', end='')").Output()
		if err != nil {
			peers.Missing(t, "python3-qpid-proton")
		}
		wantVersionInManual(t, "Qpid Proton for Python", string(installed))
	})
}

func TestManualsExamples(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		wantVersionInManual(t, inManual[broker.Product].row, broker.Version)
		policy := findIn(t, inManual[broker.Product].page, "(?s)"+inManual[broker.Product].lead+".*?```yaml\n(.*?)```")
		client, run := peers.JMS, shopWithDurableSubscription
		if broker.Is(peers.RabbitMQ3) {
			client, run = peers.GoAMQP, shopWithSubscription
		} else if broker.Is(rabbitMQ4s...) {
			client, run = peers.RabbitGo, shopThatDeclares
		}
		application{policy: func(*app) string { return policy }, run: run}.
			runOn(way{gateway: true, service: true, policy: true}, &app{T: t, broker: broker, client: client, id: "shop"})
	})
}

// trade has alice send an order and publish news, and bob get both.
func trade(a *app, alice, bob *peers.Conn, newsTarget, newsSource string) {
	a.send(alice, a.queue("orders"), "order")
	a.publish(alice, newsTarget, "news")
	a.wantNext(bob, a.queue("orders"), "order")
	a.wantNext(bob, newsSource, "news")
}

func shopThatDeclares(a *app) {
	alice, bob := a.connect("alice"), a.connect("bob")
	a.declare(alice, peers.Node{Name: a.name("orders")})
	a.must(alice.DeclareExchange(peers.Node{Name: a.name("news"), Type: "topic"}))
	queue := a.declare(bob, peers.Node{Exclusive: true})
	a.must(bob.Bind(peers.Binding{Exchange: a.name("news"), Queue: queue, Key: "eu.*"}))
	trade(a, alice, bob, a.topic("news")+"/eu.prices", a.broker.QueueAddress(queue))
}

func shopWithSubscription(a *app) {
	a.declareQueue("orders")
	news, bob := declareNews(a), a.connect("bob")
	a.listen(bob, news)
	trade(a, a.connect("alice"), bob, news, news)
}

func shopWithDurableSubscription(a *app) {
	a.declareQueue("orders")
	news := declareNews(a)
	bob := subscriber(a, durableAudit)
	trade(a, a.connect("alice"), bob, news, news)
	a.must(bob.StopListening(news))
	a.must(bob.Unsubscribe("audit"))
	a.waitSubscriptions("news", 0)
}
