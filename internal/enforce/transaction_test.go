package enforce

import (
	"slices"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

var transacting = grant(`send: ["ok*"], allow: [anonymous-relay, transactions], max_message_size: 1MiB`)

const rolledBack = " rejected amqp:transaction:rollback"

func within(id string, t amqp.Transfer) amqp.Transfer {
	t.State = amqp.Composite(amqp.CodeTransactionalState, amqp.Binary([]byte(id)))
	return t
}

func coordinator(handle uint32, outcomes ...string) amqp.Attach {
	a := sender(handle, "")
	a.Source, a.Target = amqp.Source{Outcomes: outcomes}.Encode(), amqp.Composite(amqp.CodeCoordinator)
	return a
}

// controller returns a rig with an anonymous relay as link 0, and a coordinator as link 1.
func controller(t tester, outcomes ...string) *rig {
	r := begunAt(t, Rules{Grant: transacting}, artemis)
	r.attached(sender(0, ""))
	r.attached(coordinator(1, outcomes...))
	return r
}

func discharging(id string, fail bool) []byte {
	return amqp.Described(amqp.CodeValue, amqp.Composite(amqp.CodeDischarge, amqp.Binary([]byte(id)), amqp.Bool(fail)))
}

// coordinatorGets checks all that the broker was sent on link 1.
func (r *rig) coordinatorGets(want []byte) {
	r.Helper()
	var got []byte
	eachFrame(r.toBroker, func(channel uint16, _ amqp.Code, v amqp.Value, payload []byte) {
		if t, err := amqp.DecodeTransfer(v); err == nil && channel == clientChannel && t.Handle == 1 {
			got = append(got, payload...)
		}
	})
	if r.failure != nil || !slices.Equal(got, want) {
		r.Fatalf("the coordinator got %x, want %x; %v", got, want, r.failure)
	}
	r.toBroker = nil
}

func TestNoCommitAfterARefusal(t *testing.T) {
	const other = 9 // a second session's channel, for both peers
	post := func(handle uint32, more bool) amqp.Transfer { return within("t", first(handle, 0, more)) }
	rest := within("t", amqp.Transfer{})
	for name, frames := range map[string][][]byte{
		"a destination":      {on(other, post(0, false), to("secret"))},
		"a settled message":  {on(other, presettled(post(0, false)), to("secret"))},
		"a size, midway":     {on(other, post(0, true), to("ok")), on(other, rest, data(make([]byte, 1<<20)))},
		"named only at last": {on(other, first(0, 0, true), to("secret")), on(other, rest, hello)},
		"on a refused link":  {on(other, sender(2, "secret")), on(other, post(2, false), hello)},
		"on a closed link":   {on(other, presettled(first(0, 7, false)), to("secret")), on(other, post(0, false), to("ok"))},
		"still unfinished":   {on(other, post(0, true), to("ok"))},
		"its session ended":  {on(other, post(0, false), to("secret")), on(other, amqp.End{})},
		"an acquisition": {on(other, receiver(2, "secret")),
			on(other, amqp.Flow{Handle: some(2), Properties: amqp.Map(amqp.Symbol("txn-id"), amqp.Binary([]byte("t")))})},
	} {
		t.Run(name, func(t *testing.T) {
			r := controller(t)
			r.clientSends(on(other, amqp.Begin{}), on(other, sender(0, "")))
			r.brokerSends(on(other, amqp.Begin{RemoteChannel: amqp.Some[uint16](other)}), on(other, reply(sender(0, ""))))
			r.clientSends(frames...)
			r.toClient = nil
			r.clientSends(up(first(1, 0, false), discharging("another", false)), up(first(1, 1, false), discharging("t", false)))
			r.coordinatorGets(slices.Concat(discharging("another", false), discharging("t", true)))
			r.brokerSends(accept(0, 1))
			r.clientGets("7 disposition d0-0 accepted", "7 disposition d1-1"+rolledBack)
		})
	}
}

// failed returns a controller whose delivery 0 has failed the transaction "t".
func failed(t tester, outcomes ...string) *rig {
	r := controller(t, outcomes...)
	r.clientSends(up(within("t", first(0, 0, false)), to("secret")))
	r.clientHears("7 disposition d0-0 in t" + forbidden)
	return r
}

func TestACommitIsFoundWhereverItIsCut(t *testing.T) {
	symbolic := slices.Concat(amqp.Composite(amqp.CodeHeader), []byte{0}, amqp.Symbol("amqp:amqp-value:*"),
		[]byte{0}, amqp.Symbol("amqp:discharge:list"), amqp.List(amqp.Binary([]byte("t"))))
	for at := range symbolic {
		r := controller(t)
		r.piece = func() int { return 1 + at%7 }
		r.clientSends(up(first(1, 0, true), symbolic[:at]), up(within("t", first(0, 1, false)), to("secret")), up(amqp.Transfer{Handle: 1}, symbolic[at:]))
		r.coordinatorGets(discharging("t", true))
	}
}

func TestAnUnclearRequestCannotCommit(t *testing.T) {
	for _, message := range [][]byte{
		slices.Concat(discharging("t", true), discharging("t", false)),
		data(discharging("t", false)),
		amqp.Described(amqp.CodeValue, amqp.Composite(amqp.CodeDischarge, amqp.Text("t"))),
	} {
		r := failed(t)
		r.clientSends(up(first(1, 1, false), message))
		if r.closedWith(amqp.DecodeError); len(r.toBroker) > 0 {
			t.Errorf("the broker got %q", summarize(r.toBroker))
		}
	}
}

func TestATransactionStaysFailedUntilTheBrokerEndsIt(t *testing.T) {
	r := failed(t)
	before := r.memory
	r.clientSends(up(first(1, 1, false), discharging("t", false)))
	r.brokerSends(outcome(0, 0, amqp.Composite(amqp.CodeRejected)))
	r.clientSends(up(first(1, 2, false), discharging("t", false)), up(first(1, 3, false), discharging("t", true)))
	r.coordinatorGets(slices.Repeat(discharging("t", true), 3))
	r.brokerSends(accept(1, 2))
	r.clientGets("7 disposition d1-1"+rolledBack, "7 disposition d2-2"+rolledBack, "7 disposition d3-3 accepted")
	if r.memory >= before {
		t.Errorf("%d bytes are counted, and %d were before the rollback", r.memory, before)
	}
}

func TestANewTransactionMayTakeAFailedOnesID(t *testing.T) {
	declare := amqp.Described(amqp.CodeValue, amqp.Composite(amqp.CodeDeclare))
	declared := amqp.Composite(amqp.CodeDeclared, amqp.Binary([]byte("t")))
	r := failed(t)
	r.clientSends(up(first(1, 1, false), declare))
	r.brokerSends(outcome(0, 0, declared))
	r.clientSends(up(first(1, 2, false), discharging("t", false)))
	r.coordinatorGets(slices.Concat(declare, discharging("t", false)))

	// A late answer about the old one says nothing of the new.
	r = failed(t)
	r.clientSends(up(first(1, 1, false), discharging("t", true)), up(first(1, 2, false), declare))
	r.brokerSends(outcome(1, 1, declared))
	r.clientSends(up(within("t", first(0, 3, false)), to("secret")))
	r.brokerSends(accept(0, 0))
	r.toBroker = nil
	r.clientSends(up(first(1, 4, false), discharging("t", false)))
	r.coordinatorGets(discharging("t", true))
}

func TestAControllerThatTakesNoRejectionLosesItsLink(t *testing.T) {
	const detach = "7 detach h101 amqp:transaction:rollback"
	r := failed(t, "amqp:accepted:list")
	r.clientSends(up(first(1, 1, false), discharging("t", false)))
	r.brokerSends(accept(0, 0))
	r.clientHears("7 disposition d1-1"+rolledBack, detach)

	r = failed(t)
	r.clientSends(up(presettled(first(1, 1, false)), discharging("t", false)))
	r.coordinatorGets(discharging("t", true))
	r.clientHears(detach)
}
