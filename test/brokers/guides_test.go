package brokers

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/reader"
)

const (
	rabbitMQGuide = "docs/guides/rabbitmq.md"
	artemisGuide  = "docs/guides/artemis.md"
	clientsGuide  = "docs/guides/clients.md"

	alicesPassword = "alices-password"
)

// beside returns the options of a reader who has this broker, and has chosen passwords.
func beside(t *testing.T, broker *peers.Broker) reader.Options {
	peers.Need(t, "openssl")
	return reader.Options{
		Replace:  map[string]string{"localhost:5672": broker.Address, "gateway:secret": "service:" + peers.Password("service")},
		Input:    map[string]string{"guest": "guest", "alice": alicesPassword, "bob": "bobs-password"},
		Fails:    []string{"--user alice --receive", "--send payroll"},
		Programs: map[string]string{},
	}
}

// followBrokersGuide leaves the gateway running with accounts and a policy.
func followBrokersGuide(t *testing.T, broker *peers.Broker, options reader.Options) *reader.Reader {
	if broker.Family == peers.FamilyRabbitMQ {
		delete(options.Replace, "gateway:secret") // The guide makes that account.
		options.Programs["rabbitmqctl"] = broker.RabbitMQ.Ctl(t)
		r := reader.Open(t, rabbitMQGuide, options)
		r.Through("policy_file")
		r.Gateway().WaitLog(t, "reloaded")
		r.Finish()
		return r
	}
	// The policy that is taken here is saved in the other broker's test.
	othersPolicy := "queue://shop-orders"
	if broker.Is(peers.ActiveMQ) {
		othersPolicy, options.Replace["dialect: artemis"] = "shop-bob.audit", "dialect: activemq"
	}
	r := reader.Open(t, artemisGuide, options)
	r.Take(othersPolicy)
	r.Finish()
	return r
}

// followClientsGuide goes on from the broker's guide, until each program has had its message back.
func followClientsGuide(t *testing.T, broker *peers.Broker) *reader.Reader {
	tools, options, queue := peers.NeedToolchains(t), beside(t, broker), peers.Queue()
	maps.Copy(options.Programs, tools.Programs)
	options.Env = tools.Env
	options.Replace["[hello]"], options.Replace["QUEUE=/queues/hello"] = "["+queue+"]", "QUEUE="+broker.QueueAddress(queue)
	options.Replace[`"name":"hello"`] = `"name":"` + queue + `"`
	r := followBrokersGuide(t, broker, options)
	if err := os.Symlink(tools.Jars, filepath.Join(r.Dir, "lib")); err != nil {
		t.Fatal(err)
	}
	r.Turn(clientsGuide)
	awaitReload(t, r, func() { r.Through("[hello]") })
	if create := r.Take("import_definitions"); broker.Family == peers.FamilyRabbitMQ {
		r.Type(create)
		peers.Wait(t, "the import, which runs in the background", func() bool { return broker.HasQueue(t, queue) })
	}
	r.Finish()
	broker.WaitDepth(t, queue, 0)
	return r
}

// awaitReload makes a change, and waits as the reader would for the gateway to notice it.
func awaitReload(t *testing.T, r *reader.Reader, change func()) {
	t.Helper()
	gateway := r.Gateway()
	before := len(gateway.Logs("reloaded"))
	change()
	gateway.WaitUntil(t, "a reload", func() bool { return len(gateway.Logs("reloaded")) > before })
}

func TestGuidesToTheFirstMessage(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		if broker.Is(peers.RabbitMQ3) {
			followBrokersGuide(t, broker, beside(t, broker))
			return
		}
		r := followClientsGuide(t, broker)
		if broker.Is(peers.Artemis) {
			provokeSymptoms(t, r, broker)
		}
	}, peers.RabbitMQ3, peers.RabbitMQNewest, peers.Artemis, peers.ActiveMQ)
}

func TestREADME(t *testing.T) {
	t.Parallel()
	options := beside(t, peers.RabbitMQ3.Shared(t))
	options.Exempt = map[string]string{
		"go run ./cmd/amqp-gw demo": "it runs until Ctrl-C, and the next block runs the same demo once",
		"test/run":                  "it runs this test",
	}
	r := reader.Open(t, "README.md", options)
	r.Finish()
	r.Gateway().WaitLog(t, "admitted", "user", "guest")
}

func TestRolloutGuide(t *testing.T) {
	t.Parallel()
	broker := peers.RabbitMQNewest.Shared(t)
	for _, queue := range []string{"orders.new", "orders.paid", "orders.secret", "replies.alice", "replies.bob"} {
		broker.DeclareQueue(t, queue)
	}
	r := reader.Open(t, "docs/guides/rollout.md", reader.Options{})
	r.Type(`openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
		-addext subjectAltName=DNS:localhost -keyout key.pem -out cert.pem`)
	r.Type(`printf '%s\n' 'tls_cert: cert.pem' 'tls_key: key.pem' 'upstream: ` + broker.URL + `' >amqp-gw.yaml`)
	r.Type("amqp-gw serve --config amqp-gw.yaml")
	gateway, a := r.Gateway(), &app{T: t, client: peers.GoAMQP}
	a.dial = func(user string) peers.Dial { return r.Dial("cert.pem", user, peers.Password(user)) }

	early := a.connect("alice")
	awaitReload(t, r, func() { r.Through("policy_mode: audit") })
	if list := r.Type(r.Take("connections list")); !reader.Matches("...\n...not watched\n...", list) {
		t.Errorf("the early connection must show as not watched:\n%s", list)
	}
	early.Close()
	gateway.WaitLog(t, "left")
	var conn *peers.Conn
	for _, user := range []string{"alice", "bob"} {
		conn = a.connect(user)
		a.send(conn, "/queues/orders.new", "order")
		a.send(conn, "/queues/orders.paid", "order")
		a.listen(conn, "/queues/replies."+user)
		gateway.WaitLog(t, "attached", "node", "/queues/replies."+user)
	}
	a.must(os.WriteFile(filepath.Join(r.Dir, "gateway.log"), []byte(gateway.Output()), 0o600))

	awaitReload(t, r, func() { r.Through("policy_file") })
	stray := a.connect("alice")
	a.send(stray, "/queues/orders.secret", "passes")
	gateway.WaitLog(t, "would deny", "node", "/queues/orders.secret")
	stray.Close()

	const preview, warning = "amqp-gw policy preview ./policy.yaml --config amqp-gw.yaml || true", "is the gateway's policy already"
	if got := r.Type(preview); strings.Contains(got, warning) {
		t.Errorf("the preview of an audited file:\n%s", got)
	}
	awaitReload(t, r, r.Finish)
	if got := r.Type(preview); !strings.Contains(got, warning) {
		t.Errorf("the preview of the enforced file:\n%s", got)
	}
	a.send(conn, "/queues/orders.new", "still allowed")
	if failure := peers.AsFailure(t, conn.Send("/queues/orders.secret", peers.Message{})); failure.Condition != "amqp:unauthorized-access" {
		t.Errorf("another address gives %v", failure)
	}
}
