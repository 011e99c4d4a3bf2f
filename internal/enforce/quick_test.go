package enforce

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"

	"pgregory.net/rapid"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// jmsMessage has the sections that Qpid JMS sends.
func jmsMessage(id uint32, user, address, key string) []byte {
	return slices.Concat(amqp.Composite(amqp.CodeHeader, amqp.Bool(true)),
		annotations(amqp.Symbol("x-opt-jms-dest"), amqp.Ubyte(0), amqp.Symbol("x-opt-jms-msg-type"), amqp.Ubyte(3)),
		amqp.Properties{
			MessageID: amqp.Text(fmt.Sprint("ID:0f6b5c1e-7a51-4c0b-9d3e-5b1f0a8c2d47:1:1:1-", id)), UserID: []byte(user), To: amqp.Text(address),
			Subject: amqp.Text("created"), CreationTime: binary.BigEndian.AppendUint64([]byte{0x83}, uint64(id)),
		}.Encode(),
		amqp.Described(amqp.CodeApplicationProperties, amqp.Map(amqp.Text(key), amqp.Text("eu-west"), amqp.Text("attempt"), amqp.Uint(id))),
		data(make([]byte, 256)))
}

var (
	quickGrants = []*policy.Grant{
		grant(`send: ["ok*", "/exchanges/ok/created"], receive: ok, allow: anonymous-relay, max_message_size: 600`),
		grant(`send: [ok, "/exchanges/ok/*"], receive: ok, allow: anonymous-relay, max_message_rate: 5/s`),
		nil,
	}
	keyDenied     = grant(`send: "ok*", receive: ok/k, deny_send: ok/eu-west, allow: anonymous-relay`)
	quickDialects = []policy.Dialect{policy.RabbitMQ, policy.Artemis, policy.BrokerJ}
)

// A step of a script is a byte that says what it is, two bytes of length, and so many for that peer to send.
const (
	clientStep = iota
	brokerStep
	reloadStep
)

func step(kind byte, frames ...[]byte) []byte {
	all := slices.Concat(frames...)
	return append(binary.BigEndian.AppendUint16([]byte{kind}, uint16(len(all))), all...)
}

// play runs a script, and returns all that anybody could observe.
func play(t tester, setup byte, script []byte, generalOnly bool) string {
	rules := Rules{Grant: quickGrants[0], Dialect: quickDialects[setup%3], Mode: Mode(setup / 3 % 2), UserID: []string{"alice", ""}[setup/6%2]}
	source := "ok"
	if rules.Dialect == policy.BrokerJ {
		rules.Grant, source = keyDenied, "ok/k"
	}
	r := begun(t, rules)
	r.generalOnly = generalOnly
	for _, a := range []amqp.Attach{sender(0, "ok"), sender(1, ""), receiver(2, source)} {
		r.attached(a)
	}
	var reloads []error
	for len(script) >= 3 && r.failure == nil {
		end := min(len(script), 3+int(binary.BigEndian.Uint16(script[1:])))
		switch kind := script[0]; kind % 3 {
		case clientStep:
			r.clientSends(script[3:end])
		case brokerStep:
			r.brokerSends(script[3:end])
		case reloadStep:
			reloads = append(reloads, r.Regrant(quickGrants[kind/3%3], Mode(kind/9%3)))
		}
		script = script[end:]
	}
	var awaited []int
	for l := range r.passedLinks() {
		awaited = append(awaited, l.awaited)
	}
	// A refusal brings the windows, the credit and the delivery ids to light.
	r.clientSends(up(first(1, 1<<20, false), to("")), up(first(0, 1<<20+1, false), hello), up(amqp.Flow{Handle: some(0), DeliveryCount: some(9)}))
	r.brokerSends(accept(0, 1<<21))
	links, _ := r.Links(9)
	traffic := r.Sample(1)
	slices.SortFunc(traffic, func(a, b Traffic) int { return slices.Compare([]byte(fmt.Sprint(a)), []byte(fmt.Sprint(b))) })
	return fmt.Sprintf("%q\n%q\n%v %v %v\n%+v\n%+v %d %v\n%+v\n%+v\n%+v",
		r.toBroker, r.toClient, r.failure, reloads, awaited, r.denied, r.audited, r.unlogged, r.slowed, r.used, links, traffic)
}

func comparePaths(t *testing.T, setup byte, script []byte) (quick, general string) {
	synctest.Test(t, func(t *testing.T) { quick, general = play(t, setup, script, false), play(t, setup, script, true) })
	return quick, general
}

func FuzzQuickPath(f *testing.F) {
	for setup := range byte(12) {
		f.Add(setup, slices.Concat(
			step(clientStep, up(first(0, 0, false), jmsMessage(0, "alice", "ok", "region")), up(first(0, 1, false), jmsMessage(1, "alice", "ok", "region"))),
			step(brokerStep, accept(0, 0), down(first(102, 0, false), hello)), step(reloadStep+3),
			step(clientStep, up(first(1, 2, false), to("ok"), hello), up(first(1, 3, false), to("ok"), hello)), step(brokerStep, accept(1, 3))))
	}
	f.Fuzz(func(t *testing.T, setup byte, script []byte) {
		if quick, general := comparePaths(t, setup, script); quick != general {
			t.Fatalf("the quick path gives\n%s\nand the general one\n%s", quick, general)
		}
	})
}

// Random bytes seldom make a message that is nearly the last one, which is where a verdict could be wrong.
func TestTheQuickPathAgreesOnMessagesThatDifferLittle(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		often := func(usual string, others ...string) string {
			return rapid.SampledFrom(append(slices.Repeat([]string{usual}, 6), others...)).Draw(rt, usual)
		}
		var script []byte
		for id := range uint32(rapid.IntRange(2, 12).Draw(rt, "messages")) {
			message := jmsMessage(id, often("alice", "bob", ""), often("ok", "ok2", "secret", "/exchange/ok"), often("region", "JMSXUserID", "routing-key", "\xff"))
			transfer := first(rapid.Uint32Range(0, 1).Draw(rt, "handle"), id, false)
			switch at := rapid.IntRange(0, len(message)-256).Draw(rt, "at"); often("same", "byte", "cut", "settled", "bare", "late", "cc", "again") {
			case "byte":
				message[at] = rapid.Byte().Draw(rt, "byte")
			case "cut":
				message = message[:at]
			case "settled":
				transfer.Settled = true
			case "bare":
				message = hello
			case "late":
				message = append(message, to("secret")...)
			case "cc":
				message = slices.Concat(annotations(amqp.Symbol("x-cc"), amqp.List(amqp.Text("secret"))), to("ok"))
			case "again":
				transfer.DeliveryID.Value /= 2
			}
			script = append(script, step(clientStep, up(transfer, message))...)
			switch often("nothing", "accept", "accept", "accept all", "reload") {
			case "accept":
				script = append(script, step(brokerStep, accept(id/2, id/2))...)
			case "accept all":
				script = append(script, step(brokerStep, accept(0, id))...)
			case "reload":
				script = append(script, step(reloadStep+3*rapid.ByteMax(8).Draw(rt, "rules"))...)
			}
		}
		if quick, general := comparePaths(t, rapid.ByteMax(11).Draw(rt, "setup"), script); quick != general {
			rt.Fatalf("the quick path gives\n%s\nand the general one\n%s", quick, general)
		}
	})
}

// smallMessages returns a connection, a read of so many messages, and an outcome for each.
func smallMessages(t tester, rules Rules, count uint32) (r *rig, messages, outcomes []byte) {
	r = begun(t, rules)
	r.attached(sender(0, "ok"))
	for id := range count {
		messages = append(messages, up(first(0, id, false), jmsMessage(id, "alice", "ok", "region"))...)
		outcomes = append(outcomes, accept(id, id)...)
	}
	return r, messages, outcomes
}

var smallRules = map[string]Rules{
	"addresses": {Grant: usual},
	"rabbitmq":  {Grant: usual, UserID: "alice", Dialect: policy.RabbitMQ},
	"artemis":   {Grant: usual, UserID: "alice", Dialect: policy.Artemis},
	"audit":     {Grant: grant(`send: ok, max_message_rate: 2000000000/s, max_send_rate: 1TB/s`), UserID: "alice", Dialect: policy.Artemis, Mode: Auditing},
}

func TestOrdinaryMessagesTakeTheQuickPath(t *testing.T) {
	for name, rules := range smallRules {
		r, messages, outcomes := smallMessages(t, rules, 300)
		allocations := testing.AllocsPerRun(3, func() {
			left := len(r.takeRun(&r.client, messages, (*Enforcer).takeFromClient))
			r.out = Output{}
			left += len(r.takeRun(&r.broker, outcomes, (*Enforcer).takeFromBroker))
			if r.out = (Output{}); left > 0 {
				t.Errorf("%s: %d bytes are left for the general path", name, left)
			}
		})
		if allocations > 0 {
			t.Errorf("%s: %v allocations for 300 messages", name, allocations)
		}
	}
}

func BenchmarkSmallMessages(b *testing.B) {
	for name, rules := range smallRules {
		b.Run(name, func(b *testing.B) {
			const count = 300
			r, messages, outcomes := smallMessages(b, rules, count)
			for b.Loop() {
				_, up := r.FromClient(messages)
				if _, down := r.FromBroker(outcomes); up != nil || down != nil {
					b.Fatal(up, down)
				}
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*count), "ns/message")
		})
	}
}
