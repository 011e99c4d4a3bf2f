package enforce

import (
	"slices"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// These tests hold what follows from the ways of particular brokers.

func TestAnArtemisSubscriptionIsJudgedByItsQueue(t *testing.T) {
	for name, c := range map[string]struct {
		container, link string
		source          amqp.Source
		desired         []string
		allowed         bool
	}{
		"durable, its own":       {"app", "mine", amqp.Source{Durable: some(2)}, nil, true},
		"durable, other name":    {"app", "theirs", amqp.Source{Durable: some(1)}, nil, false},
		"durable, other id":      {"hr", "mine", amqp.Source{Durable: some(2)}, nil, false},
		"shared":                 {"app", "theirs", amqp.Source{Capabilities: []string{"shared"}}, nil, false},
		"global":                 {"app", "mine", amqp.Source{Capabilities: []string{"shared", "global"}}, nil, false},
		"no subscription":        {"hr", "theirs", amqp.Source{Durable: some(0)}, nil, true},
		"the link's is no queue": {"hr", "theirs", amqp.Source{Durable: some(2)}, []string{"queue"}, false},
		"the link's is unshared": {"hr", "theirs", amqp.Source{}, []string{"shared", "global"}, true},
		"mirror":                 {"app", "mine", amqp.Source{}, []string{"amq.mirror"}, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Rules{Grant: grant(`receive: ["news*", app.mine]`), Dialect: policy.Artemis})
			r.Enforcer = New(r.rules.Rules, amqp.Open{ContainerID: c.container}, amqp.Open{})
			attach := func(address string) amqp.Attach {
				c.source.Address = amqp.Text(address)
				return amqp.Attach{Name: c.link, Role: amqp.Receiver, Source: c.source.Encode(), DesiredCapabilities: c.desired}
			}
			r.clientSends(up(amqp.Begin{}), up(attach("news")))
			if !c.allowed {
				r.brokerGets("3 begin")
				r.deniedAs(KindReceive)
				return
			}
			r.brokerSends(down(amqp.Begin{RemoteChannel: amqp.Some[uint16](clientChannel)}), down(reply(attach("news.eu"))))
			r.brokerGets("3 begin", "3 attach "+c.link+" h0")
		})
	}
}

func TestASendersNameLeadsToOneLink(t *testing.T) {
	unchecked, relay := sender(0, "ok"), sender(0, "")
	relay.Handle = 1
	detach := up(amqp.Detach{})
	for name, c := range map[string]struct {
		answered  bool
		frames    [][]byte
		condition amqp.Condition // empty if the connection stays
	}{
		"attached twice":            {true, [][]byte{up(relay)}, amqp.IllegalState},
		"again before the answer":   {false, [][]byte{detach, up(relay)}, amqp.IllegalState},
		"again after the answer":    {true, [][]byte{detach, up(relay)}, ""},
		"in the other direction":    {true, [][]byte{up(amqp.Attach{Name: relay.Name, Handle: 1, Role: amqp.Receiver, Source: receiver(0, "ok").Source})}, ""},
		"a new delivery":            {true, [][]byte{up(first(0, 5, true)), detach, up(unchecked), up(first(0, 6, false), hello)}, ""},
		"the unfinished one's rest": {true, [][]byte{up(first(0, 5, true)), detach, up(unchecked), up(first(0, 5, false), hello)}, amqp.InvalidField},
	} {
		for _, dialect := range []policy.Dialect{policy.Artemis, policy.RabbitMQ} {
			t.Run(name, func(t *testing.T) {
				r := begun(t, Rules{Grant: usual, Dialect: dialect})
				r.clientSends(up(unchecked))
				if c.answered {
					r.brokerSends(down(reply(unchecked)))
				}
				if r.clientSends(c.frames...); c.condition != "" && dialect != policy.RabbitMQ {
					r.closedWith(c.condition)
				} else if r.failure != nil {
					t.Errorf("%s: closed with %v", dialect, r.failure)
				}
			})
		}
	}
}

// A decoder that goes by counts ends each of these elsewhere than its size says.
func TestNothingHidesBehindAValueThatEndsInTwoPlaces(t *testing.T) {
	hidden := to("secret")
	oddMap := slices.Concat([]byte{0xc1, byte(1 + len(hidden)), 1}, hidden)
	untypedArray := amqp.Value{0xe0, 1, 0}
	holder := amqp.Map(amqp.Symbol("a"), untypedArray, amqp.Symbol("b"), amqp.Binary(hidden))
	attach := sender(1, "ok")
	attach.Source = amqp.Source{Filter: holder}.Encode()
	stateful := first(0, 0, false)
	stateful.State = amqp.Composite(amqp.CodeModified, nil, nil, holder)
	message := func(code amqp.Code, value []byte) []byte {
		return up(first(0, 0, false), amqp.Described(code, value), to("ok"), hello)
	}
	for name, frame := range map[string][]byte{
		"odd delivery annotations": message(amqp.CodeDeliveryAnnotations, oddMap),
		"odd message annotations":  message(amqp.CodeMessageAnnotations, oddMap),
		"odd map in the body":      up(first(0, 0, false), to("ok"), amqp.Described(amqp.CodeValue, oddMap)),
		"array in annotations":     message(amqp.CodeDeliveryAnnotations, holder),
		"array before the target":  up(attach),
		"array before the payload": up(stateful, to("ok"), hello),
	} {
		t.Run(name, func(t *testing.T) {
			r := begun(t, Rules{Grant: usual})
			r.attached(sender(0, ""))
			r.clientSends(frame)
			r.closedWith(amqp.DecodeError)
			if len(r.toBroker) > 0 {
				t.Errorf("the broker got %q", summarize(r.toBroker))
			}
		})
	}
}

func TestJMSBrokersTakeAUserIDFromAnApplicationProperty(t *testing.T) {
	key, forged := amqp.Text("JMSXUserID"), []Kind{KindUserID}
	for _, c := range []struct {
		dialect policy.Dialect
		entries []amqp.Value
		denied  []Kind
	}{
		{policy.ActiveMQ, []amqp.Value{key, amqp.Text("alice"), amqp.Text("n"), amqp.Uint(1)}, nil},
		{policy.ActiveMQ, []amqp.Value{key, nil}, nil},
		{policy.ActiveMQ, []amqp.Value{key, amqp.Text("bob")}, forged},
		{policy.Artemis, []amqp.Value{key, amqp.Text("alice"), amqp.Symbol("JMSXUserID"), amqp.Symbol("bob")}, forged},
		{policy.ActiveMQ, []amqp.Value{amqp.Binary([]byte("JMSXUserID")), amqp.Text("bob")}, forged},
		{policy.ActiveMQ, []amqp.Value{key, amqp.Uint(7)}, forged},
		{policy.RabbitMQ, []amqp.Value{key, amqp.Text("bob")}, nil},
	} {
		for _, piece := range []int{1, 1 << 20} {
			r := begun(t, Rules{Grant: usual, Dialect: c.dialect, UserID: "alice"})
			r.attached(sender(0, "ok"))
			r.piece = func() int { return piece }
			r.clientSends(up(first(0, 0, true), subject("x")),
				up(amqp.Transfer{}, amqp.Described(amqp.CodeApplicationProperties, amqp.Map(c.entries...)), hello))
			r.deniedAs(c.denied...)
			last := "3 transfer h0"
			if c.denied != nil {
				last += " more aborted empty"
			}
			r.brokerGets("3 transfer h0 d0 more", last)
		}
	}
}
