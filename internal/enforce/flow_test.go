package enforce

import (
	"bytes"
	"maps"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// A pair is a client and a broker that follow part 2 to the letter, with the rig between them.
// The broker is as strict as Proton-J, grants little, and like Broker-J does not count an aborted delivery.
type pair struct {
	*rig

	// The client's state. A limit is the first id or count that it may not use.
	nextTransfer, transferLimit, nextDelivery uint32
	counts, limits                            [2]uint32
	queued                                    [2][]queuedFrame
	want, outcomes                            map[uint32]amqp.Code
	allowed                                   []string

	// The broker's.
	received, window, expected uint32
	brokerCounts, credits      [2]uint32
	partial                    [2][]byte
	arriving                   [2]amqp.Optional[uint32]
	unsettled                  []uint32
	stored                     []string
}

type queuedFrame struct {
	payload     []byte
	first, more bool
	outcome     amqp.Code
}

const pairWindow, pairCredit = 4, 2

// send has the client send a link's next frame, and reports whether credit and window allowed it.
func (p *pair) send(handle uint32) bool {
	if len(p.queued[handle]) == 0 || ahead(p.transferLimit, p.nextTransfer) <= 0 || ahead(p.limits[handle], p.counts[handle]) <= 0 {
		return false
	}
	f := p.queued[handle][0]
	p.queued[handle] = p.queued[handle][1:]
	t := amqp.Transfer{Handle: handle, More: f.more}
	if f.first {
		t, p.want[p.nextDelivery] = first(handle, p.nextDelivery, f.more), f.outcome
		p.nextDelivery++
	}
	if p.nextTransfer++; !f.more {
		p.counts[handle]++
	}
	p.clientSends(up(t, f.payload))
	return true
}

func (p *pair) clientReads() {
	eachFrame(p.toClient, func(_ uint16, _ amqp.Code, v amqp.Value, _ []byte) {
		if f, err := amqp.DecodeFlow(v); err == nil {
			if p.transferLimit = f.NextIncomingID.Value + f.IncomingWindow; f.Handle.Set {
				p.limits[f.Handle.Value-handleOffset] = f.DeliveryCount.Value + f.LinkCredit.Value
			}
			return
		}
		d, err := amqp.DecodeDisposition(v)
		if err != nil {
			p.Fatalf("the client got %q", summarize(p.toClient))
		}
		for id := d.First; id != d.Last.Or(d.First)+1; id++ {
			if p.outcomes[id] != 0 {
				p.Fatalf("delivery %d was settled twice", id)
			}
			p.outcomes[id] = stateCode(d.State)
		}
	})
	p.toClient = nil
}

func (p *pair) brokerFlows(handle uint32) {
	p.brokerSends(down(amqp.Flow{NextIncomingID: some(p.received), IncomingWindow: p.window,
		Handle: some(handle + handleOffset), DeliveryCount: some(p.brokerCounts[handle]), LinkCredit: some(p.credits[handle])}))
}

func (p *pair) brokerReads() {
	frames := p.toBroker
	p.toBroker = nil
	eachFrame(frames, func(_ uint16, _ amqp.Code, v amqp.Value, payload []byte) {
		if t, err := amqp.DecodeTransfer(v); err == nil {
			p.receive(t, payload)
			return
		}
		f, _ := amqp.DecodeFlow(v)
		h := f.Handle.Value
		if f.NextOutgoingID != p.received || !f.Echo && f.DeliveryCount.Value != p.brokerCounts[h] {
			p.Fatalf("the broker got %+v after %d transfers and %d deliveries", f, p.received, p.brokerCounts[h])
		}
		if p.brokerCounts[h] = f.DeliveryCount.Value; f.Echo {
			p.brokerFlows(h)
		}
	})
}

func (p *pair) receive(t amqp.Transfer, payload []byte) {
	h := t.Handle
	if p.window == 0 || p.credits[h] == 0 {
		p.Fatalf("a transfer came with a window of %d and %d credits", p.window, p.credits[h])
	}
	if p.received, p.window = p.received+1, p.window-1; !p.arriving[h].Set {
		if t.DeliveryID != some(p.expected) {
			p.Fatalf("delivery %v came in place of %d", t.DeliveryID, p.expected)
		}
		p.arriving[h], p.expected = t.DeliveryID, p.expected+1
	}
	p.partial[h] = append(p.partial[h], payload...)
	if !t.More {
		p.stored, p.unsettled = append(p.stored, string(p.partial[h])), append(p.unsettled, p.arriving[h].Value)
		p.brokerCounts[h], p.credits[h] = p.brokerCounts[h]+1, p.credits[h]-1
	}
	if !t.More || t.Aborted {
		p.partial[h], p.arriving[h] = nil, amqp.Optional[uint32]{}
	}
	// It says nothing until something is used up, so the gateway has to return what it took.
	if p.window == 0 || p.credits[h] == 0 {
		p.window, p.credits[h] = pairWindow, pairCredit
		p.brokerFlows(h)
	}
}

func (p *pair) brokerSettles() {
	for len(p.unsettled) > 0 {
		n := 1
		for n < len(p.unsettled) && p.unsettled[n] == p.unsettled[n-1]+1 {
			n++
		}
		p.brokerSends(accept(p.unsettled[0], p.unsettled[n-1]))
		p.unsettled = p.unsettled[n:]
	}
}

func (p *pair) queue(t *rapid.T, serial int) {
	address := rapid.SampledFrom([]string{"ok", "secret"}).Draw(t, "to")
	size := rapid.SampledFrom([]int{1, 1, 1, 200}).Draw(t, "size")
	message, outcome := slices.Concat(to(address), data(bytes.Repeat([]byte{byte(serial)}, size))), amqp.CodeRejected
	if address == "ok" && size == 1 {
		p.allowed, outcome = append(p.allowed, string(message)), amqp.CodeAccepted
	}
	handle := rapid.IntRange(0, 1).Draw(t, "link")
	pieces := slices.Collect(slices.Chunk(message, rapid.SampledFrom([]int{5, 30, 1000}).Draw(t, "frame size")))
	for i, piece := range pieces {
		p.queued[handle] = append(p.queued[handle], queuedFrame{piece, i == 0, i < len(pieces)-1, outcome})
	}
}

func TestPeersAgreeThroughRefusals(t *testing.T) {
	limited := grant(`send: [ok], allow: [anonymous-relay], max_message_size: 100`)
	rapid.Check(t, func(t *rapid.T) {
		start := rapid.SampledFrom([]uint32{0, 1, math.MaxUint32 - 5}).Draw(t, "first id")
		p := &pair{
			rig: newRig(t, Rules{Grant: limited}), want: map[uint32]amqp.Code{}, outcomes: map[uint32]amqp.Code{},
			nextTransfer: start, transferLimit: start, nextDelivery: start, received: start, expected: start, window: pairWindow,
		}
		p.Enforcer = New(p.rules.Rules, amqp.Open{}, artemis)
		p.clientSends(up(amqp.Begin{NextOutgoingID: start}))
		p.brokerSends(down(amqp.Begin{RemoteChannel: amqp.Some[uint16](clientChannel), IncomingWindow: pairWindow}))
		for h := range uint32(2) {
			a := sender(h, "")
			a.InitialDeliveryCount = some(start)
			p.attached(a)
			p.counts[h], p.limits[h], p.brokerCounts[h], p.credits[h] = start, start, start, pairCredit
		}
		p.brokerFlows(0)
		p.brokerFlows(1)
		for serial := range rapid.IntRange(1, 20).Draw(t, "messages") {
			p.queue(t, serial)
		}
		steps := []func(){
			func() { p.send(0) }, func() { p.send(1) }, p.clientReads, p.brokerReads, p.brokerSettles,
			func() {
				if len(p.queued[0]) == 0 || p.queued[0][0].first {
					p.clientSends(up(amqp.Flow{NextOutgoingID: p.nextTransfer, Handle: some(0), DeliveryCount: some(p.counts[0])}))
				}
			},
		}
		for _, step := range rapid.SliceOfN(rapid.IntRange(0, len(steps)-1), 20, 200).Draw(t, "steps") {
			steps[step]()
		}
		for sent := true; sent; sent = p.send(0) || p.send(1) {
			p.brokerReads()
			p.brokerSettles()
			p.clientReads()
		}

		if p.failure != nil || len(p.queued[0])+len(p.queued[1]) > 0 {
			t.Fatalf("the client is stuck with %d and %d frames; %v", len(p.queued[0]), len(p.queued[1]), p.failure)
		}
		if slices.Sort(p.stored); !slices.Equal(p.stored, slices.Sorted(slices.Values(p.allowed))) {
			t.Fatalf("the broker stored %q, want %q", p.stored, p.allowed)
		}
		if !maps.Equal(p.outcomes, p.want) {
			t.Fatalf("the outcomes are %v, want %v", p.outcomes, p.want)
		}
		for h := range 2 {
			if p.limits[h]-p.counts[h] != p.credits[h] || p.transferLimit-p.nextTransfer != p.window {
				t.Fatalf("the client has %d credits and a window of %d; the broker gave %d and %d",
					p.limits[h]-p.counts[h], p.transferLimit-p.nextTransfer, p.credits[h], p.window)
			}
		}
	})
}
