package enforce

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// after sends frames, and returns why the connection was closed, if it was.
func (r *rig) after(frames ...[]byte) error {
	if r.clientSends(frames...); r.failure != nil {
		return r.failure
	}
	return nil
}

// sized builds something of exactly this size, around a filler.
func sized(size int, build func(filler amqp.Value) []byte) []byte {
	const trial = 1000 // long enough for the wide encodings
	overhead := len(build(amqp.Binary(make([]byte, trial)))) - trial
	return build(amqp.Binary(make([]byte, size-overhead)))
}

func nested(depth int) amqp.Value {
	value := amqp.Uint(1)
	for range depth {
		value = amqp.List(value)
	}
	return value
}

func attachWith(property amqp.Value) []byte {
	a := sender(0, "ok")
	a.Properties = amqp.Map(amqp.Symbol("k"), property)
	return up(a)
}

func TestLimitsOnSizes(t *testing.T) {
	const tooLarge = string(amqp.ResourceLimitExceeded)
	peers.TryLimit(t, "a performative", 256<<10, 2<<20, tooLarge, func(t *testing.T, n int) error {
		return begun(t, Rules{Grant: usual}).after(sized(n, attachWith))
	})
	peers.TryLimit(t, "a message's head", 256<<10, 900<<10, tooLarge, func(t *testing.T, n int) error {
		head := sized(n, func(filler amqp.Value) []byte { return append(annotations(amqp.Symbol("k"), filler), subject("ok")...) })
		return bySubject(t).after(up(first(0, 0, false), head, hello))
	})
	peers.TryLimit(t, "a head with application properties", 256<<10, 900<<10, tooLarge, func(t *testing.T, n int) error {
		r := begun(t, Rules{Grant: usual, Dialect: policy.ActiveMQ, UserID: "alice"})
		r.attached(sender(0, "ok"))
		return r.after(up(first(0, 0, false), sized(n, func(filler amqp.Value) []byte {
			return amqp.Described(amqp.CodeApplicationProperties, amqp.Map(amqp.Text("k"), filler))
		}), hello))
	})
}

func TestTheLimitOnLinks(t *testing.T) {
	r, links := begun(t, Rules{Grant: usual}), uint32(0)
	for ; links < 100_000 && r.failure == nil; links++ {
		a := sender(links, "ok"+strings.Repeat("x", 20))
		r.clientSends(up(a))
		r.brokerSends(down(reply(a)))
		r.toBroker, r.toClient = nil, nil
	}
	if r.closedWith(amqp.ResourceLimitExceeded); links/1000 != 14 {
		t.Errorf("closed at %d links, want about 14,000", links)
	}
}

func TestLimitsOnNesting(t *testing.T) {
	const tooDeep, aroundAnEntry = string(amqp.DecodeError), 2 // the attach and its map
	peers.TryLimit(t, "in a performative", 32, 1000, tooDeep, func(t *testing.T, n int) error {
		return begun(t, Rules{Grant: usual}).after(attachWith(nested(n - aroundAnEntry)))
	})
	peers.TryLimit(t, "in a property", 32, 1000, tooDeep, func(t *testing.T, n int) error {
		return bySubject(t).after(up(first(0, 0, false), amqp.Composite(amqp.CodeProperties, nested(n), nil, nil, amqp.Text("ok")), hello))
	})
	peers.TryLimit(t, "in an annotation", 32, 99, "deeper than 32", func(t *testing.T, n int) error {
		r := bySubject(t)
		if r.clientSends(up(first(0, 0, false), annotations(amqp.Symbol("k"), nested(n)), subject("ok"), hello)); len(r.denied) > 0 {
			return &r.denied[0]
		}
		return r.after()
	})
	peers.TryLimit(t, "in a body", 100, 1000, tooDeep, func(t *testing.T, n int) error {
		return bySubject(t).after(up(first(0, 0, false), subject("ok"), amqp.Described(amqp.CodeValue, nested(n))))
	})
}

func TestLimitsOnWhatIsRefused(t *testing.T) {
	denials := func(n int) []byte {
		return bytes.Repeat(append(up(sender(1, "secret")), up(amqp.Detach{Handle: 1})...), n)
	}
	peers.TryLimit(t, "denials at once", 256, 5000, "too many", peers.InBubble(func(t *testing.T, n int) error {
		return begun(t, Rules{Grant: usual}).after(denials(n))
	}))
	peers.TryLimit(t, "denials a second", 10, 5000, "too many", peers.InBubble(func(t *testing.T, n int) error {
		r := begun(t, Rules{Grant: usual})
		r.clientSends(denials(256))
		time.Sleep(time.Second)
		return r.after(denials(n))
	}))
	peers.TryLimit(t, "transfers on a refused link", 64, 5000, string(amqp.TransferLimitExceeded), func(t *testing.T, n int) error {
		return begun(t, Rules{Grant: usual}).after(up(sender(1, "secret")), bytes.Repeat(up(first(1, 0, true), hello), n))
	})
}
