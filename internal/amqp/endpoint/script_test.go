package endpoint

import (
	"context"
	"net"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// testNodes has one queue, and leaves deliveries for the test to settle.
type testNodes struct {
	queue   *Queue
	deliver func(*Delivery)
	links   atomic.Int32
}

func (n *testNodes) admit(node Node) *amqp.Error {
	runtime.Gosched() // as a real handler may, while the connection's lock is open
	if node.Address == "forbidden" {
		return amqp.NewError(amqp.UnauthorizedAccess, "not for you")
	}
	n.links.Add(1)
	return nil
}

func (n *testNodes) Source(node Node) (*Queue, *amqp.Error)          { return n.queue, n.admit(node) }
func (n *testNodes) Target(node Node) (func(*Delivery), *amqp.Error) { return n.deliver, n.admit(node) }
func (n *testNodes) Detached(Node, amqp.Role)                        { n.links.Add(-1) }

// script is a client that sends just the frames that a test gives it.
type script struct {
	*testing.T
	*testNodes
	socket     net.Conn
	deliveries chan *Delivery
	stop       context.CancelCauseFunc
	result     chan error
}

func connect(t *testing.T, open amqp.Open, config Config) *script {
	t.Parallel()
	s := &script{T: t, deliveries: make(chan *Delivery, 1000), result: make(chan error, 1)}
	s.testNodes = &testNodes{queue: NewQueue(1 << 20), deliver: func(d *Delivery) { s.deliveries <- d }}
	config.Handler = s.testNodes
	ctx, stop := context.WithCancelCause(t.Context())
	s.stop = stop
	t.Cleanup(func() {
		if n := s.links.Load(); n != 0 {
			t.Errorf("the handler was left with %d links", n)
		}
	})
	address := peers.Serve(t, func(_ context.Context, conn net.Conn) { s.result <- Serve(ctx, conn, open, config) })
	var err error
	s.socket, err = net.Dial("tcp", address)
	s.check(err)
	t.Cleanup(func() { s.socket.Close() })
	s.check(s.socket.SetDeadline(time.Now().Add(peers.Patience)))
	expect(s, amqp.DecodeOpen)
	return s
}

func begin(t *testing.T, config Config) *script {
	s := connect(t, amqp.Open{}, config)
	s.begin(1000)
	return s
}

func (s *script) begin(window uint32) {
	s.send(amqp.Begin{IncomingWindow: window}.Encode())
	expect(s, amqp.DecodeBegin)
}

func (s *script) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func frame(channel uint16, performative amqp.Value, payload string) []byte {
	return amqp.AppendFrame(nil, amqp.FrameAMQP, channel, performative, []byte(payload))
}

func (s *script) write(raw []byte) {
	s.Helper()
	_, err := s.socket.Write(raw)
	s.check(err)
}

func (s *script) send(performative amqp.Value) { s.write(frame(0, performative, "")) }

func (s *script) transfer(t amqp.Transfer, payload string) { s.write(frame(0, t.Encode(), payload)) }

func (s *script) next() amqp.Frame {
	s.Helper()
	f, err := amqp.ReadFrame(s.socket, amqp.FrameAMQP, maxFrameSize)
	s.check(err)
	return f
}

func expectWithPayload[P amqp.Performative](s *script, decode func(amqp.Value) (P, error)) (P, string) {
	s.Helper()
	_, value, payload, err := amqp.CutPerformative(s.next().Body())
	s.check(err)
	performative, err := decode(value)
	s.check(err)
	return performative, string(payload)
}

func expect[P amqp.Performative](s *script, decode func(amqp.Value) (P, error)) P {
	s.Helper()
	performative, _ := expectWithPayload(s, decode)
	return performative
}

func (s *script) expectMessage(want string) amqp.Transfer {
	s.Helper()
	transfer, got := expectWithPayload(s, amqp.DecodeTransfer)
	equal(s, "the message", got, want)
	return transfer
}

// expectQuiet shows that nothing is on its way. The second echo follows all that the writer
// made when it was woken for the first.
func (s *script) expectQuiet(flow amqp.Flow) {
	s.Helper()
	flow.Echo = true
	for range 2 {
		s.send(flow.Encode())
		equal(s, "a link's flow", expect(s, amqp.DecodeFlow).Handle.Set, false)
	}
}

func (s *script) wantCondition(err *amqp.Error, want amqp.Condition) {
	s.Helper()
	if err == nil || err.Condition != want || err.Description == "" {
		s.Fatalf("got %v, want %s with a description", err, want)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func some(n uint32) amqp.Optional[uint32] { return amqp.Some(n) }

func attachment(role amqp.Role, handle uint32, address string) amqp.Attach {
	return amqp.Attach{
		Name: string(rune('a' + handle)), Handle: handle, Role: role, InitialDeliveryCount: some(0),
		Source: amqp.Source{Address: amqp.TextOrNull(address)}.Encode(),
		Target: amqp.Target{Address: amqp.TextOrNull(address)}.Encode(),
	}
}

func (s *script) attach(attach amqp.Attach) amqp.Attach {
	s.Helper()
	s.send(attach.Encode())
	return expect(s, amqp.DecodeAttach)
}

func (s *script) attachSender(handle uint32) amqp.Flow {
	s.Helper()
	s.attach(attachment(amqp.Sender, handle, "q"))
	return expect(s, amqp.DecodeFlow)
}

func credit(handle, count, credit uint32) amqp.Flow {
	return amqp.Flow{IncomingWindow: 1000, Handle: some(handle), DeliveryCount: some(count), LinkCredit: some(credit)}
}

func (s *script) put(messages ...string) {
	for _, message := range messages {
		equal(s, "Put", s.queue.Put([]byte(message)), nil)
	}
}
