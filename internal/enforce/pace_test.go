package enforce

import (
	"bytes"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// burstOf returns so many settled messages for the handle 0, each in two frames.
func burstOf(count uint32, size int) (frames []byte) {
	for i := range count {
		frames = slices.Concat(frames, up(presettled(first(0, i, true)), make([]byte, size/2)), up(amqp.Transfer{}, make([]byte, size/2)))
	}
	return frames
}

func paced(t tester, rules Rules, broker amqp.Open) *rig {
	r := begunAt(t, rules, broker)
	r.attached(sender(0, "ok"))
	return r
}

func took(t *testing.T, start time.Time, want time.Duration) {
	t.Helper()
	if got := time.Since(start); got < want-2*shortestWait || got > want+2*shortestWait {
		t.Errorf("it took %v, want %v", got, want)
	}
}

// The clock is synctest's, so these times are exact on a busy machine too.
func TestARateDelaysAndChangesNothing(t *testing.T) {
	for _, c := range []struct {
		limit       string
		count, size int
		want        time.Duration
	}{
		{"max_message_rate: 100/s", 100, 10, 0},
		{"max_message_rate: 100/s", 350, 10, 2500 * time.Millisecond},
		{"max_message_rate: 1/s", 4, 10, 3 * time.Second},
		{"max_send_rate: 1000/s", 40, 100, 3 * time.Second},
		{"max_send_rate: 1000/s", 1, 9000, 8 * time.Second},
		{"max_send_rate: 1MB/s, max_message_rate: 10/s", 30, 100, 2 * time.Second},
		{"max_send_rate: 1000/s, max_message_rate: 10000/s", 30, 100, 2 * time.Second},
	} {
		for _, piece := range []int{1, 29, 1 << 20} {
			synctest.Test(t, func(t *testing.T) {
				r, start, frames := paced(t, Rules{Grant: grant("send: ok, " + c.limit)}, amqp.Open{}), time.Now(), burstOf(uint32(c.count), c.size)
				r.piece = func() int { return piece }
				r.clientSends(frames)
				if took(t, start, c.want); !bytes.Equal(r.toBroker, frames) || r.slowed != time.Since(start) {
					t.Errorf("%s in pieces of %d: %v, and %v reported", c.limit, piece, r.failure, r.slowed)
				}
			})
		}
	}
}

func TestAUsersConnectionsShareItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rules, start := Rules{Grant: grant("send: ok, max_message_rate: 100/s"), Buckets: new(Buckets), User: "noisy"}, time.Now()
		var senders sync.WaitGroup
		for range 5 {
			senders.Go(func() { paced(t, rules, amqp.Open{}).clientSends(burstOf(100, 2)) })
		}
		synctest.Wait()
		other := rules
		other.User = "quiet"
		paced(t, other, amqp.Open{}).clientSends(burstOf(100, 2))
		took(t, start, 0)
		senders.Wait()
		took(t, start, 4*time.Second)

		for i := range 5000 { // Connecting again earns nothing, however many others come and go.
			rules.Buckets.of(string(rune(i)))
		}
		for range 100 {
			paced(t, rules, amqp.Open{}).clientSends(burstOf(1, 2))
		}
		if took(t, start, 5*time.Second); len(rules.Buckets.byUser) > 1024 {
			t.Errorf("%d buckets are kept", len(rules.Buckets.byUser))
		}
	})
}

func TestTheBrokerHearsHeartbeatsWhileAClientWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := paced(t, Rules{Grant: grant("send: ok, max_send_rate: 100/s")}, amqp.Open{IdleTimeOut: some(400)})
		r.clientSends(up(first(0, 0, false), make([]byte, 200)))
		r.brokerGets(append(slices.Repeat([]string{"heartbeat"}, 10), "3 transfer h0 d0")...)
	})
}

func TestAnAuditOnlyReportsARate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limited, start := grant("send: ok, max_message_rate: 100/s"), time.Now()
		r := paced(t, Rules{Grant: limited, Mode: Auditing}, amqp.Open{})
		r.clientSends(burstOf(1000, 2))
		if took(t, start, 0); kindsOf(r.audited) != "rate" || r.unlogged != 899 {
			t.Errorf("reported %v, and %d more", r.audited, r.unlogged)
		}
		if err := r.Regrant(limited, Enforcing); err != nil {
			t.Fatal(err)
		}
		r.clientSends(burstOf(100, 2))
		took(t, start, time.Second) // The audit has left no debt.
	})
}

func TestAReloadEndsAWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, start := paced(t, Rules{Grant: grant("send: ok, max_send_rate: 1/s")}, amqp.Open{}), time.Now()
		time.AfterFunc(time.Second-time.Millisecond, func() { _ = r.Regrant(usual, Enforcing) })
		r.clientSends(burstOf(1, 1000))
		took(t, start, time.Second)
	})
}
