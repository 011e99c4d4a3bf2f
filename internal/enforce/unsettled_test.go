package enforce

import (
	"bytes"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// scattered returns a renumbered session with n unsettled deliveries, of which no two have consecutive ids.
func scattered(t tester, n uint32) *rig {
	r := relay(t, amqp.Open{})
	r.clientSends(up(first(0, 0, false), to("secret")))
	for i := range n {
		r.clientSends(up(first(0, 2*i+1, false), to("ok")), up(presettled(first(0, 2*i+2, false)), to("ok")))
	}
	r.toBroker, r.toClient = nil, nil
	return r
}

func TestTranslatedDispositionsAreBounded(t *testing.T) {
	const deliveries = 1000
	large := amqp.Composite(amqp.CodeRejected, amqp.Composite(amqp.CodeError, amqp.Symbol("x"), amqp.Text(strings.Repeat("x", 60_000))))
	for name, frames := range map[string][]byte{
		"a large state": up(amqp.Disposition{Last: some(2 * deliveries), Settled: true, State: large}),
		"many ranges":   bytes.Repeat(up(amqp.Disposition{Last: some(2 * deliveries)}), 1000),
	} {
		r := scattered(t, deliveries)
		if r.clientSends(frames); len(r.toBroker) > maxMemory+len(frames) {
			t.Fatalf("%s: %d bytes became %d", name, len(frames), len(r.toBroker))
		}
		r.closedWith(amqp.ResourceLimitExceeded)
	}
}

func TestARangeCannotBeRepeatedForEver(t *testing.T) {
	const deliveries = 1024
	peers.TryLimit(t, "ranges at once", 2048, 5000, "too many disposition frames", peers.InBubble(func(t *testing.T, n int) error {
		r := relay(t, amqp.Open{})
		for id := range uint32(deliveries) {
			r.clientSends(up(first(0, id, false), to("ok")))
		}
		return r.after(bytes.Repeat(up(amqp.Disposition{Last: some(deliveries)}), n))
	}))
}
