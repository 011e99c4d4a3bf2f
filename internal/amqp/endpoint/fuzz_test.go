package endpoint

import (
	"bytes"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// playback is a client that has said all it will say.
type playback struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (p *playback) Read(b []byte) (int, error)  { return p.in.Read(b) }
func (p *playback) Write(b []byte) (int, error) { return p.out.Write(b) }
func (*playback) SetDeadline(time.Time) error   { return nil }
func (*playback) Close() error                  { return nil }

// Whatever comes in, well-formed frames go out and end with a close, every link is given
// back, and no message is left out of its queue.
func FuzzServe(f *testing.F) {
	f.Add(slices.Concat(
		frame(0, amqp.Begin{IncomingWindow: 9}.Encode(), ""),
		frame(0, attachment(amqp.Sender, 0, "q").Encode(), ""),
		frame(0, attachment(amqp.Receiver, 1, "q").Encode(), ""),
		frame(0, credit(1, 0, 3).Encode(), ""),
		frame(0, amqp.Transfer{DeliveryID: some(0), More: true}.Encode(), "a"),
		frame(0, amqp.Transfer{}.Encode(), "b"),
		frame(0, amqp.Disposition{Role: amqp.Receiver, State: amqp.Composite(amqp.CodeReleased)}.Encode(), ""),
		frame(0, amqp.Detach{Handle: 1}.Encode(), ""),
		frame(0, amqp.End{}.Encode(), ""),
		frame(0, amqp.Close{}.Encode(), ""),
	))
	f.Fuzz(func(t *testing.T, input []byte) {
		nodes := &testNodes{queue: NewQueue(1 << 20)}
		nodes.deliver = func(d *Delivery) {
			if err := nodes.queue.Put(d.Payload); err != nil {
				d.Reject(err)
			}
			d.Accept()
		}
		client := &playback{in: bytes.NewReader(input)}
		reason := Serve(t.Context(), client, amqp.Open{MaxFrameSize: some(512)}, Config{Handler: nodes, Credit: 2})
		var last amqp.Code
		for client.out.Len() > 0 {
			sent, err := amqp.ReadFrame(&client.out, amqp.FrameAMQP, 512)
			if err != nil || last == amqp.CodeClose {
				t.Fatalf("after %v: %v", last, err)
			}
			if last, _, _, err = amqp.CutPerformative(sent.Body()); err != nil {
				t.Fatal(err)
			}
		}
		if last != amqp.CodeClose {
			t.Fatalf("the last frame was %v, and the reason %v", last, reason)
		}
		equal(t, "links", nodes.links.Load(), 0)
		equal(t, "messages ready", len(nodes.queue.ready), nodes.queue.Len())
	})
}
