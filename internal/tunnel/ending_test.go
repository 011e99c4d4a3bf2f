package tunnel

import (
	"fmt"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/policy"
)

// rated returns rules that allow so many messages a second.
func rated(t testing.TB, rate int) *Rules {
	p, err := policy.Parse(fmt.Appendf(nil, "rules: [{name: r, send: [ok], max_message_rate: %d/s}]", rate))
	check(t, err)
	grant, err := p.Admit(policy.Client{User: "alice"})
	check(t, err)
	return &Rules{Grant: grant, Report: reporter{}, Buckets: new(enforce.Buckets)}
}

func (r *rig) attach(t testing.TB) {
	r.begin(t)
	send(t, r.client, attachTo("ok"))
	expect(t, r.broker, attachTo("ok"))
}

func messages(count int) (frames []byte) {
	for id := range uint32(count) {
		frames = append(frames, frame(amqp.Transfer{DeliveryID: amqp.Some(id), Settled: true}.Encode(), 0, 0x53, 0x77, 0x40)...)
	}
	return frames
}

// expectMessages reads so many frames, besides the heartbeats that a slowed client's broker gets.
func expectMessages(t testing.TB, from io.Reader, count int) {
	t.Helper()
	for count > 0 {
		f, err := amqp.ReadFrame(from, amqp.FrameAMQP, amqp.MinMaxFrameSize)
		if err != nil {
			t.Fatalf("%d messages are missing: %v", count, err)
		}
		if len(f.Body()) > 0 {
			count--
		}
	}
}

func TestProgressRenewsAHalfClosedTunnel(t *testing.T) {
	for _, by := range []Party{Client, Broker} {
		synctest.Test(t, func(t *testing.T) {
			r := portable.start(t, inMemory, inMemory, nil)
			stops, goesOn := r.client, r.broker
			if by == Broker {
				stops, goesOn = goesOn, stops
			}
			check(t, stops.CloseWrite())
			for range 10 {
				time.Sleep(29 * time.Second)
				send(t, goesOn, transfer)
				expect(t, stops, transfer)
			}
			last := time.Now()
			r.endedBy(t, by, "hung up; then no data was sent for 30s")
			if waited := time.Since(last); waited < 30*time.Second || waited > 31*time.Second {
				t.Errorf("it ended %v after the last frame", waited)
			}
		})
	}
}

func TestBytesThatReachNobodyAreNoProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := portable.start(t, inMemory, inMemory, nil)
		check(t, r.broker.Close())
		began := time.Now()
		for err := error(nil); err == nil; time.Sleep(time.Second) {
			_, err = r.client.Write(frame(nil))
		}
		if lasted := time.Since(began); lasted > 33*time.Second {
			t.Errorf("a client held on to a lost broker for %v", lasted)
		}
	})
}

func TestPausesForARateCountTowardNoTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const count = 1000 // seconds, which is beyond the longest ending
		r := portable.start(t, inMemory, inMemory, rated(t, 1))
		r.attach(t)
		check(t, r.broker.CloseWrite())
		go func() { _, _ = r.client.Write(messages(count)); _ = r.client.CloseWrite() }()
		expectMessages(t, r.broker, count)
		r.endedBy(t, Broker, "hung up")
	})
}

func TestTheWatcherForgetsAnIdleTunnel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := portable.start(t, inMemory, inMemory, nil)
		r.begin(t)
		time.Sleep(time.Second)
		r.watcher.mu.Lock()
		defer r.watcher.mu.Unlock()
		if r.watcher.sweeping || len(r.watcher.listed) > 0 {
			t.Errorf("it still looks at %d directions", len(r.watcher.listed))
		}
	})
}
