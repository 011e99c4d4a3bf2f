package enforce

import (
	"bytes"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

const (
	forbidden  = " rejected amqp:unauthorized-access"
	linkClosed = "7 detach h100 amqp:unauthorized-access"
)

func outcome(first, last uint32, state amqp.Value) []byte {
	return down(amqp.Disposition{Role: amqp.Receiver, First: first, Last: some(last), Settled: true, State: state})
}

func accept(first, last uint32) []byte {
	return outcome(first, last, amqp.Composite(amqp.CodeAccepted))
}

func presettled(t amqp.Transfer) amqp.Transfer { t.Settled = true; return t }

// clientHears is clientGets without the flows, which TestPeersAgreeThroughRefusals checks.
func (r *rig) clientHears(want ...string) {
	r.Helper()
	r.toClient = without(amqp.CodeFlow, r.toClient)
	r.clientGets(want...)
}

// relay returns a rig whose link 0 is an anonymous relay.
func relay(t tester, broker amqp.Open) *rig {
	r := begunAt(t, Rules{Grant: usual}, broker)
	r.attached(sender(0, ""))
	return r
}

func TestARefusedMessageIsRejectedAndItsLinkGoesOn(t *testing.T) {
	r := relay(t, amqp.Open{IdleTimeOut: some(1000)})
	r.clientSends(up(first(0, 0, true), to("secret")), up(amqp.Transfer{}, hello), up(first(0, 1, false), to("ok"), hello))
	r.brokerGets("heartbeat", "heartbeat", "3 transfer h0 d0")
	if !bytes.Contains(r.toClient, []byte(`"secret"`)) {
		t.Error("the client is not told why")
	}
	r.brokerSends(accept(0, 0))
	r.clientHears("7 disposition d0-0"+forbidden, "7 disposition d1-1 accepted")
	r.deniedAs(KindMessage)
}

func TestARefusedMessageIsNeverSaidToBeAccepted(t *testing.T) {
	r := relay(t, amqp.Open{})
	const start = 1<<32 - 3 // the ids wrap around
	for i, address := range []string{"ok", "secret", "ok", "ok", "ok", "secret", "ok"} {
		r.clientSends(up(first(0, start+uint32(i), false), to(address)))
	}
	r.clientHears("7 disposition d4294967294-4294967294"+forbidden, "7 disposition d2-2"+forbidden)
	r.brokerSends(accept(start, 100), down(amqp.Disposition{First: 2, State: amqp.Composite(amqp.CodeAccepted)}))
	r.clientGets("7 disposition d4294967293-4294967293 accepted", "7 disposition d4294967295-4294967295 accepted",
		"7 disposition d0-1 accepted", "7 disposition d3-3 accepted", "7 disposition d2-2 accepted")
}

func TestTheClientSettlesInTheBrokersNumbers(t *testing.T) {
	r := relay(t, amqp.Open{})
	r.clientSends(up(first(0, 0, false), to("secret")), up(first(0, 1, false), to("ok")))
	r.brokerSends(down(amqp.Disposition{Role: amqp.Receiver, State: amqp.Composite(amqp.CodeAccepted)}))
	r.clientHears("7 disposition d0-0"+forbidden, "7 disposition d1-1 accepted")
	r.clientSends(up(amqp.Disposition{Last: some(1), Settled: true, State: amqp.Composite(amqp.CodeAccepted)}))
	r.brokerGets("3 transfer h0 d0", "3 disposition d0-0 accepted")
}

func TestIDsOutOfOrderStayApart(t *testing.T) {
	r := relay(t, amqp.Open{})
	r.clientSends(up(first(0, 2, false), to("ok")), up(first(0, 0, false), to("ok")), up(first(0, 1, false), to("secret")), up(first(0, 3, false), to("ok")))
	r.brokerGets("3 transfer h0 d2", "3 transfer h0 d0", "3 transfer h0 d3")
	r.brokerSends(accept(0, 3))
	r.clientHears("7 disposition d1-1"+forbidden, "7 disposition d0-0 accepted", "7 disposition d2-3 accepted")
}

func TestARenumberedFrameIsNoLarger(t *testing.T) {
	full := func(id uint32) []byte {
		compact := amqp.Composite(amqp.CodeTransfer, amqp.Value{0x43}, amqp.Uint(id), amqp.Binary([]byte{1}), amqp.Value{0x43})
		return sized(2000, func(filler amqp.Value) []byte {
			return up(raw(compact), to("ok"), amqp.Described(amqp.CodeData, filler))
		})
	}
	r := relay(t, amqp.Open{MaxFrameSize: some(2000)})
	r.clientSends(up(first(0, 0, false), to("secret")), full(1))
	r.brokerGets("3 transfer h0 d0")

	r = relay(t, amqp.Open{MaxFrameSize: some(2000)})
	r.clientSends(up(first(0, math.MaxUint32, false), to("secret")), full(0))
	r.closedWith(amqp.FrameSizeTooSmall)
}

func TestAMessageRefusedAfterItsFirstFrame(t *testing.T) {
	const begins, abort = "3 transfer h0 d0 more", "3 transfer h0 more aborted empty"
	kept := []string{begins, abort, "3 flow in0+0 out2 h0", "3 transfer h0 d1"}
	for name, c := range map[string]struct {
		broker  amqp.Open
		dialect policy.Dialect
		gets    []string
	}{
		"Artemis":            {artemis, policy.Artemis, kept},
		"Broker-J":           {amqp.Open{Properties: amqp.Map(amqp.Symbol("product"), amqp.Text("Apache Qpid Broker-J Core"))}, policy.Plain, kept},
		"ActiveMQ":           {product("ActiveMQ"), policy.ActiveMQ, []string{begins, abort}},
		"unknown":            {amqp.Open{}, policy.Artemis, []string{begins, abort}},
		"RabbitMQ":           {product("RabbitMQ"), policy.Plain, []string{begins}},
		"said to be another": {artemis, policy.RabbitMQ, []string{begins}},
	} {
		t.Run(name, func(t *testing.T) {
			r := begunAt(t, Rules{Grant: usual, Dialect: c.dialect}, c.broker)
			r.attached(sender(0, ""))
			r.clientSends(up(first(0, 0, true), annotations()), up(amqp.Transfer{More: true}, to("secret")), up(amqp.Transfer{}, hello),
				up(first(0, 1, false), to("ok"), hello))
			r.brokerGets(c.gets...)
			r.brokerSends(accept(0, 1))
			if slices.Equal(c.gets, kept) {
				r.clientHears("7 disposition d0-0"+forbidden, "7 disposition d1-1 accepted")
			} else {
				r.clientHears("7 disposition d0-0"+forbidden, "7 disposition d1-1 rejected amqp:link:detach-forced", linkClosed)
			}
		})
	}
}

func TestASettledMessageClosesItsLinkAfterEarlierOutcomes(t *testing.T) {
	r := relay(t, amqp.Open{})
	r.attached(sender(1, "ok"))
	r.clientSends(up(first(0, 0, false), to("ok")), up(first(1, 1, false), hello), up(presettled(first(0, 2, false)), to("secret")))
	r.brokerSends(outcome(1, 1, amqp.Composite(amqp.CodeReleased)))
	r.clientHears("7 disposition d1-1 released")
	r.brokerSends(accept(0, 0))
	r.clientHears("7 disposition d0-0 accepted", linkClosed)
	r.clientSends(up(amqp.Detach{}))
	r.brokerSends(down(amqp.Flow{Handle: some(100)}), down(amqp.Detach{Handle: 100}))
	r.clientGets("7 flow in1+0 out0")
	r.brokerGets("3 transfer h0 d0", "3 transfer h1 d1", "3 detach h0")

	r.denied = nil
	r.attached(sender(0, ""))
	r.clientSends(up(first(0, 3, false), to("ok"), hello))
	r.brokerGets("3 transfer h0 d2")
}

func TestMessagesThatCrossTheDetach(t *testing.T) {
	for _, echoes := range []bool{false, true} {
		r := relay(t, amqp.Open{})
		r.clientSends(up(presettled(first(0, 0, false)), to("secret")))
		r.clientSends(up(first(0, 1, false), to("ok")), up(first(0, 2, false), to("ok")))
		r.clientHears(linkClosed)
		if echoes {
			r.clientSends(up(amqp.Flow{NextOutgoingID: 3, Handle: some(0)}), up(amqp.Detach{}))
			r.clientHears()
			r.brokerGets("3 flow in0+0 out0", "3 detach h0")
			continue
		}
		r.clientSends(up(amqp.Detach{}))
		r.clientSends(up(first(0, 3, false), to("ok")))
		r.clientHears("7 disposition d1-2 rejected amqp:link:detach-forced", "7 disposition d3-3 rejected amqp:link:detach-forced")
		r.brokerGets("3 detach h0")
	}
}

func TestTheClientGetsOneDetachInTheRightPlace(t *testing.T) {
	r := begun(t, Rules{Grant: usual})
	r.clientSends(up(sender(0, "")), up(presettled(first(0, 0, false)), to("secret")))
	r.clientGets()
	r.brokerSends(down(reply(sender(0, ""))))
	r.clientHears("7 attach link0 h100", linkClosed)

	r.denied = nil
	r.attached(sender(1, ""))
	r.brokerSends(down(amqp.Detach{Handle: 101}))
	r.clientSends(up(presettled(first(1, 1, false)), to("secret")))
	r.clientHears("7 detach h101")
}

func TestOutcomesAfterADetachAreStillTranslated(t *testing.T) {
	r := relay(t, amqp.Open{})
	r.clientSends(up(first(0, 0, false), to("secret")))
	for id := range uint32(maxOrphans + 1) {
		r.clientSends(up(first(0, 1+id, false), to("ok")))
	}
	r.clientSends(up(amqp.Detach{}))
	r.brokerSends(down(amqp.Detach{Handle: 100}), accept(0, maxOrphans))
	r.clientHears("7 disposition d0-0"+forbidden, "7 detach h100", "7 disposition d2-65537 accepted")
	if r.memory != recordCost {
		t.Errorf("%d bytes are counted for one session", r.memory)
	}
}

func TestARejectionFitsTheSmallestFrame(t *testing.T) {
	r := begun(t, Rules{Grant: transacting})
	r.attached(sender(0, ""))
	r.maxFrameSize = amqp.MinMaxFrameSize
	id := strings.Repeat("t", 32)
	r.clientSends(up(within(id, first(0, 1000, false)), to(strings.Repeat("\U0001F600", 400))))
	r.clientHears("7 disposition d1000-1000 in " + id + forbidden)
}

func TestAFloodOfRefusedMessagesSparesTheConnectionAndTheLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := relay(t, amqp.Open{})
		before := r.memory
		const rounds = 20_000
		for i := range uint32(rounds) {
			r.clientSends(up(first(0, 2*i, false), to("secret")), up(first(0, 2*i+1, false), to("ok")))
			r.brokerSends(accept(i, i))
			r.toBroker, r.toClient = nil, nil
		}
		if len(r.denied) != denialBurst || r.unlogged != rounds-denialBurst || r.memory > before+recordCost {
			t.Errorf("%d logged, %d not, and %d more bytes counted", len(r.denied), r.unlogged, r.memory-before)
		}
		r.clientSends(up(sender(1, "secret")))
		r.clientGets(refusedSender, refusalDetach)
	})
}

func TestTheLimitOnUnsettledMessages(t *testing.T) {
	r, sent := begun(t, Rules{Grant: usual}), uint32(0)
	r.attached(sender(0, "ok"))
	for ; sent < 1_000_000 && r.failure == nil; sent++ {
		r.clientSends(up(first(0, sent, false)))
		r.toBroker = r.toBroker[:0]
	}
	if r.closedWith(amqp.ResourceLimitExceeded); sent/100_000 != 5 {
		t.Errorf("closed at %d messages, want about 500,000", sent)
	}
}

func TestTheLimitOnAMessageToACoordinator(t *testing.T) {
	peers.TryLimit(t, "its size", 4<<10, 500<<10, string(amqp.ResourceLimitExceeded), func(t *testing.T, n int) error {
		return controller(t).after(up(first(1, 0, false), sized(n, func(filler amqp.Value) []byte { return amqp.Described(amqp.CodeValue, filler) })))
	})
}
