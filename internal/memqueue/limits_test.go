package memqueue

import (
	"strconv"
	"testing"

	goamqp "github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestLimitsOfTheQueues(t *testing.T) {
	// fill puts n messages of a size, and returns the refusal of the last.
	fill := func(n, size int, address func(int) string) (err error) {
		b, message := &Broker{}, amqp.Described(amqp.CodeData, amqp.Binary(make([]byte, size)))
		for i := range n {
			err = nil
			if refusal := b.put(address(i), message); refusal != nil {
				err = refusal
			}
		}
		return err
	}
	peers.TryLimit(t, "queues", 256, 10_000, "256 queues", func(_ *testing.T, n int) error { return fill(n, 1, strconv.Itoa) })
	peers.TryLimit(t, "MiB in a queue", 32, 200, "full", func(_ *testing.T, n int) error {
		const bookkeeping = 1 << 10
		return fill(n, 1<<20-bookkeeping, func(int) string { return "q" })
	})
	// go-amqp keeps to the size that the link states. The endpoint's tests send past such a size.
	peers.TryLimit(t, "a message", 16<<20, 32<<20, "16777216", func(t *testing.T, n int) error {
		conn, err := goamqp.Dial(t.Context(), start(t, &Broker{}).URL, nil)
		check(t, err)
		defer conn.Close()
		session, err := conn.NewSession(t.Context(), nil)
		check(t, err)
		sender, err := session.NewSender(t.Context(), "q", nil)
		check(t, err)
		const sectionHeader = 8
		return sender.Send(t.Context(), goamqp.NewMessage(make([]byte, n-sectionHeader)), nil)
	})
}
