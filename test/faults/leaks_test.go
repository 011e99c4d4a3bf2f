//go:build linux

package faults

import (
	"crypto/rand"
	"crypto/tls"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestTwentyThousandConnectionsLeaveNothingBehind(t *testing.T) {
	t.Parallel()
	const warmUp, connections, workers = 1000, 20_000, 4
	users, broker := cheapUsers(t, "pw"), wire.StartBroker(t, "alice")
	routes := "routes:\n" +
		"  - {name: own, hostnames: own, upstream_connect_timeout: 1m, users_file: " + users + ", policy_file: " + openPolicy(t) + ", upstream: 'amqp://alice:" + peers.Password("alice") + "@" + broker.Address + "'}\n" +
		"  - {name: down, hostnames: down, upstream: 'amqp://" + peers.FreeAddress(t) + "'}\n"
	g := startGateway(t, peers.Settings{
		"CONFIG": peers.WriteFile(t, "gw.yaml", routes), "UPSTREAM": broker.URL, "UPSTREAM_HEALTH_INTERVAL": "0", "UPSTREAM_CONNECT_TIMEOUT": "1m", "LOG_LEVEL": "error",
	})
	kinds := connectionKinds()
	round := func(count int64) {
		var next atomic.Int64
		var running sync.WaitGroup
		for range workers {
			running.Go(func() {
				for i := int(next.Add(1)); int64(i) <= count && !t.Failed(); i = int(next.Add(1)) {
					conn, err := net.Dial("tcp", g.address)
					if err != nil {
						t.Error(err)
						return
					}
					kind := kinds[i%len(kinds)]
					if got := kind.run(conn); got != kind.want {
						t.Errorf("connection %d: %q, want %q", i, got, kind.want)
					}
					if i%2 == 0 {
						conn.Close()
					} else {
						reset(conn)
					}
				}
			})
		}
		running.Wait()
		g.waitMetric(t, "amqp_gw_pending_handshakes", 0)
		for _, route := range []string{"default", "own"} {
			g.waitMetric(t, `amqp_gw_connections{route="`+route+`"}`, 0)
		}
	}
	round(warmUp)
	before := g.footprint(t)
	round(connections)
	g.waitFootprint(t, before, heapNoise)

	// Each of the three readings would have shown a leak of one connection in fifty.
	for range connections / 50 {
		wantVerdict(t, enter(wire.Dial(t, g.address), nil, wire.Plain("alice", "pw", "own"), wire.Open("")), admitted)
	}
	if leaky := g.footprint(t); leaky.goroutines <= before.goroutines+goroutineNoise || leaky.files <= before.files || leaky.heap <= before.heap+heapNoise {
		t.Errorf("open connections do not show: %+v", leaky)
	}
}

type connectionKind struct {
	run  func(net.Conn) string
	want string
}

// connectionKinds has an odd length, so that each kind ends both in order and by a reset.
func connectionKinds() []connectionKind {
	login := func(user, password, route string, open []byte) func(net.Conn) string {
		return func(conn net.Conn) string { return enter(conn, nil, wire.Plain(user, password, route), open) }
	}
	says := func(parts ...[]byte) connectionKind {
		return connectionKind{run: func(conn net.Conn) string {
			// A gateway that has answered has accepted, so the connections cannot pile up before it.
			_, _ = conn.Write(slices.Concat(parts...))
			if _, err := conn.Read(make([]byte, 1)); err != nil {
				return err.Error()
			}
			return ""
		}}
	}
	open, password := wire.Open(""), peers.Password("alice")
	denied := wire.Frame(amqp.Attach{Name: "l", Target: amqp.Target{Address: amqp.Text("closed")}.Encode()}.Encode())
	plain := []connectionKind{
		{login("alice", password, "", open), admitted},
		{login("alice", "pw", "own", slices.Concat(open, wire.Begin(), denied)), admitted},
		{login("alice", "pw", "own", slices.Concat(open, []byte("no frame at all"))), admitted},
		{login("alice", "pw", "own", wire.Begin()), string(amqp.DecodeError)},
		{func(conn net.Conn) string { return login(rand.Text(), "wrong", "", open)(conn) }, "auth"},
		{login("alice", "pw", "down", open), "sys-temp"},
		{login("", "", "own", open), "auth"},
		{run: func(net.Conn) string { return "" }},
		says([]byte("GET / HTTP/1.1\r\n\r\n")),
		says(wire.AMQP),
		says(wire.SASL),
		says(wire.SASL, wire.Plain("alice", password, "")[:12]),
		says(wire.SASL, []byte("\xff\xff\xff\xff\x02\x01\x00\x00")),
		says(wire.TLS),
		says([]byte("\x16\x03\x01\x00\x04junk")),
	}
	resuming := clientTLS.Clone()
	resuming.ClientSessionCache, resuming.CurvePreferences = tls.NewLRUClientSessionCache(1), []tls.CurveID{tls.X25519}
	secured := connectionKind{func(conn net.Conn) string { return login("alice", "pw", "own", open)(tls.Client(conn, resuming)) }, admitted}
	return append(slices.Repeat(plain, 2), secured)
}
