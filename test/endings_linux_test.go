package test

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// onePlace is a gateway with room for one connection, in front of a broker that the test plays.
type onePlace struct {
	*peers.Gateway
	brokers chan net.Conn // each stands just after the opens
}

func startOnePlace(t *testing.T, settings peers.Settings) *onePlace {
	g := &onePlace{brokers: make(chan net.Conn, 2)}
	broker := peers.Serve(t, func(ctx context.Context, conn net.Conn) {
		_, err := conn.Write(slices.Concat(wire.SASL, wire.Encode(saslframe.Mechanisms{Names: []string{"PLAIN"}}),
			wire.Encode(saslframe.Outcome{Code: saslframe.OK}), wire.AMQP, wire.Open("")))
		_, headerErr := io.CopyN(io.Discard, conn, int64(len(wire.SASL)))
		_, initErr := saslframe.Read(conn, 1<<10)
		_, secondErr := io.CopyN(io.Discard, conn, int64(len(wire.AMQP)))
		_, _, openErr := amqp.ReadOpen(conn, 1<<10)
		if errors.Join(err, headerErr, initErr, secondErr, openErr, conn.SetDeadline(time.Now().Add(peers.Patience))) == nil {
			g.brokers <- conn
			<-ctx.Done()
		}
	})
	g.Gateway = peers.StartGateway(t, peers.Settings{
		"UPSTREAM": "amqp://" + broker, "UPSTREAM_HEALTH_INTERVAL": "0", "DRAIN_GRACE": "0",
	}.With(settings))
	return g
}

// enter returns the client's connection, its socket, and the broker's connection.
func (g *onePlace) enter(t *testing.T) (client *wire.Conn, socket *net.TCPConn, broker net.Conn) {
	client = wire.Dial(t, g.Address)
	socket = client.Conn.(*net.TCPConn)
	scheme, _, _ := strings.Cut(g.URL, ":")
	if scheme == "amqps" || scheme == "wss" {
		client.StartTLS(wire.Trusting(g.Gateway))
	}
	if scheme == "wss" {
		beneath := client.Conn
		dial := func(context.Context, string, string) (net.Conn, error) { return beneath, nil }
		ws, response, err := websocket.Dial(t.Context(), g.URL, &websocket.DialOptions{
			HTTPClient: &http.Client{Transport: &http.Transport{DialTLSContext: dial}}, Subprotocols: []string{"amqp"},
		})
		noError(t, err)
		if response.Body != nil {
			response.Body.Close()
		}
		client.Conn = websocket.NetConn(t.Context(), ws, websocket.MessageBinary)
	}
	client.Try(wire.Plain("alice", "pw", ""), saslframe.OK).Send(wire.AMQP, wire.Open("")).ExpectOpen()
	peers.Wait(t, "the client to reach the broker", func() bool { return len(g.brokers) > 0 })
	return client, socket, <-g.brokers
}

// expectFreed resets a socket, and wants its place to be free soon. The 5 s of the manual
// are held by package tunnel's tests; here a busy machine gets more, but less than any other timeout.
func expectFreed(t *testing.T, g *peers.Gateway, socket *net.TCPConn) {
	began := time.Now()
	noError(t, errors.Join(socket.SetLinger(0), socket.Close()))
	left := g.WaitLog(t, "left", "address", socket.LocalAddr().String(), "by", "client")
	if t.Logf("freed after %v: %s", time.Since(began), left["reason"]); time.Since(began) > 20*time.Second {
		t.Error("that is too late")
	}
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// presettled returns so many messages for handle 0.
func presettled(count uint32, message []byte) (frames []byte) {
	for id := range count {
		frames = amqp.AppendFrame(frames, amqp.FrameAMQP, 0, amqp.Transfer{DeliveryID: amqp.Some(id), Settled: true}.Encode(), message)
	}
	return frames
}

func senderTo(address string) []byte {
	return wire.Frame(amqp.Attach{
		Name: "sender", InitialDeliveryCount: amqp.Some[uint32](0), Target: amqp.Target{Address: amqp.Text(address)}.Encode(),
	}.Encode())
}

// expectTransfers reads past other frames.
func expectTransfers(t *testing.T, from io.Reader, count int) {
	t.Helper()
	for count > 0 {
		frame, err := amqp.ReadFrame(from, amqp.FrameAMQP, 1<<20)
		if err != nil {
			t.Fatalf("%d messages are missing: %v", count, err)
		}
		if code, _, _ := amqp.CutDescriptor(frame.Body()); code == amqp.CodeTransfer {
			count--
		}
	}
}

func resetBehindAStalledBroker(t *testing.T, g *onePlace) {
	client, socket, _ := g.enter(t)
	// The frame names no session, so a policy lets it pass.
	filler := bytes.Repeat(wire.Frame(amqp.Detach{Error: amqp.NewError(amqp.InternalError, strings.Repeat("x", 400))}.Encode()), 100)
	var err error
	for err == nil {
		noError(t, socket.SetWriteDeadline(time.Now().Add(time.Second)))
		_, err = client.Write(filler)
	}
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal(err)
	}
	expectFreed(t, g.Gateway, socket)
	g.enter(t)
}

func halfCloseBeforeALongAnswer(t *testing.T, g *onePlace) {
	client, socket, broker := g.enter(t)
	if secured, ok := client.Conn.(*tls.Conn); ok {
		noError(t, secured.CloseWrite())
	}
	noError(t, socket.CloseWrite())
	pace := time.NewTicker(time.Second)
	defer pace.Stop()
	for _, frame := range append(slices.Repeat([][]byte{wire.Frame(nil)}, 34), wire.Frame(amqp.Close{}.Encode())) {
		<-pace.C
		_, err := broker.Write(frame)
		noError(t, err)
		client.Expect(frame)
	}
	broker.Close()
	g.WaitLog(t, "left", "reason", "the client hung up")
	g.enter(t)
}

// The cases mostly wait, so they all run at once, which t.Parallel would not allow.
func TestEveryConnectionEndsAndOnlyWhenItShould(t *testing.T) {
	t.Parallel()
	var running sync.WaitGroup
	defer running.Wait()
	run := func(name string, test func(*testing.T)) { running.Go(func() { t.Run(name, test) }) }
	one := policyOf(t, "max_connections: 1")
	for name, settings := range map[string]peers.Settings{
		"spliced":        {"LISTEN": "amqp://127.0.0.1:0", "ALLOW_PLAINTEXT": "true", "MAX_CONNECTIONS": "1"},
		"TLS":            {"MAX_CONNECTIONS": "1"},
		"a policy":       {"POLICY_FILE": one},
		"no fast path":   {"POLICY_FILE": one, "FAST_PATH": "off"},
		"over WebSocket": {"POLICY_FILE": one, "LISTEN": "wss://127.0.0.1:0"},
	} {
		run("a reset behind a stalled broker, "+name, func(t *testing.T) { resetBehindAStalledBroker(t, startOnePlace(t, settings)) })
		run("a long answer after a half-close, "+name, func(t *testing.T) { halfCloseBeforeALongAnswer(t, startOnePlace(t, settings)) })
	}

	slow := peers.Settings{"POLICY_FILE": policyOf(t, `send: "*", receive: "*", max_connections: 1, max_message_rate: 1/s`)}
	message := []byte{0, 0x53, 0x77, 0x40} // an amqp-value of null
	run("a slowed client resets", func(t *testing.T) {
		g := startOnePlace(t, slow)
		client, socket, broker := g.enter(t)
		client.Send(wire.Begin(), senderTo("q"), presettled(200, message))
		expectTransfers(t, broker, 2)
		expectFreed(t, g.Gateway, socket)
		g.enter(t)
	})
	run("a slowed client half-closes", func(t *testing.T) {
		client, socket, broker := startOnePlace(t, slow).enter(t)
		client.Send(wire.Begin(), senderTo("q"), presettled(34, message))
		noError(t, socket.CloseWrite())
		expectTransfers(t, broker, 34)
	})

	ask := func(t *testing.T, g *peers.Gateway, count uint32) (*wire.Conn, *net.TCPConn) {
		client := wire.Dial(t, g.Address)
		socket := client.Conn.(*net.TCPConn)
		client.StartTLS(wire.Trusting(g)).Try(wire.Plain("alice", "pw", ""), saslframe.OK).Send(wire.AMQP, wire.Open("")).ExpectOpen()
		replies := amqp.Attach{Name: "replies", Handle: 1, Role: amqp.Receiver, Source: amqp.Source{Address: amqp.Text("$sacred")}.Encode()}
		credit := amqp.Flow{IncomingWindow: 100, Handle: amqp.Some[uint32](1), LinkCredit: amqp.Some(count)}
		request := slices.Concat([]byte{0, 0x53, 0x77}, amqp.Text(infoXML))
		client.Send(wire.Begin(), senderTo("$sacred"), wire.Frame(replies.Encode()), wire.Frame(credit.Encode()), presettled(count, request))
		return client, socket
	}
	run("slowed clients of $sacred", func(t *testing.T) {
		g := startBridged(t, nil, "alice").nodeGateway(t, slow)
		client, socket := ask(t, g, 5)
		noError(t, socket.CloseWrite())
		expectTransfers(t, client, 5)
		g.WaitLog(t, "left")
		client, socket = ask(t, g, 16)
		expectTransfers(t, client, 1)
		expectFreed(t, g, socket)
	})
}
