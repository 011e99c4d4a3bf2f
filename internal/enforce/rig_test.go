package enforce

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// tester is what testing.T and rapid.T share.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

func grant(rule string) *policy.Grant {
	p, err := policy.Parse([]byte("rules: [{name: r, " + rule + "}]"))
	if err != nil {
		panic(err)
	}
	g, err := p.Admit(policy.Client{User: "alice"})
	if err != nil {
		panic(err)
	}
	return g
}

var usual = grant(`send: ["ok*"], receive: ["ok*"], allow: [anonymous-relay, dynamic], max_message_size: 1MiB`)

// A rig stands on both sides of an Enforcer.
type rig struct {
	tester
	*Enforcer
	piece                 func() int // how many bytes to feed at once
	toBroker, toClient    []byte
	denied, past, audited []Denial
	unlogged              int
	slowed                time.Duration
	used                  []Use
	renew                 func(token string) error
	failure               *amqp.Error
}

func newRig(t tester, rules Rules) *rig {
	r := &rig{tester: t, piece: func() int { return math.MaxInt }}
	if rules.Report = r; rules.Buckets == nil {
		rules.Buckets = new(Buckets)
	}
	r.Enforcer = New(rules, amqp.Open{}, amqp.Open{})
	return r
}

func (r *rig) Denied(d Denial) {
	switch {
	case d.Unlogged:
		r.unlogged++
	case d.Audited:
		r.audited = append(r.audited, d)
	default:
		r.denied = append(r.denied, d)
	}
}

func (r *rig) PastDeny(d Denial)                   { r.past = append(r.past, d) }
func (r *rig) Slowed(_ Denial, wait time.Duration) { r.slowed += wait }
func (r *rig) Used(use Use)                        { r.used = append(r.used, use) }
func (r *rig) LogsUse() bool                       { return true }

// The two peers number channels and handles differently throughout.
const (
	clientChannel = 3
	brokerChannel = 7
	handleOffset  = 100
)

// begun returns a rig with one session.
func begun(t tester, rules Rules) *rig { return begunAt(t, rules, amqp.Open{}) }

func product(name string) amqp.Open {
	return amqp.Open{Properties: amqp.Map(amqp.Symbol("product"), amqp.Text(name))}
}

var artemis = product("apache-activemq-artemis")

// begunAt is begun for a broker that sent this open.
func begunAt(t tester, rules Rules, broker amqp.Open) *rig {
	r := newRig(t, rules)
	r.Enforcer = New(r.rules.Rules, amqp.Open{}, broker)
	r.clientSends(up(amqp.Begin{}))
	r.brokerSends(down(amqp.Begin{RemoteChannel: amqp.Some[uint16](clientChannel)}))
	r.toBroker, r.toClient = nil, nil
	return r
}

// attached attaches a link from both sides.
func (r *rig) attached(a amqp.Attach) {
	r.Helper()
	r.clientSends(up(a))
	r.brokerSends(down(reply(a)))
	if r.failure != nil || len(r.denied) > 0 {
		r.Fatalf("attaching %s: %v %v", a.Name, r.failure, r.denied)
	}
	r.toBroker, r.toClient = nil, nil
}

func (r *rig) feed(input []byte, filter func([]byte) (Output, *amqp.Error), to *[]byte) {
	for first := true; r.failure == nil && (first || len(input) > 0); first = false {
		n := min(r.piece(), len(input))
		p := bytes.Clone(input[:n])
		out, failure := filter(p)
		*to, input, r.failure = append(*to, out.Bytes()...), input[n-len(out.Rest):], failure
		if time.Sleep(out.Wait); out.Token != nil {
			r.Renewed(r.renew(string(out.Token)))
		}
		out.Release()
		clear(p) // the buffer is somebody else's now
	}
}

func (r *rig) clientSends(frames ...[]byte) {
	r.feed(slices.Concat(frames...), r.FromClient, &r.toBroker)
	if r.ReplyReady() {
		r.brokerSends()
	}
}

func (r *rig) brokerSends(frames ...[]byte) {
	r.feed(slices.Concat(frames...), r.FromBroker, &r.toClient)
}

func (r *rig) expect(who string, got *[]byte, want []string) {
	r.Helper()
	if r.failure != nil {
		r.Fatalf("the connection was closed: %v", r.failure)
	}
	if frames := summarize(*got); !slices.Equal(frames, want) {
		r.Fatalf("the %s got\n\t%s\nwant\n\t%s", who, strings.Join(frames, "\n\t"), strings.Join(want, "\n\t"))
	}
	*got = nil
}

func (r *rig) brokerGets(want ...string) { r.Helper(); r.expect("broker", &r.toBroker, want) }
func (r *rig) clientGets(want ...string) { r.Helper(); r.expect("client", &r.toClient, want) }

func (r *rig) closedWith(condition amqp.Condition) {
	r.Helper()
	if r.failure == nil || r.failure.Condition != condition {
		r.Fatalf("closed with %v, want %s", r.failure, condition)
	}
}

func (r *rig) deniedAs(kinds ...Kind) {
	r.Helper()
	if !slices.EqualFunc(r.denied, kinds, func(d Denial, k Kind) bool { return d.Kind == k }) {
		r.Fatalf("denials %+v, want %v", r.denied, kinds)
	}
}

type encodable interface{ Encode() amqp.Value }

func on(channel uint16, p encodable, payload ...[]byte) []byte {
	return amqp.AppendFrame(nil, amqp.FrameAMQP, channel, p.Encode(), slices.Concat(payload...))
}
func up(p encodable, payload ...[]byte) []byte   { return on(clientChannel, p, payload...) }
func down(p encodable, payload ...[]byte) []byte { return on(brokerChannel, p, payload...) }

func sender(handle uint32, address string) amqp.Attach {
	return amqp.Attach{
		Name: fmt.Sprint("link", handle), Handle: handle, InitialDeliveryCount: some(0),
		Source: amqp.Source{}.Encode(), Target: amqp.Target{Address: amqp.TextOrNull(address)}.Encode(),
	}
}

func receiver(handle uint32, address string) amqp.Attach {
	return amqp.Attach{
		Name: fmt.Sprint("link", handle), Handle: handle, Role: amqp.Receiver,
		Source: amqp.Source{Address: amqp.TextOrNull(address), Capabilities: []string{"queue"}}.Encode(),
	}
}

func reply(a amqp.Attach) amqp.Attach {
	a.Role, a.Handle = !a.Role, a.Handle+handleOffset
	return a
}

func some(n uint32) amqp.Optional[uint32] { return amqp.Some(n) }

func first(handle, id uint32, more bool) amqp.Transfer {
	return amqp.Transfer{Handle: handle, DeliveryID: some(id), DeliveryTag: []byte{byte(id)}, MessageFormat: some(0), More: more}
}

func to(address string) []byte      { return amqp.Properties{To: amqp.Text(address)}.Encode() }
func subject(subject string) []byte { return amqp.Properties{Subject: amqp.Text(subject)}.Encode() }
func data(body []byte) []byte       { return amqp.Described(amqp.CodeData, amqp.Binary(body)) }

var hello = data([]byte("hello"))

func annotations(entries ...amqp.Value) []byte {
	return amqp.Described(amqp.CodeMessageAnnotations, amqp.Map(entries...))
}

// eachFrame visits the whole frames in b, and returns the number of bytes left over.
func eachFrame(b []byte, visit func(channel uint16, code amqp.Code, performative amqp.Value, payload []byte)) int {
	for {
		f, err := amqp.ReadFrame(bytes.NewReader(b), amqp.FrameAMQP, uint32(len(b)))
		if err != nil {
			return len(b)
		}
		b = b[f.Size:]
		code, performative, payload, _ := amqp.CutPerformative(f.Body())
		visit(f.Channel, code, performative, payload)
	}
}

func summarizeState(state amqp.Value) string {
	code := stateCode(state)
	fields := state.Fields(code)
	if code == amqp.CodeTransactionalState {
		id := amqp.OrZero(&fields, "txn-id", amqp.Value.Binary)
		return fmt.Sprintf("in %s %s", id, summarizeState(fields.Raw("outcome")))
	}
	if reason, err := amqp.DecodeErrorField(fields.Raw("error")); err == nil {
		return fmt.Sprint(code, " ", reason.Condition)
	}
	return code.String()
}

// summarize describes frames in a way that does not depend on their encoding.
func summarize(b []byte) (lines []string) {
	left := eachFrame(b, func(channel uint16, code amqp.Code, v amqp.Value, payload []byte) {
		line := fmt.Sprint(channel, " ", code)
		add := func(when bool, text string) {
			if when {
				line += " " + text
			}
		}
		switch code {
		case 0:
			line = "heartbeat"
		case amqp.CodeAttach:
			a, _ := amqp.DecodeAttach(v)
			add(true, fmt.Sprintf("%s h%d", a.Name, a.Handle))
			add(a.Source == nil && a.Target == nil, fmt.Sprintf("null receiver=%v", a.Role))
		case amqp.CodeFlow:
			f, _ := amqp.DecodeFlow(v)
			add(true, fmt.Sprintf("in%d+%d out%d", f.NextIncomingID.Value, f.IncomingWindow, f.NextOutgoingID))
			add(f.Handle.Set || f.LinkCredit.Set, fmt.Sprintf("h%d", f.Handle.Value))
		case amqp.CodeTransfer:
			t, _ := amqp.DecodeTransfer(v)
			add(true, fmt.Sprintf("h%d", t.Handle))
			add(t.DeliveryID.Set, fmt.Sprintf("d%d", t.DeliveryID.Value))
			add(t.More, "more")
			add(t.Aborted, "aborted")
			add(len(payload) == 0, "empty")
		case amqp.CodeDisposition:
			d, _ := amqp.DecodeDisposition(v)
			add(true, fmt.Sprintf("d%d-%d %s", d.First, d.Last.Or(d.First), summarizeState(d.State)))
		case amqp.CodeDetach:
			d, _ := amqp.DecodeDetach(v)
			add(true, fmt.Sprintf("h%d", d.Handle))
			if d.Error != nil {
				add(true, string(d.Error.Condition))
			}
		}
		lines = append(lines, line)
	})
	if left > 0 {
		lines = append(lines, "part of a frame")
	}
	return lines
}
