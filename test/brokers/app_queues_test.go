package brokers

import (
	"fmt"
	"slices"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// aliceToBob is the policy of an application that only sends to one address and receives from another.
func aliceToBob(send, receive string) string {
	return fmt.Sprintf(`
rules:
  - users: [alice]
    send: [%q]
  - users: [bob]
    receive: [%q]
`, send, receive)
}

func TestWorkQueue(t *testing.T) {
	t.Parallel()
	application{
		policy: func(a *app) string { return aliceToBob(a.queue("tasks"), a.queue("tasks")) },
		run: func(a *app) {
			a.declareQueue("tasks")
			shareTasks(a, a.connect("alice"))
		},
	}.test(t, peers.Products, slices.Concat(peers.Clients, qpidClients)...)
}

// shareTasks has one worker do half of the tasks and leave, and another do the rest.
func shareTasks(a *app, producer *peers.Conn) {
	for _, body := range []string{"1", "2", "3", "4"} {
		task := peers.Message{Body: body, Properties: map[string]string{"kind": "resize"}}
		if a.client.Name != peers.JMS.Name {
			task.UserID = "alice" // Behind a service account, RabbitMQ takes this only from an impersonator.
		}
		a.must(producer.Send(a.queue("tasks"), task))
	}
	a.waitDepth("tasks", 4)
	var done []string
	for _, left := range []int{2, 0} {
		worker := a.connect("bob")
		for range 2 {
			task := a.receive(worker, a.queue("tasks"))
			if task.Properties["kind"] != "resize" {
				a.Errorf("a task arrived as %+v", task)
			}
			done = append(done, task.Body)
		}
		a.waitDepth("tasks", left)
		worker.Close()
	}
	a.wantInAnyOrder(done, "1", "2", "3", "4")
}

func TestSelectorsAndBrowsing(t *testing.T) {
	t.Parallel()
	application{
		policy: func(a *app) string { return aliceToBob(a.queue("orders"), a.queue("orders")) },
		run: func(a *app) {
			orders, producer := a.declareQueue("orders"), a.connect("alice")
			for i, region := range []string{"north", "south", "north", "south"} {
				a.must(producer.Send(orders, peers.Message{Body: fmt.Sprint(region, i), Properties: map[string]string{"region": region}}))
			}
			a.waitDepth("orders", 4)
			consumer := a.connect("bob")
			read := func(source peers.Source, left int, want ...string) {
				a.must(consumer.ListenTo(orders, source))
				a.wantNext(consumer, orders, want...)
				a.must(consumer.StopListening(orders))
				a.waitDepth("orders", left)
			}
			read(peers.Source{Browse: true}, 4, "north0", "south1", "north2", "south3")
			read(peers.Source{Selector: "region = 'south'"}, 2, "south1", "south3")
			read(peers.Source{}, 0, "north0", "north2")
		},
	}.test(t, jmsBrokers, qpidClients...)
}

func TestTransactions(t *testing.T) {
	t.Parallel()
	application{
		policy: func(a *app) string {
			return fmt.Sprintf(`
rules:
  - users: [alice]
    send: [%[1]q]
    allow: [transactions]
  - users: [bob]
    receive: [%[1]q]
    send: [%[2]q]
    allow: [transactions]
`, a.queue("orders"), a.queue("invoices"))
		},
		run: func(a *app) {
			orders, invoices := a.declareQueue("orders"), a.declareQueue("invoices")
			shop := a.connect("alice")
			a.must(shop.Transact())
			a.send(shop, orders, "withdrawn", "withdrawn too")
			a.must(shop.Rollback())
			a.send(shop, orders, "order")
			a.must(shop.Commit())
			a.waitDepth("orders", 1)

			// The order leaves its queue only together with the invoice's arrival.
			clerk := a.connect("bob")
			a.must(clerk.Transact())
			a.wantNext(clerk, orders, "order")
			a.send(clerk, invoices, "draft")
			a.must(clerk.Rollback())
			clerk.Close()
			clerk = a.connect("bob")
			a.must(clerk.Transact())
			a.wantNext(clerk, orders, "order")
			a.send(clerk, invoices, "invoice")
			a.must(clerk.Commit())
			a.waitDepth("orders", 0)
			a.waitDepth("invoices", 1)
			a.wantNext(peers.GoAMQP.MustConnect(a, a.broker.Dial("alice")), invoices, "invoice")
		},
	}.test(t, jmsBrokers, qpidClients...)
}

// The operator declares the stream here. TestRabbitClientsStream has the client do it.
func TestStream(t *testing.T) {
	t.Parallel()
	application{
		policy: func(a *app) string { return aliceToBob(a.queue("events"), a.queue("events")) },
		run: func(a *app) {
			a.broker.RabbitMQ.DeclareQueueOfType(a, a.name("events"), "stream")
			replayEvents(a, a.connect("alice"))
		},
	}.test(t, rabbitMQ4s, peers.ProtonJ2)
}

// replayEvents reads one stream twice, from different offsets.
func replayEvents(a *app, producer *peers.Conn) {
	events := []string{"created", "paid", "shipped"}
	a.send(producer, a.queue("events"), events...)
	for _, offset := range []int64{0, 1} {
		reader := a.connect("bob")
		a.must(reader.ListenTo(a.queue("events"), peers.Source{Offset: &offset}))
		a.wantNext(reader, a.queue("events"), events[offset:]...)
	}
}
