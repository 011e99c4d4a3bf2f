package tunnel

import (
	"errors"
	"io"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/stream"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// duplex is a connection in memory that can be half closed. It reads from its Conn.
type duplex struct {
	net.Conn
	out net.Conn
}

func (d duplex) Write(p []byte) (int, error) { return d.out.Write(p) }
func (d duplex) CloseWrite() error           { return d.out.Close() }
func (d duplex) Close() error                { return errors.Join(d.out.Close(), d.Conn.Close()) }

func inMemory(testing.TB) (*stream.Stream, peer) {
	nearIn, farOut := net.Pipe()
	farIn, nearOut := net.Pipe()
	return stream.New(duplex{nearIn, nearOut}), duplex{farIn, farOut}
}

func TestLimitsOnHowLongAnEndTakes(t *testing.T) {
	try := func(name string, limit int, begin func(*testing.T, *rig)) {
		peers.TryLimit(t, name, limit, 3600, "ended", peers.InBubble(func(t *testing.T, n int) error {
			r := portable.start(t, inMemory, inMemory, nil)
			for _, far := range []peer{r.client, r.broker} {
				go func() { _, _ = io.Copy(io.Discard, far) }()
			}
			begin(t, r)
			time.Sleep(peers.Almost(n))
			if synctest.Wait(); len(r.results) > 0 {
				return errors.New("ended")
			}
			return nil
		}))
	}
	try("a close behind a frame that never ends", 5, func(t *testing.T, r *rig) {
		send(t, r.broker, transfer[:30])
		synctest.Wait()
		r.Close(drain)
	})
	try("after the client stops sending", 30, func(t *testing.T, r *rig) {
		check(t, r.client.CloseWrite())
	})
	try("after the broker stops sending", 30, func(t *testing.T, r *rig) {
		check(t, r.broker.CloseWrite())
	})
	try("after the client's connection broke", 3, func(t *testing.T, r *rig) {
		check(t, r.client.Close())
		send(t, r.broker, transfer)
	})
	try("after both have sent a close", 30, func(t *testing.T, r *rig) {
		send(t, r.client, closeFrame(nil))
		synctest.Wait()
		send(t, r.broker, closeFrame(nil))
	})
	for name, ends := range map[string]func(*rig) (stops, goesOn peer){
		"while the broker goes on": func(r *rig) (_, _ peer) { return r.client, r.broker },
		"while the client goes on": func(r *rig) (_, _ peer) { return r.broker, r.client },
	} {
		try(name, 600, func(t *testing.T, r *rig) {
			stops, goesOn := ends(r)
			check(t, stops.CloseWrite())
			var sender sync.WaitGroup
			t.Cleanup(func() { r.abort(); sender.Wait() })
			sender.Go(func() {
				for err := error(nil); err == nil; time.Sleep(29 * time.Second) {
					_, err = goesOn.Write(frame(nil))
				}
			})
		})
	}
}
