package endpoint

import (
	"fmt"
	"math"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// bulkClient has a session, sends without waiting for answers, and tallies them. It needs a synctest bubble.
type bulkClient struct {
	socket net.Conn
	queue  *Queue

	mu        sync.Mutex
	transfers int
	refusal   error // the first
}

func newBulkClient(t *testing.T) *bulkClient {
	near, far := net.Pipe()
	c := &bulkClient{socket: near, queue: NewQueue(math.MaxInt)}
	config := Config{Handler: &testNodes{queue: c.queue, deliver: func(*Delivery) {}}, MaxMessageSize: math.MaxUint32}
	var running sync.WaitGroup
	running.Go(func() { _ = Serve(t.Context(), far, amqp.Open{}, config) })
	running.Go(func() {
		for {
			f, err := amqp.ReadFrame(near, amqp.FrameAMQP, maxFrameSize)
			if err != nil {
				return
			}
			c.tally(f)
		}
	})
	t.Cleanup(func() { near.Close(); running.Wait() })
	c.send(frame(0, amqp.Begin{IncomingWindow: math.MaxInt32}.Encode(), ""))
	return c
}

func (c *bulkClient) tally(f amqp.Frame) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var reason *amqp.Error
	switch code, value, _, _ := amqp.CutPerformative(f.Body()); code {
	case amqp.CodeTransfer:
		c.transfers++
	case amqp.CodeDetach:
		detach, _ := amqp.DecodeDetach(value)
		reason = detach.Error
	case amqp.CodeClose:
		closed, _ := amqp.DecodeClose(value)
		reason = closed.Error
	}
	if reason != nil && c.refusal == nil {
		c.refusal = reason
	}
}

// send overlooks a closed socket, since the refusal says why.
func (c *bulkClient) send(frame []byte) { _, _ = c.socket.Write(frame) }

func (c *bulkClient) result() (transfers int, refusal error) {
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.transfers, c.refusal
}

func TestLimitsOfAConnection(t *testing.T) {
	try := func(name string, limit, far int, want amqp.Condition, play func(c *bulkClient, n int)) {
		peers.TryLimit(t, name, limit, far, string(want), peers.InBubble(func(t *testing.T, n int) error {
			c := newBulkClient(t)
			play(c, n)
			_, refusal := c.result()
			return refusal
		}))
	}
	attach := func(handle int) []byte { return frame(0, attachment(amqp.Sender, uint32(handle), "q").Encode(), "") }
	unfinished := amqp.Transfer{DeliveryID: some(0), More: true}.Encode()
	try("a frame", 64<<10, 1<<20, amqp.FramingError, func(c *bulkClient, n int) {
		c.send(attach(0))
		c.send(frame(0, unfinished, strings.Repeat("x", n-len(frame(0, unfinished, "")))))
	})
	try("sessions", 64, 1000, amqp.FramingError, func(c *bulkClient, n int) {
		for channel := 1; channel < n; channel++ {
			c.send(frame(uint16(channel), amqp.Begin{}.Encode(), ""))
		}
	})
	try("links", 128, 1000, amqp.FramingError, func(c *bulkClient, n int) {
		for handle := range n {
			c.send(attach(handle))
		}
	})
	try("seconds of silence", 120, 3600, amqp.ResourceLimitExceeded, func(_ *bulkClient, n int) { time.Sleep(peers.Almost(n)) })

	peers.TryLimit(t, "unsettled messages", 8192, 16_000, "8192 came", peers.InBubble(func(t *testing.T, n int) error {
		c := newBulkClient(t)
		for range n {
			equal(t, "Put", c.queue.Put([]byte("m")), nil)
		}
		c.send(frame(0, attachment(amqp.Receiver, 0, "q").Encode(), ""))
		flow := credit(0, 0, uint32(n))
		flow.IncomingWindow = uint32(n)
		c.send(frame(0, flow.Encode(), ""))
		came, refusal := c.result()
		if came == n {
			return refusal
		}
		c.send(frame(0, amqp.Disposition{Role: amqp.Receiver, Settled: true, State: amqp.Composite(amqp.CodeAccepted)}.Encode(), ""))
		transfers, _ := c.result()
		equal(t, "transfers once one is settled", transfers, came+1)
		return fmt.Errorf("%d came", came)
	}))
}

// One connection goes through all three amounts, since 64 MiB is slow under the race detector.
func TestTheLimitOnBytesUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const links, piece = 64, 32 << 10
		c := newBulkClient(t)
		var parts [links][]byte
		for handle := range uint32(links) {
			c.send(frame(0, attachment(amqp.Sender, handle, "q").Encode(), ""))
			parts[handle] = frame(0, amqp.Transfer{Handle: handle, DeliveryID: some(handle), More: true}.Encode(), strings.Repeat("x", piece))
		}
		sendTo := func(link, bytes int) (refusal error) {
			for range bytes / piece {
				c.send(parts[link])
			}
			_, refusal = c.result()
			return refusal
		}
		for link := range links {
			equal(t, "the refusal within the limit", sendTo(link, 1<<20), nil)
		}
		for _, more := range []int{piece, 16 << 20} {
			if refusal := fmt.Sprint(sendTo(0, more)); !strings.Contains(refusal, "67108864 bytes") {
				t.Errorf("%d bytes more: got %s", more, refusal)
			}
		}
	})
}
