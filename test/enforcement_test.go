package test

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

const enforcedPolicy = `
rules:
  - name: workers
    send: ["open.*", "/topic/open.*"]
    receive: ["open.*", "/topic/open.*"]
    deny_send: ["open.audit.*"]
    allow: [anonymous-relay]
    max_message_size: 200KiB
`

// enforcing stands before RabbitMQ with that policy.
var enforcing = peers.Once(func(t testing.TB) *peers.Gateway {
	return peers.StartGateway(t, peers.Settings{
		"UPSTREAM":    peers.SharedRabbitMQ(t).URL,
		"POLICY_FILE": peers.WriteFile(t, "policy.yaml", enforcedPolicy),
	})
})

func connectEnforced(t *testing.T, client peers.Client) *peers.Conn {
	return client.MustConnect(t, enforcing(t).Dial("alice", peers.Password("alice")))
}

func connectUnenforced(t *testing.T, client peers.Client) *peers.Conn {
	return client.MustConnect(t, peers.Dial{URL: peers.SharedRabbitMQ(t).URL, User: "alice", Password: peers.Password("alice")})
}

func wantDenied(t *testing.T, err error, condition, text string) {
	t.Helper()
	wantDeniedIn(t, "link", err, condition, text)
}

func wantRejected(t *testing.T, err error, condition, text string) {
	t.Helper()
	wantDeniedIn(t, "delivery", err, condition, text)
}

func wantDeniedIn(t *testing.T, scope string, err error, condition, text string) {
	t.Helper()
	failure := peers.AsFailure(t, err)
	if failure.Scope != scope || failure.Condition != condition || !strings.Contains(failure.Description, text) {
		t.Fatalf("got %+v, want %s with %q for the %s alone", *failure, condition, text, scope)
	}
}

// wantEmptyQueue shows that a queue is empty: a message sent now is the first to come out of it.
func wantEmptyQueue(t *testing.T, direct *peers.Conn, queue string) {
	t.Helper()
	direct.RoundTrip("/queue/"+queue, "the first")
}

func TestEnforcementRefusesOneLinkBesideWorkingOnes(t *testing.T) {
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		open, secret := "open."+peers.Queue(), peers.Queue()
		conn := connectEnforced(t, client)
		// The first attach may be sent before the broker's begin has come.
		_, err := conn.Listen(secret)
		wantDenied(t, err, "amqp:unauthorized-access", secret)
		conn.RoundTrip(open, "before")
		for range 3 {
			wantDenied(t, conn.Send(secret, peers.Message{Body: "x"}), "amqp:unauthorized-access", secret)
			_, err := conn.Receive(secret)
			wantDenied(t, err, "amqp:unauthorized-access", secret)
			conn.RoundTrip(open, "between")
		}
		_, err = conn.Listen("")
		wantDenied(t, err, "amqp:unauthorized-access", "allow: [dynamic]")
		audit := "open.audit." + peers.Queue()
		wantDenied(t, conn.Send(audit, peers.Message{Body: "x"}), "amqp:unauthorized-access", "denies")
		enforcing(t).WaitLine(t, "alice", audit, "workers")
		conn.RoundTrip("open."+peers.Queue(), "on new links")
		conn.Close()
	})
}

func TestEnforcementSeesThroughEachSpellingOfAQueue(t *testing.T) {
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		name := "secret/" + peers.Queue()
		escaped := strings.ReplaceAll(name, "/", "%2F")
		conn, direct := connectEnforced(t, client), connectUnenforced(t, client)
		wantEmptyQueue(t, direct, escaped)
		for _, spelling := range []struct{ address, subject string }{
			{address: escaped},
			{address: "/queue/" + escaped},
			{address: "/amq/queue/" + escaped},
			{address: "/reply-queue/" + name},
			{address: "/queue", subject: name},
		} {
			message := peers.Message{Subject: spelling.subject, Body: "by " + spelling.address}
			if err := conn.Send(spelling.address, message); spelling.subject == "" {
				wantDenied(t, err, "amqp:unauthorized-access", "")
			} else {
				wantRejected(t, err, "amqp:unauthorized-access", "")
			}
			conn.RoundTrip("open."+peers.Queue(), "the broker has seen all that came before")
			wantEmptyQueue(t, direct, escaped)

			// Without the gateway the same spelling does reach the queue.
			if err := direct.Send(spelling.address, message); err != nil {
				t.Fatalf("%s, directly: %v", spelling.address, err)
			}
			if got, err := direct.Receive("/queue/" + escaped); err != nil || got.Body != message.Body {
				t.Fatalf("%s, directly: the queue gave %q, %v", spelling.address, got.Body, err)
			}
			if spelling.subject == "" {
				_, err := conn.Listen(spelling.address)
				wantDenied(t, err, "amqp:unauthorized-access", "")
			}
		}
	})
}

func TestEnforcementJudgesEachMessageBySubject(t *testing.T) {
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		conn, direct := connectEnforced(t, client), connectUnenforced(t, client)
		for target, source := range map[string]string{"/queue": "/queue/", "/exchange/amq.topic": "/topic/"} {
			open, secret := "open."+peers.Queue(), peers.Queue()
			for _, key := range []string{open, secret} {
				if _, err := direct.Listen(source + key); err != nil {
					t.Fatal(err)
				}
			}
			// A message id this long pushes the subject out of the first frame.
			for _, id := range []string{"", strings.Repeat("i", 150<<10)} {
				if err := conn.Send(target, peers.Message{Subject: open, Body: "allowed"}); err != nil {
					t.Fatal(err)
				}
				err := conn.Send(target, peers.Message{Subject: secret, MessageID: id, Body: "forbidden"})
				wantRejected(t, err, "amqp:unauthorized-access", secret)
				if got, err := direct.Receive(source + open); err != nil || got.Body != "allowed" {
					t.Fatalf("by %s came %q, %v", target, got.Body, err)
				}
				conn.RoundTrip("open."+peers.Queue(), "the session goes on")
			}
			direct.RoundTrip(source+secret, "the first")
		}
	})
}

func TestEnforcementLimitsMessageSize(t *testing.T) {
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		conn, queue := connectEnforced(t, client), "open."+peers.Queue()
		conn.RoundTrip(queue, strings.Repeat("x", 199<<10))
		for _, size := range []int{200 << 10, 3 << 20} {
			err := conn.Send(queue, peers.Message{Body: strings.Repeat("x", size)})
			if client.Name == peers.GoAMQP.Name { // It heeds the size that the link announces.
				wantDenied(t, err, "amqp:link:message-size-exceeded", "exceeds max of 204800")
			} else {
				wantRejected(t, err, "amqp:link:message-size-exceeded", "204800")
			}
			conn.RoundTrip(queue, "no part of the large one came first")
		}
	})
}

func TestEnforcementChecksUserIDBehindAServiceAccount(t *testing.T) {
	users := peers.WriteFile(t, "users", "")
	if added := peers.Run(t, peers.Settings{"USERS_FILE": users}, "carol's password\n", "user", "add", "carol"); added.ExitCode != 0 {
		t.Fatalf("%+v", added)
	}
	behind := func(url string) *peers.Gateway {
		return peers.StartGateway(t, peers.Settings{
			"UPSTREAM":    strings.Replace(url, "://", "://service:"+peers.Password("service")+"@", 1),
			"USERS_FILE":  users,
			"POLICY_FILE": peers.WriteFile(t, "policy.yaml", enforcedPolicy),
		})
	}
	rabbit, rhea := behind(peers.SharedRabbitMQ(t).URL), behind(peers.StartRheaBroker(t).URL)
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		// RabbitMQ would take this user-id, which is that of the gateway's login.
		conn, queue := client.MustConnect(t, rabbit.Dial("carol", "carol's password")), "open."+peers.Queue()
		wantRejected(t, conn.Send(queue, peers.Message{UserID: "service", Body: "forged"}), "amqp:unauthorized-access", "user-id")
		conn.RoundTrip(queue, "with no user-id")

		// A broker that checks nothing must not get another user's id either.
		conn = client.MustConnect(t, rhea.Dial("carol", "carol's password"))
		wantRejected(t, conn.Send(queue, peers.Message{UserID: "bob", Body: "forged"}), "amqp:unauthorized-access", "user-id")
		if err := conn.Send(queue, peers.Message{UserID: "carol", Body: "own"}); err != nil {
			t.Fatal(err)
		}
		if got, err := conn.Receive(queue); err != nil || got.UserID != "carol" {
			t.Errorf("received %+v, %v", got, err)
		}
	})
}

// enforcedSession is go-amqp used directly, for what the common driver does not do.
func enforcedSession(t *testing.T, upstream string, login amqp.SASLType) (context.Context, *amqp.Session) {
	gateway := peers.StartGateway(t, peers.Settings{
		"LISTEN": "amqp://" + peers.FreeAddress(t), "ALLOW_PLAINTEXT": "true", "ALLOW_ANONYMOUS": "true",
		"MECHANISMS": "PLAIN,ANONYMOUS", "UPSTREAM": upstream, "POLICY_FILE": peers.WriteFile(t, "policy.yaml", enforcedPolicy),
	})
	ctx, cancel := context.WithTimeout(t.Context(), peers.Patience)
	t.Cleanup(cancel)
	conn, err := amqp.Dial(ctx, gateway.URL, &amqp.ConnOptions{SASLType: login})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	session, err := conn.NewSession(ctx, nil)
	if err != nil {
		t.Fatal(err)
	}
	return ctx, session
}

// After a refused message the client has more on their way. None may arrive,
// and the broker's count of frames and deliveries must still match the client's.
func TestEnforcementKeepsASessionInStepAfterAPipelinedRefusal(t *testing.T) {
	pipeline := func(t *testing.T, upstream string, login amqp.SASLType, target, queue string) {
		ctx, session := enforcedSession(t, upstream, login)
		send := func(sender *amqp.Sender, address, body string) error {
			return sender.Send(ctx, &amqp.Message{Value: body, Properties: &amqp.MessageProperties{To: &address, Subject: &address}}, nil)
		}
		for range 20 {
			hasty, err := session.NewSender(ctx, target, &amqp.SenderOptions{SettlementMode: amqp.SenderSettleModeSettled.Ptr()})
			if err != nil {
				t.Fatal(err)
			}
			for err = send(hasty, "secret", "forbidden"); err == nil; {
				err = send(hasty, queue, "too late")
			}
			if closed, ok := errors.AsType[*amqp.LinkError](err); !ok || closed.RemoteErr == nil {
				t.Fatalf("the link ended with %v", err)
			}
		}
		sender, err := session.NewSender(ctx, target, nil)
		if err == nil {
			err = send(sender, queue, "in step")
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	t.Run("RabbitMQ", func(t *testing.T) {
		direct, queue := connectUnenforced(t, peers.GoAMQP), "open."+peers.Queue()
		wantEmptyQueue(t, direct, queue)
		pipeline(t, peers.SharedRabbitMQ(t).URL, amqp.SASLTypePlain("alice", peers.Password("alice")), "/queue", queue)
		if got, err := direct.Receive("/queue/" + queue); err != nil || got.Body != "in step" {
			t.Errorf("the queue gave %q, %v", got.Body, err)
		}
	})
	t.Run("Proton", func(t *testing.T) {
		python, address := peers.Need(t, "/usr/bin/python3"), peers.FreeAddress(t)
		if exec.Command(python, "-c", "import proton").Run() != nil {
			peers.Missing(t, "python3-qpid-proton")
		}
		broker := peers.Start(t, exec.Command(python, "testdata/strict_broker.py", address))
		broker.WaitListening(t, address)
		pipeline(t, "amqp://"+address, amqp.SASLTypeAnonymous(), "", "open.q")
		if first := broker.WaitLine(t, "received"); !strings.Contains(first, "in step") {
			t.Errorf("the broker first %s", first)
		}
	})
}

func TestEnforcementPassesStructuredMessages(t *testing.T) {
	ctx, session := enforcedSession(t, peers.SharedRabbitMQ(t).URL, amqp.SASLTypePlain("alice", peers.Password("alice")))
	queue := "open." + peers.Queue()
	sender, err := session.NewSender(ctx, queue, nil)
	if err != nil {
		t.Fatal(err)
	}
	receiver, err := session.NewReceiver(ctx, queue, nil)
	if err != nil {
		t.Fatal(err)
	}
	body := map[string]any{"numbers": []int64{1, 1 << 40}, "rows": slices.Repeat([]any{[]any{"a", 1.5, nil}}, 7000)}
	sent := &amqp.Message{
		Header: &amqp.MessageHeader{Durable: true}, Annotations: amqp.Annotations{"x-opt-kind": "report"},
		ApplicationProperties: map[string]any{"n": int32(1)}, Value: body, Footer: amqp.Annotations{"x-opt-sum": "0"},
	}
	if err := sender.Send(ctx, sent, nil); err != nil {
		t.Fatal(err)
	}
	got, err := receiver.Receive(ctx, nil)
	if err != nil || fmt.Sprint(got.Value) != fmt.Sprint(body) {
		t.Errorf("the body changed, or: %v", err)
	}
}
