//go:build linux

package faults

import (
	"bytes"
	"context"
	"io"
	"net"
	"slices"
	"testing"

	goamqp "github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func (s *server) amqpSession(t *testing.T) *goamqp.Session {
	t.Helper()
	conn, err := goamqp.Dial(t.Context(), "amqp://"+s.address, &goamqp.ConnOptions{SASLType: goamqp.SASLTypePlain("alice", "pw")})
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	session, err := conn.NewSession(t.Context(), nil)
	must(t, err)
	return session
}

func TestTheLimitOnAMessagesKeys(t *testing.T) {
	t.Parallel()
	g := startGateway(t, peers.Settings{
		"UPSTREAM": wire.StartBroker(t).URL, "UPSTREAM_DIALECT": "rabbitmq",
		"POLICY_FILE": peers.WriteFile(t, "policy.yaml", "rules: [{name: one, send: /exchange/x/k}]"),
	})
	g.tryBoundaries(t, 8<<20, map[string]boundary{"x-cc": {1024, 50_000, func(t *testing.T, n int) bool {
		sender, err := g.amqpSession(t).NewSender(t.Context(), "/exchange/x/k", nil)
		must(t, err)
		// The library writes a list for this type alone.
		message := &goamqp.Message{Annotations: goamqp.Annotations{"x-cc": slices.Repeat([]any{"k"}, n)}, Value: "body"}
		return sender.Send(t.Context(), message, nil) == nil
	}}})
}

func TestTheLimitOnFramesAfterARefusedMessage(t *testing.T) {
	t.Parallel()
	const limit = 1 << 20
	attach := func(name string, handle uint32, role amqp.Role) []byte {
		return wire.Frame(amqp.Attach{Name: name, Handle: handle, Role: role, Target: amqp.Target{Address: amqp.Text(name)}.Encode()}.Encode())
	}
	// A real broker would not take a million frames of one message.
	broker := peers.Serve(t, func(_ context.Context, conn net.Conn) {
		gateway := newLeg(conn, conn)
		_, err := gateway.Write(brokerGreeting(wire.Open("")))
		for message := []byte{}; err == nil && !bytes.Contains(message, []byte("orders")); {
			message, err = readMessage(gateway.in)
		}
		_, _ = gateway.Write(append(wire.Frame(amqp.Begin{RemoteChannel: amqp.Some[uint16](0)}.Encode()), attach("orders", 0, amqp.Receiver)...))
		_, _ = io.Copy(io.Discard, gateway)
	})
	g := startGateway(t, peers.Settings{
		"UPSTREAM": "amqp://" + broker, "POLICY_FILE": peers.WriteFile(t, "policy.yaml", "rules: [{name: one, send: orders, max_message_size: 100}]"),
	})
	client := wire.Dial(t, g.address)
	wantVerdict(t, enter(client, nil, wire.Plain("alice", "pw", ""), wire.Open("")), admitted)
	client.Send(wire.Begin(), attach("orders", 0, amqp.Sender)).ExpectFrame(amqp.CodeBegin)
	client.ExpectFrame(amqp.CodeAttach)
	first := amqp.Transfer{DeliveryID: amqp.Some[uint32](0), More: true}.Encode()
	client.Send(amqp.AppendFrame(nil, amqp.FrameAMQP, 0, first, make([]byte, 200))).ExpectFrame(amqp.CodeFlow)
	before, more := g.footprint(t), wire.Frame(amqp.Transfer{More: true}.Encode())
	before.files++ // the epoll set that the open connection waits in once it is quiet

	// The gateway gives the session's window back as it drops frames, so the client reads while it sends.
	sent := make(chan error, 1)
	go func() {
		_, err := client.Write(append(bytes.Repeat(more, limit-1), attach("refused", 1, amqp.Sender)...))
		sent <- err
	}()
	for code := amqp.CodeFlow; code != amqp.CodeDetach; {
		frame, err := amqp.ReadFrame(client, amqp.FrameAMQP, 1<<10)
		if err != nil {
			t.Fatal(err)
		}
		code, _, _ = amqp.CutDescriptor(frame.Body())
	}
	if err := <-sent; err != nil {
		t.Fatal(err)
	}
	g.waitFootprint(t, before, heapNoise)
	client.Send(more, more).ExpectClose(amqp.TransferLimitExceeded, "kept sending")
}
