package tunnel

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/stream"
	gateway "github.com/amqp-gw/amqp-gw/internal/transport"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// These tests run on real sockets and the real clock. To pass on a busy machine, each
// shortens only the timeout that must end its tunnel, and puts the others out of reach.
const (
	soon  = 200 * time.Millisecond
	never = time.Hour
)

var patient = timeouts{interval: 20 * time.Millisecond, closing: never, lost: never, stalled: never, longest: never}

// A farEnd is a peer whose socket the test can reach beneath any layers.
type farEnd struct {
	net.Conn
	socket *net.TCPConn
}

func (f farEnd) Close() error { return f.socket.Close() }

func (f farEnd) CloseWrite() error {
	if secured, ok := f.Conn.(*tls.Conn); ok {
		return errors.Join(secured.CloseWrite(), f.socket.CloseWrite())
	}
	return f.socket.CloseWrite()
}

func reset(t *testing.T, p peer) {
	check(t, errors.Join(p.(farEnd).socket.SetLinger(0), p.Close()))
}

// over makes a leg as a listener of that scheme does, with a send buffer that is soon full.
func over(scheme string) transport {
	return func(t testing.TB) (*stream.Stream, peer) {
		near, socket := sockets(t)
		check(t, near.SetWriteBuffer(32<<10))
		listener, far := config.Listener{Scheme: scheme}, farEnd{socket, socket}
		if listener.TLS() {
			far.Conn = tls.Client(socket, clientConfig)
		}
		errs := make(chan error, 1)
		go func() {
			var err error
			if listener.WebSocket() {
				far.Conn, err = upgraded(t.Context(), far.Conn)
			}
			if err == nil {
				_, err = far.Write([]byte("A"))
			}
			errs <- err
		}()
		conn, err := gateway.New(near, listener).Open(t.Context(), serverConfig, nil)
		check(t, err)
		expect(t, conn.Stream, []byte("A"))
		check(t, <-errs)
		if listener.WebSocket() {
			t.Cleanup(func() { socket.Close(); far.Conn.Close() })
		}
		return conn.Stream, far
	}
}

func upgraded(ctx context.Context, conn net.Conn) (net.Conn, error) {
	dial := func(context.Context, string, string) (net.Conn, error) { return conn, nil }
	options := &websocket.DialOptions{HTTPClient: &http.Client{Transport: &http.Transport{DialContext: dial}}}
	ws, response, err := websocket.Dial(ctx, "ws://localhost", options)
	if err != nil {
		return nil, err
	}
	if response.Body != nil {
		response.Body.Close()
	}
	return websocket.NetConn(context.Background(), ws, websocket.MessageBinary), nil
}

// A route is one way through the gateway.
type route struct {
	client, broker   string // schemes
	policy, portable bool
}

var routes = []route{
	{client: "amqp", broker: "amqp"}, // spliced
	{client: "amqp", broker: "amqp", portable: true},
	{client: "amqp", broker: "amqp", policy: true},
	{client: "amqps", broker: "amqp"},
	{client: "amqps", broker: "amqps", policy: true},
	{client: "amqps", broker: "amqps", policy: true, portable: true},
	{client: "ws", broker: "amqp"},
	{client: "wss", broker: "amqp", policy: true},
}

func (w route) String() string {
	return fmt.Sprintf("%s to %s, policy %t, portable %t", w.client, w.broker, w.policy, w.portable)
}

func (w route) webSocket() bool { return config.Listener{Scheme: w.client}.WebSocket() }

func (w route) start(t *testing.T, limits timeouts) *rig {
	var policy *Rules
	if w.policy {
		policy = rules(t)
	}
	return mode{w.portable, limits}.start(t, over(w.client), over(w.broker), policy)
}

// atOnce runs a test for each case at the same time. They mostly wait, and t.Parallel would allow only one a core.
func atOnce[Case comparable](t *testing.T, cases []Case, test func(*testing.T, Case)) {
	var running sync.WaitGroup
	for _, c := range cases {
		running.Go(func() { t.Run(fmt.Sprint(c), func(t *testing.T) { test(t, c) }) })
	}
	running.Wait()
}

// What the peer that stays is doing.
type conduct string

const (
	idling  conduct = "idle"
	blocked conduct = "blocked" // It does not read, and the other's bytes have filled the way to it.
	sending conduct = "sending"
)

// A scene is one cell of the matrix, just before the leaver acts.
type scene struct {
	*rig
	route          route
	party          Party // the leaver
	leaver, stayer peer
	conduct        conduct
	sent           []byte        // by the leaver
	stopSending    func() []byte // returns what the stayer has sent
}

// A filler is a frame that any policy lets pass either way, since it names no session. Padding is 16 KiB of them.
var (
	filler  = frame(amqp.Detach{Error: amqp.NewError(amqp.InternalError, strings.Repeat("x", 460))}.Encode())
	padding = bytes.Repeat(filler, 32)
)

// eachScene runs a test for each route, each leaver, and each conduct of the other peer.
func eachScene(t *testing.T, shorten func(*timeouts, Party, conduct), test func(*testing.T, *scene)) {
	t.Parallel()
	atOnce(t, routes, func(t *testing.T, w route) {
		atOnce(t, []Party{Client, Broker}, func(t *testing.T, party Party) {
			atOnce(t, []conduct{idling, blocked, sending}, func(t *testing.T, c conduct) {
				limits := patient
				shorten(&limits, party, c)
				s := &scene{rig: w.start(t, limits), route: w, party: party, conduct: c, stopSending: func() []byte { return nil }}
				if s.leaver, s.stayer = s.client, s.broker; party == Broker {
					s.leaver, s.stayer = s.broker, s.client
				}
				switch c {
				case idling:
				case blocked:
					s.sent = s.block(t, s.leaver)
				case sending:
					s.stopSending = keepSending(s.stayer)
					defer s.stopSending()
				}
				test(t, s)
			})
		})
	})
}

// block sends until the direction waits for room, and then a little more. Unlike a flood, that leaves room for a hang-up to arrive.
func (r *rig) block(t *testing.T, from peer) (sent []byte) {
	source := &r.Tunnel.client
	if from == r.broker {
		source = &r.Tunnel.broker
	}
	for waits := 0; waits < 8; {
		waits = 0
		send(t, from, padding)
		sent = append(sent, padding...)
		peers.Wait(t, "the bytes to pass or stall", func() bool {
			read := source.received.Load() == int64(len(sent))
			if source.activity.Load() != busy {
				return read
			}
			if r.other(source).stream.Status().Backlog {
				waits++
			}
			return waits == 8
		})
	}
	send(t, from, filler)
	return append(sent, filler...)
}

// keepSending sends heartbeats until stop is called, which returns them.
func keepSending(from peer) (stop func() []byte) {
	stopped, sent := make(chan struct{}), make(chan []byte)
	go func() {
		var all []byte
		for {
			if _, err := from.Write(frame(nil)); err == nil {
				all = append(all, frame(nil)...)
			}
			select {
			case <-stopped:
				sent <- all
				return
			case <-time.After(10 * time.Millisecond):
			}
		}
	}()
	return sync.OnceValue(func() []byte { close(stopped); return <-sent })
}

// ends wants the tunnel to end with no help from the test.
func (r *rig) ends(t *testing.T, by Party, reason string) {
	t.Helper()
	peers.Wait(t, "the tunnel to end", func() bool { return len(r.results) > 0 })
	r.endedBy(t, by, reason)
}

// lasts wants the tunnel to outlive any short timeout.
func (r *rig) lasts(t *testing.T) {
	t.Helper()
	select {
	case result := <-r.results:
		t.Fatalf("the tunnel ended: %+v", result)
	case <-time.After(2 * soon):
	}
}

func TestAResetEndsATunnel(t *testing.T) {
	eachScene(t, func(limits *timeouts, leaver Party, _ conduct) {
		if leaver == Client {
			limits.lost = soon
		} else {
			limits.stalled = soon
		}
	}, func(t *testing.T, s *scene) {
		reset(t, s.leaver)
		s.ends(t, s.party, "")
	})
}

func TestAResetAfterAHalfCloseEndsATunnel(t *testing.T) {
	t.Parallel()
	atOnce(t, routes, func(t *testing.T, w route) {
		limits := patient
		limits.lost = soon
		r := w.start(t, limits)
		check(t, r.client.CloseWrite())
		_, err := io.ReadAll(r.broker)
		check(t, err)
		reset(t, r.client)
		r.ends(t, Client, "hung up")
	})
}

func TestAResetEndsATunnelThatIsFullBothWays(t *testing.T) {
	t.Parallel()
	atOnce(t, routes, func(t *testing.T, w route) {
		atOnce(t, []Party{Client, Broker}, func(t *testing.T, party Party) {
			limits := patient
			limits.lost, limits.stalled = soon, soon
			r := w.start(t, limits)
			r.block(t, r.client)
			r.block(t, r.broker)
			reset(t, map[Party]peer{Client: r.client, Broker: r.broker}[party])
			r.ends(t, party, "broke")
		})
	})
}

// A peer that goes on sending renews one timeout, and meets the other.
func shortenHalfClosed(limits *timeouts, _ Party, c conduct) {
	if c == sending {
		limits.longest = soon
	} else {
		limits.stalled = soon
	}
}

func TestAHalfCloseEndsATunnel(t *testing.T) {
	eachScene(t, shortenHalfClosed, func(t *testing.T, s *scene) {
		check(t, s.leaver.CloseWrite())
		s.ends(t, s.party, "hung up")
	})
}

func TestACloseEndsATunnel(t *testing.T) {
	eachScene(t, shortenHalfClosed, func(t *testing.T, s *scene) {
		send(t, s.leaver, closeFrame(nil))
		if s.spliced || s.conduct == blocked { // The close is not seen, so the peer must hang up too.
			check(t, s.leaver.CloseWrite())
			s.ends(t, s.party, "")
		} else {
			s.ends(t, s.party, "closed the connection")
		}
	})
}

func TestAnOrderlyEndLosesNothing(t *testing.T) {
	for name, halfCloses := range map[string]bool{"a close": false, "a close and a half-close": true} {
		t.Run(name, func(t *testing.T) {
			eachScene(t, func(limits *timeouts, _ Party, _ conduct) { limits.lost = soon }, func(t *testing.T, s *scene) {
				send(t, s.leaver, closeFrame(nil))
				if halfCloses {
					check(t, s.leaver.CloseWrite())
				}
				// A WebSocket cannot be told of a half-close and still answer.
				answers := !halfCloses || s.party == Client || !s.route.webSocket()
				if answers || s.conduct == blocked {
					s.lasts(t)
				}
				expect(t, s.stayer, s.sent, closeFrame(nil))
				if answers {
					before := s.stopSending()
					send(t, s.stayer, closeFrame(nil))
					expect(t, s.leaver, before, closeFrame(nil))
				}
				s.leaver.Close()
				_, _ = io.Copy(io.Discard, s.stayer) // A spliced tunnel names whoever hangs up first.
				s.stayer.Close()
				s.ends(t, s.party, "")
			})
		})
	}
}

func TestAPeerThatStopsReadingEndsNothing(t *testing.T) {
	eachScene(t, func(limits *timeouts, _ Party, _ conduct) {
		limits.closing, limits.lost, limits.stalled, limits.longest = soon, soon, soon, soon
	}, func(t *testing.T, s *scene) {
		var unread []byte
		if s.conduct != sending {
			unread = s.block(t, s.stayer)
		}
		s.lasts(t)
		expect(t, s.leaver, unread, s.stopSending())
		expect(t, s.stayer, s.sent)
	})
}

func TestASlowReaderGetsTheLastBytesOfAPeerThatHasLeft(t *testing.T) {
	t.Parallel()
	atOnce(t, routes, func(t *testing.T, w route) {
		limits := patient
		limits.stalled = 3 * time.Second
		narrow := func(t testing.TB) (*stream.Stream, peer) {
			s, far := over(w.client)(t)
			check(t, far.(farEnd).socket.SetReadBuffer(64<<10))
			return s, far
		}
		r := mode{w.portable, limits}.start(t, narrow, over(w.broker), nil)
		const batches = 64
		go func() { _, _ = r.broker.Write(bytes.Repeat(padding, batches)); _ = r.broker.CloseWrite() }()
		for range batches {
			expect(t, r.client, padding)
			time.Sleep(80 * time.Millisecond)
		}
		r.client.Close()
		r.ends(t, Broker, "hung up")
	})
}

func TestASlowedClient(t *testing.T) {
	t.Parallel()
	const rate, count = 10, 55
	slowed := slices.DeleteFunc(slices.Clone(routes), func(w route) bool { return !w.policy })
	start := func(t *testing.T, w route, limits timeouts, count int) *rig {
		r := mode{w.portable, limits}.start(t, over(w.client), over(w.broker), rated(t, rate))
		r.attach(t)
		send(t, r.client, messages(count))
		expectMessages(t, r.broker, 1)
		return r
	}
	ways := map[string]func(*testing.T, *rig){
		"half-closes":    func(t *testing.T, r *rig) { check(t, r.client.CloseWrite()) },
		"is half-closed": func(t *testing.T, r *rig) { check(t, r.broker.CloseWrite()) },
		"closes its socket while the broker sends": func(t *testing.T, r *rig) {
			check(t, r.client.Close())
			stop := keepSending(r.broker)
			t.Cleanup(func() { stop() })
		},
	}
	atOnce(t, append(slices.Collect(maps.Keys(ways)), "resets"), func(t *testing.T, way string) {
		atOnce(t, slowed, func(t *testing.T, w route) {
			limits := patient
			if way == "resets" {
				limits.lost = soon
				r := start(t, w, limits, 150*rate) // more than peers.Patience would let pass
				reset(t, r.client)
				r.ends(t, Client, "broke")
				return
			}
			limits.lost, limits.stalled = 3*time.Second, 3*time.Second
			r := start(t, w, limits, count)
			ways[way](t, r)
			expectMessages(t, r.broker, count-1)
		})
	})
}
