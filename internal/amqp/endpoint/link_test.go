package endpoint

import (
	"math"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

func TestRefusedLinks(t *testing.T) {
	coordinator, mistyped := attachment(amqp.Sender, 0, ""), attachment(amqp.Sender, 0, "")
	coordinator.Target = amqp.Composite(amqp.CodeCoordinator)
	mistyped.Target = amqp.Target{Address: amqp.Uint(1)}.Encode()
	for name, test := range map[string]struct {
		attach amqp.Attach
		want   amqp.Condition
	}{
		"sender":          {attachment(amqp.Sender, 0, "forbidden"), amqp.UnauthorizedAccess},
		"receiver":        {attachment(amqp.Receiver, 0, "forbidden"), amqp.UnauthorizedAccess},
		"anonymous relay": {attachment(amqp.Sender, 0, ""), amqp.NotFound},
		"null source":     {amqp.Attach{Role: amqp.Receiver}, amqp.NotFound},
		"coordinator":     {coordinator, amqp.NotImplemented},
		"numeric address": {mistyped, amqp.InvalidField},
	} {
		t.Run(name, func(t *testing.T) {
			s := begin(t, Config{})
			answer := s.attach(test.attach)
			ours := map[amqp.Role]amqp.Value{amqp.Sender: answer.Source, amqp.Receiver: answer.Target}[answer.Role]
			equal(t, "our terminus is null", ours.IsNull(), true)
			s.wantCondition(expect(s, amqp.DecodeDetach).Error, test.want)
			s.put("not for a refused link")
			s.send(credit(0, 0, 1).Encode())
			s.transfer(amqp.Transfer{DeliveryID: some(0)}, "crossed the detach")
			s.send(amqp.Detach{Closed: true}.Encode())
			s.attachSender(0)
			equal(t, "deliveries", len(s.deliveries), 0)
		})
	}
}

func TestANewerLinkStealsTheName(t *testing.T) {
	s := begin(t, Config{})
	attach := attachment(amqp.Receiver, 0, "q")
	s.attach(attach)
	attach.Handle = 1
	s.send(attach.Encode())
	detach := expect(s, amqp.DecodeDetach)
	s.wantCondition(detach.Error, stolen)
	equal(t, "the handle detached", detach.Handle, 0)
	equal(t, "the handle attached", expect(s, amqp.DecodeAttach).Handle, 1)
}

func TestCreditBoundsDeliveriesUntilTheyAreSettled(t *testing.T) {
	s := begin(t, Config{Credit: 2})
	equal(t, "credit", s.attachSender(0).LinkCredit, some(2))
	s.transfer(amqp.Transfer{DeliveryID: some(0), Settled: true}, "a")
	s.transfer(amqp.Transfer{DeliveryID: some(1)}, "b")
	first, second := <-s.deliveries, <-s.deliveries
	s.expectQuiet(amqp.Flow{NextOutgoingID: 2})

	second.Reject(amqp.NewError(amqp.NotAllowed, "no"))
	second.Accept()
	disposition := expect(s, amqp.DecodeDisposition)
	outcome, _, _ := disposition.State.Described()
	if disposition.First != 1 || !disposition.Settled || outcome != amqp.CodeRejected {
		t.Fatalf("got %+v", disposition)
	}
	if flow := expect(s, amqp.DecodeFlow); flow.DeliveryCount != some(2) || flow.LinkCredit != some(1) {
		t.Fatalf("got %+v", flow)
	}
	first.Accept()
	equal(t, "credit, and no disposition for what came settled", expect(s, amqp.DecodeFlow).LinkCredit, some(2))

	for id := range uint32(3) {
		s.transfer(amqp.Transfer{DeliveryID: some(2 + id)}, "c")
	}
	s.wantCondition(expect(s, amqp.DecodeDetach).Error, amqp.TransferLimitExceeded)
	equal(t, "deliveries", len(s.deliveries), 2)
}

func TestReattachingWinsNoMoreCredit(t *testing.T) {
	s := begin(t, Config{})
	for id := range uint32(maxLinks) {
		s.attachSender(0)
		s.transfer(amqp.Transfer{DeliveryID: some(id)}, "pending")
		s.send(amqp.Detach{Closed: true}.Encode())
		expect(s, amqp.DecodeDetach)
	}
	s.attach(attachment(amqp.Sender, 0, "q"))
	s.wantCondition(expect(s, amqp.DecodeDetach).Error, amqp.ResourceLimitExceeded)
	(<-s.deliveries).Accept()
	s.attachSender(1)
}

func TestTransfersAreJoinedByLink(t *testing.T) {
	s := begin(t, Config{})
	s.attachSender(0)
	s.attachSender(1)
	s.transfer(amqp.Transfer{DeliveryID: some(0), More: true}, "abor")
	s.transfer(amqp.Transfer{Aborted: true, More: true}, "ted")
	s.transfer(amqp.Transfer{DeliveryID: some(1), Resume: true}, "resumed")
	s.transfer(amqp.Transfer{DeliveryID: some(2), More: true}, "sec")
	s.transfer(amqp.Transfer{Handle: 1, DeliveryID: some(3)}, "first")
	s.transfer(amqp.Transfer{}, "ond")
	for _, want := range []string{"first", "second"} {
		equal(t, "the payload", string((<-s.deliveries).Payload), want)
	}
	s.transfer(amqp.Transfer{DeliveryID: some(4), MessageFormat: some(7)}, "foreign")
	outcome, _, _ := expect(s, amqp.DecodeDisposition).State.Described()
	equal(t, "a foreign format's outcome", outcome, amqp.CodeRejected)
}

func TestBadTransfersEndTheLink(t *testing.T) {
	first := amqp.Transfer{DeliveryID: some(0), More: true}
	for name, test := range map[string]struct {
		transfers []amqp.Transfer
		want      amqp.Condition
	}{
		"too large across frames": {[]amqp.Transfer{first, {More: true}, {}}, amqp.MessageSizeExceeded},
		"no delivery-id":          {[]amqp.Transfer{{}}, amqp.InvalidField},
		"changed delivery-id":     {[]amqp.Transfer{first, {DeliveryID: some(1)}}, amqp.InvalidField},
		"from a receiver":         {[]amqp.Transfer{{Handle: 1, DeliveryID: some(0)}}, amqp.NotAllowed},
	} {
		t.Run(name, func(t *testing.T) {
			s := begin(t, Config{MaxMessageSize: 8})
			s.attachSender(0)
			s.attach(attachment(amqp.Receiver, 1, "q"))
			for _, transfer := range test.transfers {
				s.transfer(transfer, "four")
			}
			s.wantCondition(expect(s, amqp.DecodeDetach).Error, test.want)
			equal(t, "deliveries", len(s.deliveries), 0)
		})
	}
}

func TestHeldBytesAreBoundedAndTheWindowReopens(t *testing.T) {
	s := begin(t, Config{MaxMessageSize: math.MaxUint32})
	s.attachSender(0)
	part := frame(0, amqp.Transfer{DeliveryID: some(0), More: true}.Encode(), strings.Repeat("x", 60_000))
	for range maxHeldBytes/60_000 + 1 {
		s.write(part)
	}
	equal(t, "next-incoming-id", expect(s, amqp.DecodeFlow).NextIncomingID, some(incomingWindow/2))
	s.wantCondition(expect(s, amqp.DecodeDetach).Error, amqp.ResourceLimitExceeded)
}

func TestSendingHonoursCreditAndDrain(t *testing.T) {
	s := begin(t, Config{})
	s.put("a", "b", "c")
	s.attach(attachment(amqp.Receiver, 0, "q"))
	s.send(credit(0, 0, 2).Encode())
	s.expectMessage("a")
	s.expectMessage("b")
	s.send(credit(0, 0, 2).Encode()) // written before the two arrived, so it adds nothing
	s.expectQuiet(amqp.Flow{IncomingWindow: 1000})

	drain := credit(0, 2, 5)
	drain.Drain = true
	s.send(drain.Encode())
	s.expectMessage("c")
	if flow := expect(s, amqp.DecodeFlow); flow.DeliveryCount != some(7) || flow.LinkCredit != some(0) || !flow.Drain {
		t.Fatalf("got %+v", flow)
	}
}

func TestSendingHonoursFrameSizeAndWindow(t *testing.T) {
	s := connect(t, amqp.Open{MaxFrameSize: some(512)}, Config{})
	s.begin(0)
	want := strings.Repeat("0123456789", 200)
	s.put(want)
	s.attach(attachment(amqp.Receiver, 0, "q"))
	s.send(amqp.Flow{Handle: some(0), LinkCredit: some(1)}.Encode())
	var got strings.Builder
	for id := uint32(0); got.Len() < len(want); id++ {
		s.expectQuiet(amqp.Flow{NextIncomingID: some(id)})
		s.send(amqp.Flow{NextIncomingID: some(id), IncomingWindow: 1}.Encode())
		transfer, part := expectWithPayload(s, amqp.DecodeTransfer)
		got.WriteString(part)
		equal(t, "more", transfer.More, got.Len() < len(want))
		equal(t, "the frame fits", len(frame(0, transfer.Encode(), part)) <= 512, true)
	}
	equal(t, "the message", got.String(), want)
}

func TestOutcomesDecideWhatIsOfferedAgain(t *testing.T) {
	s := begin(t, Config{})
	s.put("released", "accepted", "rejected", "modified", "unsettled")
	s.attach(attachment(amqp.Receiver, 0, "q"))
	s.send(credit(0, 0, 5).Encode())
	for range 5 {
		expect(s, amqp.DecodeTransfer)
	}
	for id, outcome := range []amqp.Code{amqp.CodeReleased, amqp.CodeAccepted, amqp.CodeRejected, amqp.CodeModified} {
		s.send(amqp.Disposition{Role: amqp.Receiver, First: uint32(id), Settled: true, State: amqp.Composite(outcome)}.Encode())
	}
	s.send(amqp.Detach{}.Encode())
	equal(t, "closed", expect(s, amqp.DecodeDetach).Closed, false)

	s.attach(attachment(amqp.Receiver, 0, "q"))
	s.send(credit(0, 0, 5).Encode())
	for _, want := range []string{"released", "modified", "unsettled"} {
		s.expectMessage(want)
	}
	all := amqp.Disposition{Role: amqp.Receiver, Last: some(math.MaxUint32), State: amqp.Composite(amqp.CodeAccepted)}
	s.send(all.Encode())
	equal(t, "we settle first", expect(s, amqp.DecodeDisposition).Settled, true)
	equal(t, "messages left", s.queue.Len(), 0)
}

func TestAReceiversOwnTerms(t *testing.T) {
	s := begin(t, Config{})
	s.put("fits", "too large")
	attach := attachment(amqp.Receiver, 0, "q")
	attach.SndSettleMode, attach.MaxMessageSize = amqp.Some[uint8](settleModeSettled), 4
	s.attach(attach)
	s.send(credit(0, 0, 2).Encode())
	equal(t, "settled", s.expectMessage("fits").Settled, true)
	s.wantCondition(expect(s, amqp.DecodeDetach).Error, amqp.MessageSizeExceeded)
	equal(t, "messages left", s.queue.Len(), 1)
}

func TestAQueueCountsUnsettledMessagesAgainstItsLimit(t *testing.T) {
	q, payload := NewQueue(1500), make([]byte, 1000)
	equal(t, "the first Put", q.Put(payload), nil)
	message, _ := q.take()
	equal(t, "full", q.Put(payload) != nil, true)
	q.forget(message)
	equal(t, "Put after settlement", q.Put(payload), nil)
}

// The race detector judges this one: the writer looks at every link while a handler admits a new one.
func TestAttachingWhileTheWriterIsBusy(t *testing.T) {
	const links = 100
	s := begin(t, Config{})
	var flight []byte
	for handle := range uint32(links) {
		flight = append(flight, frame(0, attachment(amqp.Receiver, handle, "q").Encode(), "")...)
	}
	s.write(flight)
	for handle := range uint32(links) {
		equal(t, "the handle", expect(s, amqp.DecodeAttach).Handle, handle)
	}
	equal(t, "links", s.links.Load(), links)
}
