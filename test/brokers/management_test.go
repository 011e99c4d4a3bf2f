package brokers

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func newApp(t *testing.T, broker *peers.Broker, client peers.Client) *app {
	return &app{T: t, broker: broker, client: client, id: "app" + strings.ToLower(rand.Text()[:12]), dial: broker.Dial}
}

// guard puts a gateway with a service account before the broker. In the policy, @ begins one of the run's names.
func (a *app) guard(policy string) (_ *peers.Gateway, reload func(policy string)) {
	expand := strings.NewReplacer("@", a.name("")).Replace
	file := peers.WriteFile(a, "policy.yaml", expand(policy))
	gateway := peers.StartGateway(a, peers.Settings{"UPSTREAM": a.broker.ServiceURL(), "USERS_FILE": appUsers(a), "POLICY_FILE": file})
	a.dial = func(user string) peers.Dial { return gateway.Dial(user, peers.Password(user)) }
	return gateway, func(policy string) {
		a.must(os.WriteFile(file, []byte(expand(policy)), 0o600))
		gateway.Signal(a, syscall.SIGHUP)
	}
}

func (a *app) wantRefused(err error, words string) {
	a.Helper()
	if failure := peers.AsFailure(a, err); !strings.Contains(failure.Description, words) {
		a.Errorf("got %v, want the words %q", failure, words)
	}
}

func (a *app) declareExchange(conn *peers.Conn, name string) error {
	return conn.DeclareExchange(peers.Node{Name: a.name(name), Type: "fanout"})
}

// Each attack runs directly, where it must do its harm, and then through the gateway.
func TestDeniedQueueIsSafeFromManagement(t *testing.T) {
	t.Parallel()
	attacks := map[string]struct {
		try    func(*app, *peers.Conn) error
		harmed func(*app) bool
	}{
		"delete": {
			func(a *app, conn *peers.Conn) error { return conn.DeleteQueue(a.name("payroll")) },
			func(a *app) bool { return !a.broker.HasQueue(a, a.name("payroll")) },
		},
		"purge": {
			func(a *app, conn *peers.Conn) error { return conn.PurgeQueue(a.name("payroll")) },
			func(a *app) bool { return a.broker.Depth(a, a.name("payroll")) == 0 },
		},
		"bind": {
			func(a *app, conn *peers.Conn) error {
				return conn.Bind(peers.Binding{Exchange: a.name("news"), Queue: a.name("payroll"), Key: "k"})
			},
			func(a *app) bool { return len(a.broker.Subscriptions(a, a.name("news"))) > 0 },
		},
		"dead-letter": {
			func(a *app, conn *peers.Conn) error {
				_, err := conn.DeclareQueue(peers.Node{Name: a.name("trojan"), DeadLetterExchange: a.name("payroll")})
				return err
			},
			func(a *app) bool { return a.broker.HasQueue(a, a.name("trojan")) },
		},
	}
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		peers.EachClient(t, func(t *testing.T, client peers.Client) {
			prepared := func() *app {
				a := newApp(t, broker, client)
				declareNews(a)
				broker.DeclareTopic(t, a.name("payroll"))
				a.send(peers.GoAMQP.MustConnect(t, broker.Dial("bob")), a.declareQueue("payroll"), "salaries")
				a.waitDepth("payroll", 1)
				return a
			}
			guarded := prepared()
			gateway, _ := guarded.guard(`rules: [{send: "*", receive: "*", configure: "*", deny_send: ["@payroll", /exchanges/@payroll], deny_receive: "@payroll"}]`)
			for name, attack := range attacks {
				control := prepared()
				control.must(attack.try(control, control.connect("alice")))
				peers.Wait(t, "the harm of "+name, func() bool { return attack.harmed(control) })

				// This client's PurgeQueue panics on any error, the broker's own refusal too.
				if name == "purge" && client.Name == peers.RabbitGo.Name {
					continue
				}
				conn, logged := guarded.connect("alice"), len(gateway.Logs("denied"))
				guarded.wantRefused(attack.try(guarded, conn), "the policy denies")
				if attack.harmed(guarded) {
					t.Errorf("%s went through", name)
				}
				gateway.WaitUntil(t, "the line for "+name, func() bool { return len(gateway.Logs("denied", "kind", "management", "user", "alice")) == logged+1 })
				conn.RoundTrip(guarded.declareQueue(name), "the connection still works")
				if client.Name == peers.RabbitJava.Name { // It alone attaches to /management again.
					guarded.must(guarded.declareExchange(conn, "more"))
				} else {
					guarded.wantRefused(guarded.declareExchange(conn, "more"), "the policy denies")
				}
			}
		}, peers.RabbitClients...)
	}, rabbitMQ4s...)
}

func TestExclusiveQueueBelongsToItsConnection(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		a := newApp(t, broker, peers.RabbitGo)
		declareNews(a)
		gateway, reload := a.guard(`rules: [{allow: dynamic, receive: /exchanges/@news}]`)
		owner := a.connect("alice")
		queue := a.declare(owner, peers.Node{Exclusive: true})
		a.must(owner.Bind(peers.Binding{Exchange: a.name("news"), Queue: queue}))
		owner.RoundTrip(broker.QueueAddress(queue), "mine")
		a.wantRefused(a.connect("alice").Send(broker.QueueAddress(queue), peers.Message{}), "no rule of the policy allows sending")

		// To declare a queue that exists gains nothing.
		existing, claimant := "client.gen-"+a.id, a.connect("alice")
		broker.DeclareQueue(t, existing)
		if _, err := claimant.DeclareQueue(peers.Node{Name: existing, Exclusive: true}); err == nil {
			t.Error("the broker let an existing queue become exclusive")
		}
		a.wantRefused(claimant.DeleteQueue(existing), "no rule of the policy allows configuring")
		if !broker.HasQueue(t, existing) {
			t.Error("the existing queue is gone")
		}

		// Only the binding is forbidden now, and it goes with the connection.
		a.waitSubscriptions("news", 1)
		reload(`rules: [{allow: dynamic}]`)
		gateway.WaitLine(t, "left", "no rule of the policy allows receiving")
		a.waitSubscriptions("news", 0)
	}, rabbitMQ4s...)
}

// The broker is asked directly what each spelling names, and the gateway must protect just that queue.
func TestManagementPathsAreReadAsTheBrokerReadsThem(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		a := newApp(t, broker, peers.GoAMQP)
		for i, c := range []struct {
			path, queue string
			usual       bool
		}{
			{"/queues/@q", "@q", true}, {"/queues/@%71", "@q", true}, {"/queues/@a+b", "@a+b", true}, {"/queues/@a%20b", "@a b", true},
			{"/queues/@%2571", "@%71", true}, {"/queues/@%25%37%31", "@%71", true}, {"/queues/@a%2fb", "@a/b", true},
			{"/queues/@%C3%A9", "@é", true}, {"/queues/@a;b=c:d", "@a;b=c:d", true},
			{"/queues/other/../@q", "@q", false}, {"/%71ueues/@q", "@q", false}, {"//host/queues/@q", "@q", false},
			{"/queues/@q?a=b", "@q", false}, {"/queues/@q#a", "@q", false},
		} {
			expand := strings.NewReplacer("@", a.name(fmt.Sprint(i, "-"))).Replace
			path, queue := expand(c.path), expand(c.queue)
			pattern := fmt.Sprintf("%q", strings.ReplaceAll(queue, "/", "%2F"))
			gateway, _ := a.guard(`rules: [{users: alice, configure: ` + pattern + `}, {users: bob, configure: "*", deny_configure: ` + pattern + `}]`)
			for _, way := range []struct {
				gateway *peers.Gateway
				user    string
				deletes bool
			}{{nil, "alice", true}, {gateway, "alice", c.usual}, {gateway, "bob", false}} {
				broker.DeclareQueue(t, queue)
				err := requestOnce(t, a.enter(way.gateway, way.user), "DELETE", path, nil)
				if (err == nil) != way.deletes || broker.HasQueue(t, queue) == way.deletes {
					t.Errorf("%s as %s, directly %t: got %v, want deleted %t", path, way.user, way.gateway == nil, err, way.deletes)
				}
			}
			gateway.Stop()
		}
	}, rabbitMQ4s...)
}

func TestDeadLettersReachOnlyWhatTheClientMaySendTo(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		a := newApp(t, broker, peers.GoAMQP)
		a.declareQueue("payroll")
		a.declareQueue("failed")
		gateway, _ := a.guard(`rules: [{configure: "@work*", receive: "@work*", send: ["@work*", "@failed"]}]`)
		deadLetter := func(through *peers.Gateway, from, to string) error {
			err := requestOnce(t, a.enter(through, "alice"), "PUT", a.queue(from), amqp.Map(amqp.Text("arguments"), amqp.Map(
				amqp.Text("x-message-ttl"), amqp.Int(0), amqp.Text("x-dead-letter-exchange"), amqp.Text(""),
				amqp.Text("x-dead-letter-routing-key"), amqp.Text(a.name(to)))))
			if err == nil {
				a.send(a.connect("alice"), a.queue(from), "expired")
			}
			return err
		}
		if err := deadLetter(gateway, "work1", "payroll"); err == nil || broker.HasQueue(t, a.name("work1")) {
			t.Errorf("dead letters were aimed at payroll: %v", err)
		}
		a.must(deadLetter(gateway, "work2", "failed"))
		a.waitDepth("failed", 1)
		a.must(deadLetter(nil, "work3", "payroll"))
		a.waitDepth("payroll", 1)

		if err := requestOnce(t, a.enter(gateway, "alice"), "PUT", "/auth/tokens", amqp.Binary([]byte("token"))); err == nil || !strings.Contains(err.Error(), "gateway's account") {
			t.Errorf("a token behind a service account: %v", err)
		}
	}, rabbitMQ4s...)
}

func TestUnsubscribeReachesNobodyElses(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		a := newApp(t, broker, peers.JMS)
		news := declareNews(a)
		subscriber(a, durableAudit).Close()
		worker := a.connect("bob")
		shares := slices.Contains(sharingBrokers, broker.Product)
		if shares {
			a.must(worker.ListenTo(news, sharedWorkers(a, true)))
		}
		worker.Close()
		before := len(broker.Subscriptions(t, a.name("news")))
		alice := func(container string) peers.Dial {
			dial := a.dial("alice")
			dial.ContainerID = container
			return dial
		}
		topic := fmt.Sprintf("%q", broker.TopicAddress(a.name("news")))

		// With no word on container ids she can take bob's, and it gets her nothing.
		a.guard(`rules: [{receive: [` + topic + `, "@${user}.*"]}]`)
		impostor := a.client.MustConnect(t, alice(a.name("bob")))
		a.wantRefused(impostor.Unsubscribe("audit"), "rule")
		if impostor.Close(); shares {
			a.wantRefused(a.connect("alice").Unsubscribe(a.name("workers")), "policy")
		}

		gateway, _ := a.guard(`rules: [{containers: "@${user}", receive: [` + topic + `, "@${user}.*"]}]`)
		a.wantRefused(peers.GoAMQP.Refusal(t, alice(a.name("bob"))), "container id")
		err := a.client.MustConnect(t, alice(a.name("alice"))).Unsubscribe("audit")
		if denied := gateway.Logs("denied"); err == nil || len(denied) > 0 {
			t.Errorf("the broker should find no subscription of hers: got %v, and the log has %v", err, denied)
		}

		// Artemis answers with the subscription's queue, and the others with its topic.
		gateway, _ = a.guard(`rules: [{containers: "@${user}", receive: other}]`)
		a.wantRefused(connectWithClientID(a).Unsubscribe("audit"), "no rule of the policy allows receiving")
		gateway.WaitLog(t, "denied", "user", "bob")
		gateway.Stop()
		a.waitSubscriptions("news", before)

		a.dial = broker.Dial
		a.must(a.client.MustConnect(t, alice(a.name("bob"))).Unsubscribe("audit"))
		a.waitSubscriptions("news", before-1)
	}, jmsBrokers...)
}

// The detach would delete the subscription before the broker has said what its topic is.
func TestUnsubscribeThatDoesNotWait(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		a := newApp(t, broker, peers.JMS)
		declareNews(a)
		subscriber(a, durableAudit).Close()
		unsubscribe := func(conn *wire.Conn) *wire.Conn {
			conn.Send(wire.Begin()).ExpectFrame(amqp.CodeBegin)
			attach := amqp.Attach{Name: "audit", Role: amqp.Receiver, Target: amqp.Target{}.Encode()}
			return conn.Send(wire.Frame(attach.Encode()), wire.Frame(amqp.Detach{Closed: true}.Encode()))
		}
		gateway, _ := a.guard(`rules: [{containers: "@${user}", receive: other}]`)
		unsubscribe(a.enter(gateway, "bob")).ExpectClose(amqp.UnauthorizedAccess, "must wait for the broker's attach")
		gateway.Stop()
		a.waitSubscriptions("news", 1)

		unsubscribe(a.enter(nil, "bob"))
		a.waitSubscriptions("news", 0)
	}, peers.ActiveMQ, peers.BrokerJ)
}

// requestOnce makes a request that RabbitMQ's own clients would not. It returns the error with which
// the gateway closes the link, and wants any response to have a status of 2xx.
func requestOnce(t *testing.T, conn *wire.Conn, method, path string, body amqp.Value) error {
	t.Helper()
	node, me := amqp.Text("/management"), amqp.Text("me")
	requests := amqp.Attach{
		Name: "pair", SndSettleMode: amqp.Some[uint8](1), InitialDeliveryCount: amqp.Some[uint32](0),
		Source: amqp.Source{Address: me}.Encode(), Target: amqp.Target{Address: node}.Encode(), Properties: amqp.Map(amqp.Symbol("paired"), amqp.Bool(true)),
	}
	responses := requests
	responses.Handle, responses.Role = 1, amqp.Receiver
	responses.Source, responses.Target = amqp.Source{Address: node}.Encode(), amqp.Target{Address: me}.Encode()
	zero, one := amqp.Some[uint32](0), amqp.Some[uint32](1)
	credit := amqp.Flow{IncomingWindow: 100, OutgoingWindow: 100, Handle: one, DeliveryCount: zero, LinkCredit: one}
	transfer := amqp.Transfer{DeliveryID: zero, DeliveryTag: []byte{0}, MessageFormat: zero, Settled: true}
	request := amqp.Message{
		Properties: amqp.Properties{MessageID: amqp.Text("1"), To: amqp.Text(path), Subject: amqp.Text(method), ReplyTo: amqp.Text("$me")},
		Body:       []amqp.Value{amqp.Described(amqp.CodeValue, body)},
	}
	conn.Send(wire.Begin(), wire.Frame(requests.Encode()), wire.Frame(responses.Encode()), wire.Frame(credit.Encode()),
		amqp.AppendFrame(nil, amqp.FrameAMQP, 0, transfer.Encode(), request.Encode()))
	defer conn.Close()
	for {
		frame, err := amqp.ReadFrame(conn, amqp.FrameAMQP, 1<<20)
		if err != nil {
			t.Fatal(err)
		}
		switch code, performative, payload, _ := amqp.CutPerformative(frame.Body()); code {
		case amqp.CodeDetach:
			detach, _ := amqp.DecodeDetach(performative)
			return errors.New(detach.Error.Description)
		case amqp.CodeTransfer:
			response, _ := amqp.DecodeMessage(payload)
			if status, _ := response.Properties.Subject.Text(); !strings.HasPrefix(status, "2") {
				t.Fatalf("%s %s: the broker answered %q", method, path, payload)
			}
			return nil
		case amqp.CodeEnd, amqp.CodeClose:
			t.Fatalf("%s %s: got %q", method, path, performative)
		}
	}
}

// enter opens a connection over the wire, to the gateway or, if that is nil, to the broker.
// Its container id is the run's name for the user.
func (a *app) enter(gateway *peers.Gateway, user string) (conn *wire.Conn) {
	if gateway == nil {
		conn = wire.Dial(a, a.broker.Address)
	} else {
		conn = wire.DialTLS(a, gateway)
	}
	conn.Try(wire.Plain(user, peers.Password(user), ""), saslframe.OK)
	conn.Send(wire.AMQP, wire.Frame(amqp.Open{ContainerID: a.name(user)}.Encode())).ExpectOpen()
	return conn
}
