//go:build linux

package faults

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	ber "github.com/go-asn1-ber/asn1-ber"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A way is what a faulty peer does in place of sending a message. It then says no more.
type way func(victim *leg, message []byte)

var ways = map[string]way{
	"stall":  func(*leg, []byte) {},
	"reset":  func(victim *leg, _ []byte) { reset(victim.socket) },
	"noise":  func(victim *leg, _ []byte) { _, _ = victim.Write(bytes.Repeat([]byte("\xfe\x01 no\r\n"), 500)) },
	"hollow": func(victim *leg, message []byte) { _, _ = victim.Write(hollow(message)) },
}

func reset(socket net.Conn) {
	_ = socket.(*net.TCPConn).SetLinger(0) // fails only if it is closed already
	socket.Close()
}

// relay stands before a real server. It ends TLS wherever that starts, takes each message of one
// side as a step, and breaks one step. Steps are counted across connections.
type relay struct {
	target       string
	targetTLS    *tls.Config // nil for a target without TLS
	faultyClient bool        // otherwise the server is the faulty side
	fault        way         // nil to break nothing
	faultStep    int
	// background marks an exchange that outlives the login which began it, and pauses between its connections.
	background bool

	address string
	open    atomic.Int64 // connections being relayed
	struck  atomic.Bool  // the fault has happened
	dropped atomic.Bool  // and its victim has hung up
	mu      sync.Mutex
	steps   [][]byte
}

func (r *relay) start(t *testing.T) *relay {
	r.address = peers.Serve(t, r.serve)
	return r
}

// takeSteps returns the steps so far, and counts from the start again.
func (r *relay) takeSteps() (steps [][]byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	steps, r.steps = r.steps, nil
	return steps
}

// restart counts from the start again, once no earlier exchange can add a step.
func (r *relay) restart(t *testing.T) {
	t.Helper()
	r.waitIdle(t)
	r.takeSteps()
}

func (r *relay) waitIdle(t *testing.T) {
	t.Helper()
	peers.Wait(t, "the relay's connections to end", func() bool { return r.open.Load() == 0 })
}

// breaks counts a step and, if it is the one, does the harm. A message for a victim that has
// hung up already is no step: nobody would meet the fault, or be seen to drop its cause.
func (r *relay) breaks(victim *leg, message []byte) bool {
	if bytes.HasPrefix(message, []byte("SEQ ")) { // BEEP's flow control comes at no fixed place
		return false
	}
	r.mu.Lock()
	if victim.ended {
		r.mu.Unlock()
		return false
	}
	due := r.fault != nil && len(r.steps) == r.faultStep && !r.struck.Swap(true)
	r.steps = append(r.steps, message)
	victim.broken.Store(due)
	r.mu.Unlock()
	if due {
		r.fault(victim, message)
	}
	return due
}

// noteEnd shares a lock with breaks, so that a leg either ends before the fault or counts as dropped.
func (r *relay) noteEnd(l *leg) {
	r.mu.Lock()
	defer r.mu.Unlock()
	l.ended = true
	if l.broken.Load() {
		r.dropped.Store(true)
	}
}

// leg is one of a relayed connection's two sockets, perhaps under TLS.
type leg struct {
	net.Conn
	socket net.Conn
	in     *bufio.Reader
	broken atomic.Bool // it is the victim of the fault
	ended  bool        // nothing reads it any more; guarded by the relay's mu
}

func newLeg(conn, socket net.Conn) *leg {
	return &leg{Conn: conn, socket: socket, in: bufio.NewReader(conn)}
}

func (l *leg) Read(p []byte) (int, error) { return l.in.Read(p) }

var tlsHandshake = []byte("\x16\x03\x03\x00\x10 a TLS handshake")

func (r *relay) serve(ctx context.Context, conn net.Conn) {
	r.open.Add(1)
	defer r.open.Add(-1)
	socket, err := net.Dial("tcp", r.target)
	if err != nil {
		return
	}
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { socket.Close() })()
	client, server := newLeg(conn, conn), newLeg(socket, socket)
	if r.carry(client, server) {
		server.ended = false // It was only paused.
		victim := client
		if r.faultyClient {
			victim = server
		}
		if r.breaks(victim, tlsHandshake) {
			_, _ = io.Copy(io.Discard, victim)
			r.dropped.Store(true)
			return
		}
		if r.targetTLS != nil {
			server = newLeg(tls.Client(server, r.targetTLS), socket)
		}
		r.carry(newLeg(tls.Server(client, serverTLS), conn), server)
	}
}

// carry passes messages both ways, until the connection ends or the client starts TLS.
func (r *relay) carry(client, server *leg) (startsTLS bool) {
	var pausing atomic.Bool
	var answering sync.WaitGroup
	answering.Go(func() {
		if r.pump(client, server, !r.faultyClient); !pausing.Load() && !client.broken.Load() {
			client.Close()
		}
	})
	startsTLS = r.pump(server, client, r.faultyClient)
	if pausing.Store(startsTLS); !server.broken.Load() {
		_ = server.socket.SetReadDeadline(time.Now())
	}
	answering.Wait()
	return startsTLS && server.socket.SetReadDeadline(time.Time{}) == nil
}

func (r *relay) pump(to, from *leg, faulty bool) (startsTLS bool) {
	for {
		if first, err := from.in.Peek(1); err == nil && first[0] == tlsHandshake[0] && !from.broken.Load() && !to.broken.Load() {
			return true
		}
		message, err := readMessage(from.in)
		if err != nil {
			r.noteEnd(from)
			return false
		}
		if !to.broken.Load() && !from.broken.Load() && (!faulty || !r.breaks(to, message)) {
			_, _ = to.Write(message) // the other pump sees a failure
		}
	}
}

// readMessage knows AMQP, LDAP, BEEP and HTTP by their first bytes. Of anything else it takes what has come.
func readMessage(in *bufio.Reader) (message []byte, err error) {
	if _, err := in.Peek(1); err != nil {
		return nil, err
	}
	start, _ := in.Peek(min(4, in.Buffered()))
	size, end := in.Buffered(), ""
	switch word := string(start); {
	case word == "AMQP":
		size = 8
	case word[0] == 0 && len(word) == 4:
		size = int(binary.BigEndian.Uint32(start))
	case word[0] == berSequence:
		var raw bytes.Buffer
		_, err := ber.ReadPacket(io.TeeReader(in, &raw))
		return raw.Bytes(), err
	case word == "SEQ ":
		end = "\r\n"
	case word == "MSG ", word == "RPY ", word == "ERR ":
		end = "END\r\n"
	case word == "GET ", word == "HTTP":
		end = "\r\n\r\n"
	}
	if end == "" {
		message = make([]byte, size)
		_, err = io.ReadFull(in, message)
	}
	for err == nil && !bytes.HasSuffix(message, []byte(end)) {
		var line []byte
		line, err = in.ReadBytes('\n')
		message = append(message, line...)
	}
	return message, err
}

const berSequence = 0x30

// hollow keeps a message's framing, so that the nonsense inside reaches the next parser.
func hollow(message []byte) []byte {
	head, tail := 1, 0
	switch line := bytes.IndexByte(message, '\n') + 1; {
	case message[0] == berSequence: // the operation, with no content
		parts := ber.DecodePacket(message).Children
		content := slices.Concat(parts[0].Bytes(), parts[1].Bytes()[:1], []byte{0})
		return append([]byte{berSequence, byte(len(content))}, content...)
	case message[0] == 0:
		head = 8
	case message[0] == tlsHandshake[0], bytes.HasPrefix(message, []byte("AMQP")):
		head = 5
	case bytes.HasSuffix(message, []byte("END\r\n")):
		head, tail = line, len("END\r\n")
	case bytes.HasSuffix(message, []byte("\r\n\r\n")):
		head, tail = line, len("\r\n\r\n")
	case bytes.HasSuffix(message, []byte("\r\n")):
		tail = len("\r\n")
	}
	return slices.Concat(message[:head], bytes.Repeat([]byte{0xff}, len(message)-head-tail), message[len(message)-tail:])
}

// everyFault starts a relay like the model for each way to break each of its steps.
func everyFault(t *testing.T, model *relay, steps [][]byte, atLeast int) map[string]*relay {
	t.Helper()
	if len(steps) < atLeast {
		t.Fatalf("a good exchange has only the steps %q", steps)
	}
	relays := map[string]*relay{}
	for i, step := range steps {
		t.Logf("step %d: %.100q", i, step)
		for name, fault := range ways {
			r := &relay{
				target: model.target, targetTLS: model.targetTLS, faultyClient: model.faultyClient, background: model.background,
				fault: fault, faultStep: i,
			}
			relays[fmt.Sprint(name, "-", i)] = r.start(t)
		}
	}
	return relays
}

// strike repeats an exchange until it has met the fault, since a slow machine can time out before that.
// Each try has the relay to itself, or the fault could fall on an earlier try's connection.
func (r *relay) strike(t *testing.T, exchange func()) {
	t.Helper()
	peers.Wait(t, "the exchange to reach the fault", func() bool {
		if !r.background {
			r.takeSteps()
		}
		began := time.Now()
		exchange()
		if took := time.Since(began); took > longestWait {
			t.Errorf("the exchange took %v", took)
		}
		peers.Wait(t, "the fault, or the end of the exchange", func() bool { return r.struck.Load() || r.open.Load() == 0 })
		return r.struck.Load()
	})
}

// Servers under test give up after shortTimeout. The rest of longestWait is for a loaded machine.
const (
	shortTimeout = "4s"
	longestWait  = 40 * time.Second
)

func (r *relay) waitDropped(t *testing.T) {
	t.Helper()
	peers.Wait(t, "the faulty peer to be dropped", r.dropped.Load)
}

func TestTheRelayStrikesOnlyAVictimThatIsStillThere(t *testing.T) {
	for _, hangsUpFirst := range []bool{false, true} {
		near, far := net.Pipe()
		r, victim := &relay{fault: ways["stall"]}, newLeg(near, near)
		hangUp := func() {
			far.Close()
			r.pump(nil, victim, false)
		}
		if hangsUpFirst {
			hangUp()
		}
		r.breaks(victim, []byte("an answer"))
		if !hangsUpFirst {
			hangUp()
		}
		if struck, dropped := r.struck.Load(), r.dropped.Load(); struck == hangsUpFirst || dropped != struck {
			t.Errorf("hangs up first: %v; struck: %v; dropped: %v", hangsUpFirst, struck, dropped)
		}
	}
}
