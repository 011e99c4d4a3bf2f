package enforce

import (
	"bytes"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

func TestTheBrokersAttachAnnouncesTheSmallerLimit(t *testing.T) {
	const ours = 1 << 20
	for _, c := range []struct {
		rules         Rules
		attach        amqp.Attach
		brokers, want uint64
	}{
		{Rules{Grant: usual}, sender(0, "ok"), 0, ours},
		{Rules{Grant: usual}, sender(0, "ok"), ours + 1, ours},
		{Rules{Grant: usual}, sender(0, "ok"), ours - 1, ours - 1},
		{Rules{Grant: usual}, receiver(0, "ok"), ours + 1, ours + 1},
		{Rules{Grant: grant(`send: [ok]`)}, sender(0, "ok"), 7, 7},
	} {
		r, answer := begun(t, c.rules), reply(c.attach)
		answer.MaxMessageSize, answer.Properties = c.brokers, amqp.Map(amqp.Symbol("k"), amqp.Text("v"))
		r.clientSends(up(c.attach))
		r.brokerSends(down(answer))
		if answer.MaxMessageSize = c.want; !bytes.Equal(r.toClient, down(answer)) {
			t.Errorf("for %d the client got %x, want %x", c.brokers, r.toClient, down(answer))
		}
	}
}

func TestTheBrokerNamesNoOtherHost(t *testing.T) {
	const host = "node2.internal"
	info := func(key string) amqp.Value {
		return amqp.Map(amqp.Symbol(key), amqp.Text(host), amqp.Symbol("note"), amqp.Text("kept"))
	}
	failure := func(condition amqp.Condition, description string, info amqp.Value) amqp.Value {
		return amqp.Composite(amqp.CodeError, amqp.Symbol(string(condition)), amqp.Text(description), info)
	}
	for _, c := range []struct {
		reason amqp.Value
		stays  string
	}{
		{failure(amqp.ConnectionRedirect, "go to "+host, info("network-host")), string(amqp.ConnectionForced)},
		{failure(amqp.LinkRedirect, "go to "+host, info("address")), string(amqp.DetachForced)},
		{failure(amqp.ConnectionForced, "moving", info("hostname")), "kept"},
		{failure(amqp.NotFound, "moving", info("failover-server-list")), "moving"},
	} {
		rejected := amqp.Composite(amqp.CodeRejected, c.reason)
		for name, frame := range map[string][]byte{
			"close":       on(0, raw(amqp.Composite(amqp.CodeClose, c.reason))),
			"end":         down(raw(amqp.Composite(amqp.CodeEnd, c.reason))),
			"detach":      down(raw(amqp.Composite(amqp.CodeDetach, amqp.Uint(100), amqp.Bool(true), c.reason))),
			"rejection":   outcome(0, 0, rejected),
			"transaction": outcome(0, 0, amqp.Composite(amqp.CodeTransactionalState, amqp.Binary([]byte("t")), rejected)),
		} {
			hears := func(rules Rules, renumbered bool) []byte {
				r := begun(t, rules)
				r.attached(sender(0, ""))
				if r.clientSends(up(first(0, 0, false), to("ok"))); renumbered {
					r.clientSends(up(first(0, 1, false), to("secret")))
				}
				r.toClient = nil
				r.brokerSends(frame)
				return r.toClient
			}
			for _, renumbered := range []bool{false, true} {
				if got := hears(Rules{Grant: usual}, renumbered); bytes.Contains(got, []byte(host)) || !bytes.Contains(got, []byte(c.stays)) {
					t.Errorf("%s: the client got %q", name, got)
				}
			}
			for _, rules := range []Rules{{Grant: usual, KeepRedirects: true}, {}} {
				if got := hears(rules, false); !bytes.Equal(got, frame) {
					t.Errorf("%s: with %+v the client got %q", name, rules, got)
				}
			}
		}
	}
}
