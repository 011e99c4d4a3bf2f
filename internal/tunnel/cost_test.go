//go:build !race

// The race detector allocates, enlarges stacks and empties pools, so these tests need a build without it.

package tunnel

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"runtime"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// roundTripAllocations counts the whole process's allocations while a transfer goes from one peer to the other and back.
func roundTripAllocations(t *testing.T, client, broker io.ReadWriter) float64 {
	got := make([]byte, len(transfer))
	pass := func(from io.Writer, to io.Reader) {
		if _, err := from.Write(transfer); err != nil {
			t.Fatal(err)
		}
		if _, err := io.ReadFull(to, got); err != nil || !bytes.Equal(got, transfer) {
			t.Fatal(err)
		}
	}
	return testing.AllocsPerRun(500, func() { pass(client, broker); pass(broker, client) })
}

func TestARoundTripAllocatesOnlyWhatCryptoTLSDoes(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		near, far := sockets(t)
		server, client := tls.Server(near, serverConfig), tls.Client(far, clientConfig)
		errs := make(chan error, 1)
		go func() { errs <- server.Handshake() }()
		check(t, errors.Join(client.Handshake(), <-errs))
		for name, c := range map[string]struct {
			client  transport
			control float64
		}{"TCP": {overTCP, 0}, "TLS": {overTLS, roundTripAllocations(t, client, server)}} {
			for _, rules := range []*Rules{nil, rules(t)} {
				r := m.start(t, c.client, overTCP, rules)
				r.begin(t)
				send(t, r.client, attachTo("ok"))
				expect(t, r.broker, attachTo("ok"))
				if n := roundTripAllocations(t, r.client, r.broker); n > c.control {
					t.Errorf("%s, with rules %t: %v allocations, and %v without a tunnel", name, rules != nil, n, c.control)
				}
			}
		}
	})
}

func TestAnIdleTunnelHoldsNoBuffer(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		inUse := func() int {
			var stats runtime.MemStats
			for range 3 { // pools and stacks shrink by steps
				runtime.GC()
			}
			runtime.ReadMemStats(&stats)
			return int(stats.HeapAlloc + stats.StackInuse)
		}
		const count = 100
		message := frame(amqp.Transfer{}.Encode(), make([]byte, 32<<10)...)
		before := inUse()
		for range count {
			r := m.start(t, overTLS, overTCP, nil)
			send(t, r.client, message)
			expect(t, r.broker, message)
			send(t, r.broker, message)
			expect(t, r.client, message)
			r.client = nil // the test's own TLS state is not the tunnel's
		}
		limit := 52 << 10
		if runtime.GOOS == "linux" && m == fast {
			limit = 28 << 10
			waitUntilParked(t)
		}
		if each := (inUse() - before) / count; each > limit {
			t.Errorf("an idle tunnel holds %d bytes", each)
		}
	})
}
