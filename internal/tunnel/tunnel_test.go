package tunnel

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/stream"
	"github.com/amqp-gw/amqp-gw/policy"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	ca           = devca.New("tunnel")
	serverConfig = &tls.Config{Certificates: []tls.Certificate{ca.Server().TLS()}}
	clientConfig = &tls.Config{RootCAs: ca.Pool(), ServerName: "localhost"}
	drain        = amqp.Error{Condition: amqp.ConnectionForced, Description: "draining"}
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A peer is the far end of a leg.
type peer interface {
	net.Conn
	CloseWrite() error
}

// A transport makes a leg.
type transport func(testing.TB) (*stream.Stream, peer)

func sockets(t testing.TB) (near, far *net.TCPConn) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check(t, err)
	defer listener.Close()
	far, err = net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr))
	check(t, err)
	near, err = listener.AcceptTCP()
	check(t, err)
	t.Cleanup(func() { near.Close(); far.Close() })
	check(t, far.SetDeadline(time.Now().Add(peers.Patience)))
	return near, far
}

func overTCP(t testing.TB) (*stream.Stream, peer) {
	near, far := sockets(t)
	return stream.New(near), far
}

// overOther hides the socket, as a WebSocket does, which forces the portable path.
func overOther(t testing.TB) (*stream.Stream, peer) {
	near, far := sockets(t)
	return stream.New(struct{ peer }{near}), far
}

func withTLS(beneath transport) transport {
	return func(t testing.TB) (*stream.Stream, peer) {
		s, far := beneath(t)
		conn, errs := tls.Client(far, clientConfig), make(chan error, 1)
		go func() { errs <- conn.Handshake() }()
		s, err := s.StartTLS(t.Context(), func(c net.Conn) *tls.Conn { return tls.Server(c, serverConfig) })
		check(t, errors.Join(err, <-errs))
		return s, conn
	}
}

var overTLS = withTLS(overTCP)

type rig struct {
	*Tunnel
	client, broker peer
	results        chan Result
}

// A mode says whether the fast path is on, and how long an end may take.
type mode struct {
	portable bool
	timeouts timeouts // the default ones if zero
}

var fast, portable = mode{}, mode{portable: true}

func bothWays(t *testing.T, test func(*testing.T, mode)) {
	t.Run("fast", func(t *testing.T) { test(t, fast) })
	t.Run("portable", func(t *testing.T) { test(t, portable) })
}

func (m mode) start(t testing.TB, client, broker transport, rules *Rules, before ...func(Options, *rig)) *rig {
	r, options := &rig{results: make(chan Result, 1)}, Options{Rules: rules, Portable: m.portable}
	options.watcher = &watcher{timeouts: cmp.Or(m.timeouts, defaultTimeouts)} // A shared one would cross synctest's bubbles.
	options.Client, r.client = client(t)
	options.Broker, r.broker = broker(t)
	for _, prepare := range before {
		prepare(options, r)
	}
	r.Tunnel = New(options)
	r.Start(func(result Result) { r.results <- result; close(r.results) })
	t.Cleanup(func() { r.abort(); <-r.results })
	return r
}

func (r *rig) endedBy(t *testing.T, by Party, reason string) {
	t.Helper()
	if got := <-r.results; got.By != by || !strings.Contains(got.Reason, reason) || got.Panic != nil {
		t.Errorf("result %+v, want %s and %q", got, by, reason)
	}
}

func eachTransport(t *testing.T, test func(t *testing.T, m mode, client, broker transport)) {
	for name, pair := range map[string][2]transport{
		"TCP":       {overTCP, overTCP},
		"TLS":       {overTLS, overTCP},
		"TLS both":  {overTLS, overTLS},
		"no socket": {withTLS(overOther), overOther},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bothWays(t, func(t *testing.T, m mode) { test(t, m, pair[0], pair[1]) })
		})
	}
}

func send(t testing.TB, to io.Writer, parts ...[]byte) {
	t.Helper()
	_, err := to.Write(slices.Concat(parts...))
	check(t, err)
}

func expect(t testing.TB, from io.Reader, parts ...[]byte) {
	t.Helper()
	want := slices.Concat(parts...)
	got := make([]byte, len(want))
	if _, err := io.ReadFull(from, got); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("read %.60q, %v; want %.60q", got, err, want)
	}
}

// expectLast reads a peer's stream to its end, and closes it.
func expectLast(t *testing.T, from peer, parts ...[]byte) {
	t.Helper()
	if got, err := io.ReadAll(from); err != nil || !bytes.Equal(got, slices.Concat(parts...)) {
		t.Fatalf("read %.80q, %v; want %.80q", got, err, slices.Concat(parts...))
	}
	from.Close()
}

func frame(performative amqp.Value, payload ...byte) []byte {
	return amqp.AppendFrame(nil, amqp.FrameAMQP, 0, performative, payload)
}

func closeFrame(reason *amqp.Error) []byte { return frame(amqp.Close{Error: reason}.Encode()) }

var transfer = frame(amqp.Transfer{DeliveryID: amqp.Some[uint32](0)}.Encode(), make([]byte, 256)...)

// flood writes frames until the tunnel takes no more.
func (r *rig) flood(t *testing.T, from peer) {
	chunk := bytes.Repeat(transfer, 1000)
	go func() {
		for err := error(nil); err == nil; {
			_, err = from.Write(chunk)
		}
	}()
	var previous, unchanged int64
	peers.Wait(t, "back-pressure", func() bool {
		up, down := r.Bytes()
		if unchanged++; up+down != previous || previous == 0 {
			previous, unchanged = up+down, 0
		}
		if previous > 256<<20 {
			t.Fatalf("%d bytes were taken for a peer that reads nothing", previous)
		}
		return unchanged == 5
	})
}

func TestBytesAndHalfClosesPass(t *testing.T) {
	eachTransport(t, func(t *testing.T, m mode, client, broker transport) {
		r := m.start(t, client, broker, nil, func(o Options, r *rig) {
			for s, far := range map[*stream.Stream]peer{o.Client: r.client, o.Broker: r.broker} {
				send(t, far, []byte("open, ahead"))
				expect(t, s, []byte("open, "))
				send(t, s, []byte("held, "))
				check(t, s.SetDeadline(time.Now()))
			}
		})
		expect(t, r.client, []byte("held, ahead"))
		expect(t, r.broker, []byte("held, ahead"))
		bulk := make([]byte, 6<<20)
		rand.Read(bulk)
		for _, ends := range [][2]peer{{r.client, r.broker}, {r.broker, r.client}} {
			go func() { _, _ = ends[0].Write(bulk); _ = ends[0].CloseWrite() }()
			if got, err := io.ReadAll(ends[1]); err != nil || !bytes.Equal(got, bulk) {
				t.Fatalf("%d bytes came, of %d: %v", len(got), len(bulk), err)
			}
		}
		r.endedBy(t, Client, "hung up")
		if up, down := r.Bytes(); up != down || up != int64(len(bulk)+len("ahead")) {
			t.Errorf("counted %d and %d bytes", up, down)
		}
	})
}

func TestABrokersLastWordsSurviveItsReset(t *testing.T) {
	eachTransport(t, func(t *testing.T, m mode, client, _ transport) {
		r := m.start(t, client, overTCP, nil)
		r.flood(t, r.client)
		farewell := closeFrame(&amqp.Error{Condition: amqp.InternalError})
		send(t, r.broker, farewell)
		r.broker.Close() // with input unread
		expectLast(t, r.client, farewell)
		r.endedBy(t, Broker, "")
	})
}

func TestCloseWaitsForTheClientsFrameBoundary(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		for _, cut := range []int{0, 3, 9, 30} {
			r := m.start(t, overTLS, overTCP, nil)
			send(t, r.broker, transfer, transfer[:cut])
			expect(t, r.client, transfer, transfer[:cut])
			r.Close(drain)
			send(t, r.client, transfer)
			send(t, r.broker, transfer[cut:], transfer)
			expectLast(t, r.broker, closeFrame(nil))
			if cut > 0 {
				expect(t, r.client, transfer[cut:])
			}
			expectLast(t, r.client, closeFrame(&drain))
			r.endedBy(t, Gateway, "draining")
		}
	})
}

func TestCloseNeverCompletesTheClientsFrame(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		r := m.start(t, overTLS, overTCP, nil)
		send(t, r.client, transfer[:30])
		expect(t, r.broker, transfer[:30])
		r.Close(drain)
		send(t, r.client, transfer[30:])
		expectLast(t, r.broker)
		expectLast(t, r.client, closeFrame(&drain))
	})
}

func TestNoCloseFollowsTheBrokers(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		r := m.start(t, overTLS, overTCP, nil)
		reason := amqp.Error{Condition: amqp.NotAllowed, Description: "no\nway"}
		_, fields, _ := amqp.Close{Error: &reason}.Encode().Described()
		farewell := frame(slices.Concat([]byte{1, 2, 3, 4, 0}, amqp.Symbol("amqp:close:list"), fields))
		farewell[4]++ // the first four bytes are an extended header
		for i := range farewell {
			send(t, r.broker, farewell[i:i+1])
			expect(t, r.client, farewell[i:i+1])
		}
		r.Close(drain)
		expectLast(t, r.client)
		expectLast(t, r.broker, closeFrame(nil))
		r.endedBy(t, Broker, `closed the connection with the error "amqp:not-allowed: no\nway"`)
	})
}

func TestCloseIsBoundedWhateverThePeersDo(t *testing.T) {
	t.Parallel()
	bothWays(t, func(t *testing.T, m mode) {
		t.Parallel()
		var rigs []*rig
		for _, client := range []transport{overTCP, overTLS, overOther} {
			stalled := m.start(t, client, overTCP, nil)
			stalled.flood(t, stalled.client)
			stalled.flood(t, stalled.broker)
			midFrame := m.start(t, client, overTCP, nil)
			send(t, midFrame.broker, transfer[:30])
			expect(t, midFrame.client, transfer[:30])
			rigs = append(rigs, stalled, midFrame)
		}
		for _, r := range rigs {
			r.Close(drain)
		}
		for _, r := range rigs {
			r.endedBy(t, Gateway, "draining")
		}
	})
}

func TestCloseMayComeBeforeStartAndAfterTheEnd(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		options := Options{Portable: m.portable}
		var client, broker peer
		options.Client, client = overTLS(t)
		options.Broker, broker = overTCP(t)
		send(t, options.Client, []byte("open"))
		tunnel, done := New(options), make(chan Result)
		tunnel.Close(drain)
		tunnel.Start(func(r Result) { done <- r })
		expectLast(t, client, []byte("open"), closeFrame(&drain))
		expectLast(t, broker, closeFrame(nil))
		<-done
		tunnel.Close(drain)
	})
}

func rules(t testing.TB) *Rules {
	p, err := policy.Parse([]byte("rules: [{name: r, send: [ok]}]"))
	check(t, err)
	grant, err := p.Admit(policy.Client{User: "alice"})
	check(t, err)
	return &Rules{Grant: grant, Report: reporter{}}
}

type reporter struct{ panics bool }

func (r reporter) Denied(Denial) {
	if r.panics {
		panic("a bug")
	}
}

func (reporter) PastDeny(Denial)              {}
func (reporter) Slowed(Denial, time.Duration) {}
func (reporter) Used(enforce.Use)             {}
func (reporter) LogsUse() bool                { return false }

func attachTo(address string) []byte {
	return frame(amqp.Attach{Name: "l", Target: amqp.Target{Address: amqp.Text(address)}.Encode()}.Encode())
}

func (r *rig) begin(t testing.TB) {
	begin, answer := frame(amqp.Begin{}.Encode()), frame(amqp.Begin{RemoteChannel: amqp.Some[uint16](0)}.Encode())
	send(t, r.client, begin)
	expect(t, r.broker, begin)
	send(t, r.broker, answer)
	expect(t, r.client, answer)
}

func TestRulesAnswerTheClientAndCloseOnAViolation(t *testing.T) {
	eachTransport(t, func(t *testing.T, m mode, client, broker transport) {
		r := m.start(t, client, broker, rules(t))
		r.begin(t)
		send(t, r.client, attachTo("secret"))
		next := func(want amqp.Code) {
			f, err := amqp.ReadFrame(r.client, amqp.FrameAMQP, amqp.MinMaxFrameSize)
			check(t, err)
			if code, _, _ := amqp.CutDescriptor(f.Body()); code != want {
				t.Fatalf("the client got %v, want %v", code, want)
			}
		}
		next(amqp.CodeAttach)
		next(amqp.CodeDetach)
		send(t, r.client, frame(nil), frame(amqp.Text("junk")), frame(nil))
		next(amqp.CodeClose)
		expectLast(t, r.client)
		expectLast(t, r.broker, frame(nil), closeFrame(nil))
		r.endedBy(t, Gateway, "cannot read a frame")
	})
}

func TestAPanicEndsOnlyItsTunnel(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		faulty := rules(t)
		faulty.Report = reporter{panics: true}
		r := m.start(t, overTLS, overTCP, faulty)
		r.begin(t)
		send(t, r.client, attachTo("secret"))
		if got := <-r.results; got.By != Gateway || got.Panic == nil || !strings.Contains(got.Panic.Error(), "a bug") {
			t.Errorf("result %+v", got)
		}
		expectLast(t, r.broker)
	})
}

func TestRegrantNeedsRulesFromTheStart(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		r := m.start(t, overTCP, overTCP, nil)
		if err := r.Regrant(rules(t).Grant, enforce.Enforcing); !errors.Is(err, ErrUnwatched) {
			t.Errorf("a new policy: %v", err)
		}
		check(t, r.Regrant(nil, enforce.Following))
		check(t, r.Regrant(rules(t).Grant, enforce.Auditing))
	})
}
