//go:build !race

// The race detector allocates, enlarges stacks and empties pools, so these tests need a build without it.

package tunnel

import (
	"bytes"
	"flag"
	"io"
	"runtime"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

var hinted = flag.Bool("hinted", false, "the test was built with -pgo cmd/amqp-gw/default.pgo")

func TestARoundTripAllocatesNothing(t *testing.T) {
	// Without the binary's default.pgo, crypto/tls allocates for each record that it reads: here and in the tunnel.
	byTLS := 2.0
	if *hinted {
		byTLS = 0
	}
	for name, c := range map[string]struct {
		client transport
		rules  *Rules
		most   float64
	}{
		"spliced": {overTCP, nil, 0}, "with rules": {overTCP, rules(t), 0},
		"TLS": {overTLS, nil, byTLS}, "TLS with rules": {overTLS, rules(t), byTLS},
	} {
		r := start(t, c.client, overTCP, c.rules)
		r.begin(t)
		send(t, r.client, attachTo("ok"))
		expect(t, r.broker, attachTo("ok"))
		got := make([]byte, len(transfer))
		pass := func(from io.Writer, to io.Reader) {
			if _, err := from.Write(transfer); err != nil {
				t.Fatal(err)
			}
			if _, err := io.ReadFull(to, got); err != nil || !bytes.Equal(got, transfer) {
				t.Fatal(err)
			}
		}
		if n := testing.AllocsPerRun(500, func() { pass(r.client, r.broker); pass(r.broker, r.client) }); n > c.most {
			t.Errorf("%s: %v allocations", name, n)
		}
	}
}

func TestAnIdleTunnelHoldsNoBuffer(t *testing.T) {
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
		r := start(t, overTLS, overTCP, nil)
		send(t, r.client, message)
		expect(t, r.broker, message)
		send(t, r.broker, message)
		expect(t, r.client, message)
		r.client = nil // the test's own TLS state is not the tunnel's
	}
	limit := 52 << 10
	if runtime.GOOS == "linux" {
		limit = 28 << 10
		waitUntilParked(t)
	}
	if each := (inUse() - before) / count; each > limit {
		t.Errorf("an idle tunnel holds %d bytes", each)
	}
}
