//go:build linux

package faults

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/memqueue"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// flood opens connections that send one of the starts and then, unless that is empty, a byte a second.
func flood(t *testing.T, address string, count int, starts ...string) (end func()) {
	var all, talkers []net.Conn
	for i := range count {
		conn := wire.Dial(t, address).Conn
		if all = append(all, conn); starts[i%len(starts)] != "" {
			_, _ = io.WriteString(conn, starts[i%len(starts)]) // the server may drop it at any time
			talkers = append(talkers, conn)
		}
	}
	ctx, stop := context.WithCancel(t.Context())
	var trickling sync.WaitGroup
	trickling.Go(func() {
		for tick := time.Tick(time.Second); ctx.Err() == nil; <-tick {
			for _, conn := range talkers {
				_, _ = io.WriteString(conn, "a")
			}
		}
	})
	t.Cleanup(trickling.Wait)
	return func() {
		stop()
		for _, conn := range all {
			reset(conn)
		}
	}
}

func TestThousandsOfSilentAndSlowClients(t *testing.T) {
	t.Parallel()
	const (
		clients, held = 3000, 2048 // the SACRED server's limit on sessions without a login
		each          = 96 << 10   // of heap and stack
	)
	check := func(t *testing.T, s *server, gauge string, goodClient func(), starts ...string) {
		goodClient()
		memory := func() int { return s.footprint(t).heap + s.scrape(t)("go_memstats_stack_inuse_bytes") }
		before, memoryBefore := s.footprint(t), memory()
		end := flood(t, s.address, clients, starts...)
		s.waitMetric(t, gauge, held)
		goodClient()
		cost := (memory() - memoryBefore) / held
		if t.Logf("a client costs %d bytes", cost); cost > each {
			t.Errorf("that is more than %d", each)
		}
		s.WaitUntil(t, "the surplus to be dropped", func() bool { return s.scrape(t)("process_open_fds") <= before.files+held })
		end()
		// The runtime keeps a record of each goroutine and descriptor that it ever had at once.
		s.waitFootprint(t, before, heapNoise+clients*2<<10)
	}
	t.Run("gateway", func(t *testing.T) {
		g := startGateway(t, peers.Settings{
			"UPSTREAM": wire.StartBroker(t).URL, "UPSTREAM_HEALTH_INTERVAL": "0", "MAX_HANDSHAKES": "2048", "LOG_LEVEL": "error",
		})
		check(t, g, "amqp_gw_pending_handshakes", func() { wire.Dial(t, g.address).StartTLS(clientTLS).Enter("alice").Close() },
			"", "\x16\x03\x01\x10\x00", "", string(wire.SASL)+"\x00\x01\x00\x00\x02\x01\x00\x00")
	})
	t.Run("SACRED", func(t *testing.T) {
		s := startSacred(t, "pw", peers.Settings{"LOG_LEVEL": "error"})
		check(t, s, "amqp_gw_sacred_sessions", func() { s.session(t).Close() }, "", "RPY 0 0 . 0 4096\r\n")
	})
}

func TestAConsumerThatStopsReading(t *testing.T) {
	t.Parallel()
	const farMoreThanSocketsHold = 256 << 20
	transfer := amqp.AppendFrame(nil, amqp.FrameAMQP, 0, amqp.Transfer{More: true}.Encode(), bytes.Repeat([]byte("m"), 60<<10))
	type setup struct {
		tls    bool
		policy string
	}
	together(t, map[string]setup{"spliced": {}, "TLS": {tls: true}, "policy": {true, openPolicy(t)}}, func(t *testing.T, c setup) {
		var pouring atomic.Bool
		poured := make(chan int, 1)
		broker := peers.Serve(t, func(ctx context.Context, conn net.Conn) {
			if !pouring.Swap(false) {
				new(memqueue.Broker).ServeConn(ctx, conn)
				return
			}
			_, err := conn.Write(brokerGreeting(wire.Open("")))
			total := 0
			for n := 0; err == nil && total < farMoreThanSocketsHold; total += n {
				if err = conn.SetWriteDeadline(time.Now().Add(2 * time.Second)); err == nil {
					n, err = conn.Write(transfer)
				}
			}
			if !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("the broker was not held back: %d bytes, %v", total, err)
			}
			poured <- total
			<-ctx.Done()
		})
		g := startGateway(t, peers.Settings{"UPSTREAM": "amqp://" + broker, "UPSTREAM_HEALTH_INTERVAL": "0", "POLICY_FILE": c.policy})
		dial := func() *wire.Conn {
			if c.tls {
				return wire.Dial(t, g.address).StartTLS(clientTLS)
			}
			return wire.Dial(t, g.address)
		}
		dial().Enter("alice")
		before := g.footprint(t)
		pouring.Store(true)
		consumer := dial()
		wantVerdict(t, enter(consumer, nil, wire.Plain("alice", "pw", ""), wire.Open("")), admitted)
		frames := <-poured / len(transfer)
		if grown := g.footprint(t).heap - before.heap; grown > 2*heapNoise {
			t.Errorf("the heap grew by %d bytes", grown)
		}
		dial().Enter("bob")
		for range frames {
			consumer.Expect(transfer)
		}
	})
}
