package brokers

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// rollout is a gateway whose operator follows docs/guides/rollout.md.
type rollout struct {
	*app
	*peers.Gateway
	settingsFile, policyFile string
}

func startRollout(t *testing.T, broker *peers.Broker, settings string) *rollout {
	r := &rollout{app: &app{T: t, broker: broker, id: "app" + strings.ToLower(rand.Text()[:12])}}
	r.settingsFile, r.policyFile = peers.WriteFile(t, "amqp-gw.yaml", "log_links: on\n"+settings), peers.WriteFile(t, "policy.yaml", "")
	r.Gateway = peers.StartGateway(t, peers.Settings{
		"CONFIG": r.settingsFile, "UPSTREAM": broker.ServiceURL(), "USERS_FILE": appUsers(t), "ADMIN": "127.0.0.1:0",
	})
	r.dial = func(user string) peers.Dial { return r.Dial(user, peers.Password(user)) }
	return r
}

// reloadWith replaces the settings, and waits until they are in force.
func (r *rollout) reloadWith(settings string) {
	r.Helper()
	// The new limit tells this reload from one that noticed an earlier change late.
	before := len(r.Logs("reloaded"))
	r.must(os.WriteFile(r.settingsFile+".new", fmt.Appendf(nil, "max_connections: %d\n%s", 900+before, settings), 0o600))
	r.must(os.Rename(r.settingsFile+".new", r.settingsFile))
	r.WaitUntil(r.T, "the reload", func() bool {
		response, err := http.Get("http://" + r.Admin + "/metrics")
		r.must(err)
		defer response.Body.Close()
		metrics, err := io.ReadAll(response.Body)
		return err == nil && bytes.Contains(metrics, fmt.Appendf(nil, "amqp_gw_max_connections %d\n", 900+before)) && len(r.Logs("reloaded")) > before
	})
}

func (r *rollout) preview(policy string) peers.Result {
	r.must(os.WriteFile(r.policyFile, []byte(policy), 0o600))
	return peers.Run(r.T, nil, "", "policy", "preview", r.policyFile, "--admin", r.Admin)
}

// dialGo connects with go-amqp, for work that goes on beside the test's own goroutine.
func (r *rollout) dialGo(user string, options amqp.ConnOptions) *amqp.Session {
	r.Helper()
	options.TLSConfig, options.SASLType = &tls.Config{RootCAs: r.CA.Pool(), ServerName: "localhost"}, amqp.SASLTypePlain(user, peers.Password(user))
	conn, err := amqp.Dial(r.Context(), r.URL, &options)
	r.must(err)
	r.Cleanup(func() { conn.Close() })
	session, err := conn.NewSession(r.Context(), nil)
	r.must(err)
	return session
}

// stream passes messages of several frames, one after the other, until stop is called.
func (r *rollout) stream(queue string) (passed *atomic.Int64, stop func() error) {
	ctx, cancel := context.WithCancel(r.Context())
	sender, err := r.dialGo("alice", amqp.ConnOptions{MaxFrameSize: 1024}).NewSender(ctx, queue, nil)
	r.must(err)
	receiver, err := r.dialGo("bob", amqp.ConnOptions{}).NewReceiver(ctx, queue, nil)
	r.must(err)
	passed, done := new(atomic.Int64), make(chan error, 1)
	go func() {
		var err error
		for ; err == nil && ctx.Err() == nil; passed.Add(1) {
			var message *amqp.Message
			if err = sender.Send(r.Context(), amqp.NewMessage(make([]byte, 4000)), nil); err == nil {
				message, err = receiver.Receive(r.Context(), nil)
			}
			if err == nil {
				err = receiver.AcceptMessage(r.Context(), message)
			}
		}
		done <- err
	}()
	return passed, func() error { cancel(); return <-done }
}

// applications connects several, and returns what each does in one round of its work.
func (r *rollout) applications() (rounds []func()) {
	orders, events := r.declareQueue("orders"), r.declareQueue("events")
	for _, user := range []string{"alice", "bob"} {
		conn, inbox := peers.Proton.MustConnect(r.T, r.dial(user)), r.declareQueue("inbox."+user)
		rounds = append(rounds, func() { conn.RoundTrip(inbox, "a note") })
	}
	router, reader := peers.Rhea.MustConnect(r.T, r.dial("alice")), peers.ProtonJ2.MustConnect(r.T, r.dial("bob"))
	rounds = append(rounds, func() {
		for _, queue := range []string{orders, events} {
			r.must(router.Send("", peers.Message{To: queue, Body: "routed"}))
			r.wantNext(reader, queue, "routed")
		}
	})

	if r.broker.Family == peers.FamilyRabbitMQ {
		publisher, subscriber := peers.RabbitGo.MustConnect(r.T, r.dial("alice")), peers.RabbitJava.MustConnect(r.T, r.dial("bob"))
		return append(rounds, func() {
			r.must(publisher.DeclareExchange(peers.Node{Name: r.name("news"), Type: "fanout"}))
			own := r.declare(subscriber, peers.Node{Exclusive: true})
			r.must(subscriber.Bind(peers.Binding{Exchange: r.name("news"), Queue: own}))
			r.publish(publisher, r.topic("news"), "extra")
			r.wantNext(subscriber, r.broker.QueueAddress(own), "extra")
		})
	}
	r.broker.DeclareTopic(r.T, r.name("news"))
	dial := r.dial("bob")
	dial.ContainerID = r.name("reader")
	publisher, subscriber := peers.JMS.MustConnect(r.T, r.dial("alice")), peers.JMS.MustConnect(r.T, dial)
	r.must(publisher.Transact())
	return append(rounds, func() {
		r.must(subscriber.ListenTo(r.topic("news"), peers.Source{Topic: true, Durable: true, Subscription: "daily"}))
		r.publish(publisher, r.topic("news"), "extra")
		r.must(publisher.Commit())
		r.wantNext(subscriber, r.topic("news"), "extra")
		r.must(subscriber.StopListening(r.topic("news")))
	})
}

func TestFromNoPolicyToLeastPrivilegeUnnoticed(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		r := startRollout(t, broker, "")
		early, earlyQueue := peers.GoAMQP.MustConnect(t, r.dial("alice")), r.declareQueue("early")
		r.reloadWith("policy_mode: audit\n")
		early.RoundTrip(earlyQueue, "still here")

		passed, stop := r.stream(r.declareQueue("stream"))
		rounds := r.applications()
		work := func() {
			t.Helper()
			for _, round := range rounds {
				round()
			}
			before := passed.Load()
			peers.Wait(t, "the stream to go on", func() bool { return passed.Load() > before })
		}
		work()

		suggestion := peers.Run(t, nil, r.Output(), "policy", "suggest")
		policy := suggestion.Stdout
		if t.Log(policy); suggestion.ExitCode != 0 || suggestion.Stderr != "" || !strings.Contains(policy, "inbox.${user}") {
			t.Fatalf("suggest: %+v", suggestion)
		}
		earlyID := r.Logs("admitted")[0]["id"]
		if got := r.preview(policy); got.ExitCode != 1 || strings.Count(got.Stdout, "\n") != 2 || !strings.Contains(got.Stdout, "\n"+earlyID+" ") ||
			!strings.Contains(got.Stdout, "unwatched") {
			t.Fatalf("the preview must list the early connection alone: %+v", got)
		}

		// A typo shows in the preview and in the audit, and cuts nobody off.
		typo := strings.ReplaceAll(policy, r.name("orders"), r.name("order"))
		if got := r.preview(typo); got.ExitCode != 1 || strings.Count(got.Stdout, "no rule of the policy allows") != 2 {
			t.Fatalf("the preview of a typo: %+v", got)
		}
		r.reloadWith(fmt.Sprintf("policy_mode: audit\npolicy_file: %s\n", r.policyFile))
		work()
		r.WaitLog(t, "would deny", "user", "bob", "kind", "receive", "node", r.queue("orders"))
		r.WaitLog(t, "would deny", "user", "alice", "kind", "message")

		r.policyFile = peers.WriteFile(t, "policy.yaml", policy)
		r.reloadWith("policy_file: " + r.policyFile + "\n")
		if failure := early.WaitClosed(); !strings.Contains(failure.Description, "links are unknown") {
			t.Errorf("the early connection ended with %v", failure)
		}
		work()
		r.must(stop())
		r.WaitLog(t, "left", "id", earlyID)
		if got := r.preview(policy); got.ExitCode != 0 || len(r.Logs("left")) != 1 || len(r.Logs("denied"))+len(r.Logs("refused")) != 0 {
			t.Errorf("somebody was disturbed: %+v", got)
		}

		err := peers.GoAMQP.MustConnect(t, r.dial("alice")).Send(earlyQueue, peers.Message{Body: "never audited"})
		if failure := peers.AsFailure(t, err); failure.Condition != "amqp:unauthorized-access" || broker.Depth(t, r.name("early")) != 0 {
			t.Errorf("an address that no audited client used gives %v", failure)
		}
	}, peers.RabbitMQNewest, peers.Artemis)
}

func TestAnAuditAdmitsWhomThePolicyWouldRefuse(t *testing.T) {
	t.Parallel()
	policy := "rules: [{users: alice, send: '*', receive: '*', max_connections: 1, max_message_size: 10}]"
	policyFile := peers.WriteFile(t, "policy.yaml", policy)
	r := startRollout(t, peers.Artemis.Shared(t), "policy_mode: audit\npolicy_file: "+policyFile)
	var conns []*peers.Conn
	for _, user := range []string{"alice", "alice", "bob"} {
		conns = append(conns, peers.GoAMQP.MustConnect(t, r.dial(user)))
		conns[len(conns)-1].RoundTrip(r.declareQueue("q"), "longer than ten bytes")
	}
	for _, kind := range []string{"limit", "policy", "message_size"} {
		r.WaitLog(t, "would deny", "kind", kind)
	}
	if failure := peers.GoAMQP.Refusal(t, r.Dial("bob", "wrong")); failure.Scope != "transport" {
		t.Errorf("a wrong password gives %v", failure)
	}
	if got := r.preview(strings.Replace(policy, ", max_message_size: 10", "", 1)); got.ExitCode != 1 || !strings.Contains(got.Stderr, "2 of 3 open connections") ||
		!strings.Contains(got.Stdout, "limit of 1 connection") || !strings.Contains(got.Stdout, `does not admit the user "bob"`) {
		t.Errorf("preview: %+v", got)
	}
	if got := r.preview(policy + "\ntests: [{user: bob, can_connect: true}]"); got.ExitCode != 1 || !strings.Contains(got.Stderr, "policy.yaml: line 2: a test fails") {
		t.Errorf("the preview of a file that would not load: %+v", got)
	}

	r.reloadWith("log_links: off\npolicy_file: " + policyFile)
	for i, want := range []string{"amqp:resource-limit-exceeded", "amqp:unauthorized-access"} {
		if failure := conns[i+1].WaitClosed(); failure.Condition != want {
			t.Errorf("enforcing gives %v, want %s", failure, want)
		}
	}
	lines := len(r.Logs("attached"))
	r.listen(conns[0], r.declareQueue("unlogged"))
	conns[0].Close()
	r.WaitLog(t, "left", "by", "client")
	if len(r.Logs("attached")) != lines || lines != 6 {
		t.Errorf("%d links were logged, and %d with LOG_LINKS off", lines, len(r.Logs("attached"))-lines)
	}
}
