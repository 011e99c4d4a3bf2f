package beepbridge

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/amqp/endpoint"
	"github.com/amqp-gw/amqp-gw/policy"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestLimitsOnRepliesNotSettled(t *testing.T) {
	// asks returns the refusal of the last of n requests.
	asks := func(t *testing.T, n, replyBytes int) (err error) {
		var replies mailboxes
		replies.attach("me", policy.Link{})
		reply := make([]byte, replyBytes)
		for range n {
			if box, refused := replies.find("me"); refused != nil {
				err = refused
			} else if lost := replies.put(box, reply); lost != nil {
				t.Fatal(lost)
			}
		}
		return err
	}
	peers.TryLimit(t, "replies", 4096, 50_000, "too many replies", func(t *testing.T, n int) error { return asks(t, n, 100) })
	peers.TryLimit(t, "MiB", 16, 4000, "too many replies", func(t *testing.T, n int) error { return asks(t, n, 1<<20) })
}

func TestTheLimitOnRequestsInFlight(t *testing.T) {
	peers.TryLimit(t, "on a connection", 256, 128*credit, "256 wait", peers.InBubble(func(t *testing.T, n int) error {
		near, far := net.Pipe()
		idle := newNode(nil, ServeOptions{}) // nothing takes its requests to a server
		var answers bytes.Buffer
		var running sync.WaitGroup
		running.Go(func() {
			_ = endpoint.Serve(t.Context(), far, amqp.Open{}, endpoint.Config{Handler: idle, Credit: credit})
		})
		running.Go(func() { _, _ = io.Copy(&answers, near) })
		send := func(performative amqp.Value) {
			if _, err := near.Write(amqp.AppendFrame(nil, amqp.FrameAMQP, 0, performative, nil)); err != nil {
				t.Error(err)
			}
		}
		send(amqp.Begin{}.Encode())
		for id := range uint32(n) {
			if id%credit == 0 {
				target := amqp.Target{Address: amqp.Text(Address)}.Encode()
				send(amqp.Attach{Name: fmt.Sprint(id), Handle: id / credit, Target: target, InitialDeliveryCount: amqp.Some[uint32](0)}.Encode())
			}
			send(amqp.Transfer{Handle: id / credit, DeliveryID: amqp.Some(id)}.Encode())
		}
		synctest.Wait()
		near.Close()
		running.Wait()
		if rejected := bytes.Count(answers.Bytes(), []byte("requests waiting")); rejected+len(idle.requests) != n {
			t.Fatalf("of %d requests, %d wait and %d were rejected", n, len(idle.requests), rejected)
		} else if rejected > 0 {
			return fmt.Errorf("%d wait", len(idle.requests))
		}
		return nil
	}))
}
