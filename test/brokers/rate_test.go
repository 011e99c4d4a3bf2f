package brokers

import (
	"strings"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"golang.org/x/sync/errgroup"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// sendAll sends without waiting for outcomes, but for the last.
func (r *rollout) sendAll(session *amqp.Session, queue string, count, size int) error {
	sender, err := session.NewSender(r.Context(), queue, nil)
	for i := 0; i < count && err == nil; i++ {
		err = sender.Send(r.Context(), amqp.NewMessage(make([]byte, size)), &amqp.SendOptions{Settled: i < count-1})
	}
	return err
}

// A limit sets the least time that the work can take, which a busy machine only makes longer.
func TestARateHoldsAcrossAUsersConnections(t *testing.T) {
	t.Parallel()
	peers.EachBroker(t, func(t *testing.T, broker *peers.Broker) {
		r := startRollout(t, broker, "policy_file: "+peers.WriteFile(t, "policy.yaml",
			`rules: [{send: "*", receive: "*"}, {users: alice, max_message_rate: 100/s}]`))
		noisy, quiet, start := r.declareQueue("noisy"), r.declareQueue("quiet"), time.Now()
		var senders errgroup.Group
		for range 3 {
			session := r.dialGo("alice", amqp.ConnOptions{})
			senders.Go(func() error { return r.sendAll(session, noisy, 100, 10) })
		}
		r.must(r.sendAll(r.dialGo("bob", amqp.ConnOptions{}), quiet, 1000, 10))
		r.must(senders.Wait())
		if took := time.Since(start); took < 2*time.Second {
			t.Errorf("300 messages passed in %v", took)
		}
		r.waitDepth("noisy", 300)
		r.waitDepth("quiet", 1000)
		if r.WaitLog(t, "slowed", "user", "alice"); len(r.Logs("slowed", "user", "bob"))+len(r.Logs("left")) > 0 {
			t.Error("another user was slowed, or a connection ended")
		}
	}, peers.RabbitMQNewest, peers.Artemis)
}

func TestNoIdleTimeOutFiresWhileASenderWaits(t *testing.T) {
	t.Parallel()
	const idle = 4 * time.Second
	broker := peers.Artemis.Start(t, peers.BrokerConfig{Lines: []string{"acceptorConfigurations.amqp.extraParams.amqpIdleTimeout = 4000"}})
	r := startRollout(t, broker, "policy_file: "+peers.WriteFile(t, "policy.yaml", `rules: [{send: "*", max_send_rate: 1000/s}]`))
	if probe := peers.Run(t, nil, "", "probe", r.URL, "--ca", r.CAFile, "--json", "--user", "alice", "--password-file",
		peers.WriteFile(t, "password", peers.Password("alice"))); !strings.Contains(probe.Stdout, `"idle_timeout_ms":2000`) { // Peers announce half.
		t.Fatalf("the broker has another time-out: %+v", probe)
	}
	start := time.Now()
	r.must(r.sendAll(r.dialGo("alice", amqp.ConnOptions{IdleTimeout: idle}), r.declareQueue("slow"), 1, 11_000))
	if took := time.Since(start); took < 2*idle {
		t.Errorf("the message waited only %v", took)
	}
	r.waitDepth("slow", 1)
}
