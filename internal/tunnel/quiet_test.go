package tunnel

import (
	"bytes"
	"runtime"
	"runtime/pprof"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// runningCalls counts the calls of a function on the stacks of all goroutines.
func runningCalls(t *testing.T, function string) int {
	var stacks bytes.Buffer
	check(t, pprof.Lookup("goroutine").WriteTo(&stacks, 2))
	return bytes.Count(stacks.Bytes(), []byte(function))
}

// waitUntilParked needs all other tests to stand still, so its callers are not parallel.
func waitUntilParked(t *testing.T) {
	t.Helper()
	peers.Wait(t, "every tunnel to leave its goroutines", func() bool {
		return runningCalls(t, "tunnel.(*Tunnel).") == 0
	})
}

func TestAPortableTunnelUsesThePortablePumpInBothDirections(t *testing.T) {
	var rigs []*rig
	for _, legs := range [][2]transport{{overTCP, overTCP}, {overTLS, overTCP}, {overTLS, overTLS}} {
		rigs = append(rigs, portable.start(t, legs[0], legs[1], nil))
	}
	for _, r := range rigs {
		r.begin(t)
	}
	if n := runningCalls(t, ").pumpPortably("); n != 2*len(rigs) {
		t.Errorf("%d of %d directions use the portable pump", n, 2*len(rigs))
	}
	for _, r := range rigs { // A spliced tunnel would close without these frames.
		r.Close(drain)
		expectLast(t, r.client, closeFrame(&drain))
		expectLast(t, r.broker, closeFrame(nil))
	}
}

func TestAQuietTunnelNeedsNoGoroutineAndMissesNothing(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux parks")
	}
	closing := frame(amqp.Close{Error: &drain}.Encode())
	var woken, hungUp, closed []*rig
	for _, legs := range [][2]transport{{overTCP, overTCP}, {overTLS, overTCP}, {overTLS, overTLS}} {
		for _, rigs := range []*[]*rig{&woken, &hungUp, &closed} {
			*rigs = append(*rigs, fast.start(t, legs[0], legs[1], nil))
		}
	}
	for _, r := range woken { // fall quiet in the middle of a frame
		send(t, r.client, transfer[:10])
		expect(t, r.broker, transfer[:10])
	}
	for range 2 {
		waitUntilParked(t)
		for _, r := range woken {
			send(t, r.client, transfer[10:], transfer[:10])
			expect(t, r.broker, transfer[10:], transfer[:10])
			send(t, r.broker, transfer)
			expect(t, r.client, transfer)
		}
	}
	for _, r := range hungUp {
		check(t, r.broker.CloseWrite())
		expectLast(t, r.client)
		r.endedBy(t, Broker, "hung up")
	}
	for _, r := range closed {
		if r.Close(drain); !r.spliced {
			expectLast(t, r.client, closing)
			expectLast(t, r.broker, frame(amqp.Close{}.Encode()))
		}
		r.endedBy(t, Gateway, "draining")
	}
}
