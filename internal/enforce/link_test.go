package enforce

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

const (
	refusedSender = "7 attach link1 h2147483647 null receiver=true"
	refusalDetach = "7 detach h2147483647 amqp:unauthorized-access"
)

func TestAllowedTrafficPassesUnchanged(t *testing.T) {
	r := newRig(t, Rules{Grant: usual, UserID: "alice"})
	heartbeat := amqp.AppendFrame(nil, amqp.FrameAMQP, 0, nil, nil)
	modest := reply(sender(0, ""))
	modest.MaxMessageSize = 1000
	var fromClient, fromBroker []byte
	for _, step := range [][2][]byte{
		{up(amqp.Begin{}), down(amqp.Begin{RemoteChannel: amqp.Some[uint16](clientChannel)})},
		{up(sender(0, "")), down(modest)},
		{up(receiver(1, "ok")), down(reply(receiver(1, "ok")))},
		{up(amqp.Flow{Handle: some(1), LinkCredit: some(5)}), down(first(101, 0, false), hello)},
		{heartbeat, heartbeat},
		{up(first(0, 0, false), to("ok"), hello), down(amqp.Disposition{Role: amqp.Receiver})},
		{up(amqp.Detach{Handle: 0}), down(amqp.Detach{Handle: 100})},
		{up(amqp.End{}), down(amqp.End{})},
		{on(0, amqp.Close{}), on(0, amqp.Close{})},
	} {
		r.clientSends(step[0])
		r.brokerSends(step[1])
		fromClient, fromBroker = append(fromClient, step[0]...), append(fromBroker, step[1]...)
	}
	r.clientSends(up(amqp.Begin{})) // after close, nothing counts
	if !bytes.Equal(r.toBroker, fromClient) || !bytes.Equal(r.toClient, fromBroker) || r.failure != nil {
		t.Errorf("the broker got %q, the client %q; %v", summarize(r.toBroker), summarize(r.toClient), r.failure)
	}
	if r.memory != 0 {
		t.Errorf("%d bytes are still counted", r.memory)
	}
}

func TestRefusalWaitsForBeginAndSparesOtherLinks(t *testing.T) {
	r := newRig(t, Rules{Grant: usual})
	r.clientSends(up(amqp.Begin{}), up(receiver(1, "secret")), up(sender(2, "ok")),
		up(amqp.Flow{IncomingWindow: 9, NextOutgoingID: 4, Handle: some(1), LinkCredit: some(10)}))
	r.brokerGets("3 begin", "3 attach link2 h2", "3 flow in0+9 out4")
	r.clientGets()
	r.brokerSends(down(amqp.Begin{RemoteChannel: amqp.Some[uint16](clientChannel)}), down(reply(sender(2, "ok"))))
	r.clientGets("7 begin", "7 attach link1 h2147483647 null receiver=false", refusalDetach, "7 attach link2 h102")
	r.clientSends(up(amqp.Detach{Handle: 1}), up(sender(1, "ok")))
	r.brokerGets("3 attach link1 h1")
	if want := (Denial{Kind: KindReceive, Address: "secret", Rule: "", Reason: `no rule of the policy allows receiving from "secret"`}); !slices.Equal(r.denied, []Denial{want}) {
		t.Errorf("denials: %+v", r.denied)
	}
}

func TestRefusalWaitsForAFrameBoundary(t *testing.T) {
	r := begun(t, Rules{Grant: usual})
	message := down(first(100, 0, false), hello)
	r.brokerSends(message[:len(message)-1])
	r.clientSends(up(sender(1, "secret")))
	r.brokerSends(message[len(message)-1:])
	r.clientGets("7 transfer h100 d0", refusedSender, refusalDetach)
}

func TestRefusalTakesAHandleThatIsFree(t *testing.T) {
	r := newRig(t, Rules{Grant: usual})
	r.clientSends(up(amqp.Begin{HandleMax: some(1)}), up(sender(0, "ok")), up(sender(2, "ok")))
	taken := reply(sender(0, "ok"))
	taken.Handle = 1
	r.brokerSends(down(amqp.Begin{RemoteChannel: amqp.Some[uint16](clientChannel)}), down(taken))
	r.clientSends(up(sender(1, "secret")))
	r.clientGets("7 begin", "7 attach link0 h1", "7 attach link1 h0 null receiver=true", "7 detach h0 amqp:unauthorized-access")
	taken.Name, taken.Handle = "link2", 0
	r.brokerSends(down(taken))
	r.clientSends(up(sender(3, "secret")))
	r.closedWith(amqp.UnauthorizedAccess)
}

func TestRefusalFitsTheClientsFrameSize(t *testing.T) {
	r := begun(t, Rules{Grant: usual})
	r.maxFrameSize = amqp.MinMaxFrameSize
	r.clientSends(up(sender(1, strings.Repeat("é", 400))))
	r.clientGets(refusedSender, refusalDetach)
	long := sender(2, "secret")
	long.Name = strings.Repeat("n", 600)
	r.clientSends(up(long))
	r.closedWith(amqp.FrameSizeTooSmall)
}

func TestTransfersOnARefusedLinkAreLeftOutOfTheCount(t *testing.T) {
	r := begun(t, Rules{Grant: usual})
	r.clientSends(up(sender(1, "secret")), up(first(1, 0, true), hello), up(amqp.Transfer{Handle: 1}, hello),
		up(first(1, 1, false), hello), up(amqp.Flow{NextOutgoingID: 3}))
	r.brokerGets("3 flow in0+0 out0")
	r.brokerSends(down(amqp.Flow{NextIncomingID: some(0), IncomingWindow: 50}))
	r.clientGets(refusedSender, refusalDetach, "7 flow in3+0 out0", "7 flow in3+50 out0")
	r.clientSends(bytes.Repeat(up(first(1, 2, true), hello), maxUncredited))
	r.closedWith(amqp.TransferLimitExceeded)
}

func TestAReusedChannelIsANewSession(t *testing.T) {
	r := newRig(t, Rules{Grant: usual})
	r.clientSends(up(amqp.Begin{}), up(sender(0, "secret")), up(sender(1, "ok")), up(amqp.End{}),
		up(amqp.Begin{}), up(sender(1, "secret")), up(first(1, 0, false), hello))
	r.brokerGets("3 begin", "3 attach link1 h1", "3 end", "3 begin")
	begin := amqp.Begin{RemoteChannel: amqp.Some[uint16](clientChannel)}
	r.brokerSends(on(8, begin), on(8, amqp.End{}), down(begin))
	r.clientGets("8 begin", "8 end", "7 begin", refusedSender, refusalDetach, "7 flow in1+0 out0")
}

func TestWhatTheBrokerBeginsIsJudgedToo(t *testing.T) {
	for name, c := range map[string]struct {
		offered, answered string
		allowed           bool
	}{
		"allowed":                          {"ok", "ok", true},
		"answered without the address":     {"ok", "", true},
		"forbidden, answered as allowed":   {"secret", "ok", false},
		"allowed, answered as forbidden":   {"ok", "secret", false},
		"no address, answered a forbidden": {"", "secret", false},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Rules{Grant: usual})
			r.brokerSends(down(amqp.Begin{}), down(reply(receiver(1, c.offered))))
			r.clientSends(up(amqp.Begin{RemoteChannel: amqp.Some[uint16](brokerChannel)}), up(receiver(1, c.answered)))
			if !c.allowed {
				r.closedWith(amqp.UnauthorizedAccess)
				r.failure = nil
				r.brokerGets("3 begin")
				return
			}
			r.brokerGets("3 begin", "3 attach link1 h1")
		})
	}
}

func TestALinkResumedOntoAForbiddenNodeClosesTheConnection(t *testing.T) {
	r := begun(t, Rules{Grant: usual})
	r.clientSends(up(receiver(1, "ok")))
	r.brokerSends(down(reply(receiver(1, "secret"))), down(first(101, 0, false), hello))
	r.closedWith(amqp.UnauthorizedAccess)
	if len(r.toClient) > 0 {
		t.Errorf("the client got %q", summarize(r.toClient))
	}
}

func TestADynamicNodeIsTheClientsWhileItsLinkLasts(t *testing.T) {
	r := begun(t, Rules{Grant: usual})
	dynamic := receiver(0, "")
	dynamic.Source = amqp.Source{Dynamic: true}.Encode()
	r.clientSends(up(dynamic))
	r.brokerSends(down(reply(receiver(0, "tmp-1"))))
	r.attached(sender(2, "tmp-1"))
	r.clientSends(up(amqp.Detach{Handle: 0}), up(sender(1, "tmp-1")))
	r.clientGets(refusedSender, refusalDetach)
}

func TestADynamicLinkCannotShareAnAwaitedName(t *testing.T) {
	r := begun(t, Rules{Grant: usual})
	dynamic := receiver(0, "")
	dynamic.Handle, dynamic.Source = 1, amqp.Source{Dynamic: true}.Encode()
	r.clientSends(up(receiver(0, "ok")), up(dynamic))
	r.closedWith(amqp.IllegalState)
}

func TestARefusedAttachStillKeepsTheConnectionAlive(t *testing.T) {
	r := newRig(t, Rules{})
	r.Enforcer = New(Rules{Grant: usual, Report: r}, amqp.Open{}, amqp.Open{IdleTimeOut: some(1000)})
	r.clientSends(up(amqp.Begin{}), up(sender(1, "secret")))
	r.brokerGets("3 begin", "heartbeat")
}

func TestLinksThatNeedAGrant(t *testing.T) {
	with := func(a amqp.Attach, change func(*amqp.Attach)) amqp.Attach { change(&a); return a }
	for name, attach := range map[string]amqp.Attach{
		"null target":     with(sender(1, ""), func(a *amqp.Attach) { a.Target = nil }),
		"null address":    sender(1, ""),
		"null source":     with(receiver(1, ""), func(a *amqp.Attach) { a.Source = nil }),
		"dynamic":         with(sender(1, ""), func(a *amqp.Attach) { a.Target = amqp.Target{Dynamic: true}.Encode() }),
		"coordinator":     with(sender(1, ""), func(a *amqp.Attach) { a.Target = amqp.Composite(amqp.CodeCoordinator) }),
		"management":      sender(1, "$management"),
		"onward transfer": with(sender(1, "ok"), func(a *amqp.Attach) { a.Properties = amqp.Map(onward, amqp.Text("secret")) }),
	} {
		t.Run(name, func(t *testing.T) {
			r := begun(t, Rules{Grant: grant(`send: ["ok", "$*"], receive: ["*"]`)})
			r.clientSends(up(attach))
			r.brokerGets()
			if len(r.denied) != 1 {
				t.Errorf("denials: %+v", r.denied)
			}
		})
	}
}

var onward = amqp.Symbol("com.microsoft:transfer-destination-address")

func TestTransactionalWorkNeedsTheGrant(t *testing.T) {
	id := amqp.Binary([]byte("txn"))
	state := amqp.Composite(amqp.CodeTransactionalState, id)
	resumed := sender(2, "ok")
	resumed.Unsettled = amqp.Map(id, state)
	for name, frame := range map[string][]byte{
		"transfer":    up(amqp.Transfer{DeliveryID: some(0), State: state}, hello),
		"disposition": up(amqp.Disposition{Role: amqp.Receiver, State: state}),
		"flow":        up(amqp.Flow{Properties: amqp.Map(amqp.Symbol("txn-id"), id)}),
		"attach":      up(resumed),
	} {
		t.Run(name, func(t *testing.T) {
			r := begun(t, Rules{Grant: usual})
			r.attached(sender(0, "ok"))
			r.clientSends(frame)
			r.closedWith(amqp.UnauthorizedAccess)
			r.deniedAs(KindTransaction)

			r = begun(t, Rules{Grant: grant(`send: [ok], allow: [transactions]`)})
			r.attached(sender(0, "ok"))
			if r.clientSends(frame); !bytes.Equal(r.toBroker, frame) {
				t.Errorf("with the grant the broker got %q; %v", summarize(r.toBroker), r.failure)
			}
		})
	}
}

type raw amqp.Value

func (r raw) Encode() amqp.Value { return amqp.Value(r) }

func TestFramesThatCloseTheConnection(t *testing.T) {
	attach := func(change func(*amqp.Attach)) []byte {
		a := sender(2, "ok")
		change(&a)
		return up(a)
	}
	address := func(v amqp.Value) []byte {
		return attach(func(a *amqp.Attach) { a.Target = amqp.Target{Address: v}.Encode() })
	}
	whole := sender(2, "ok").Encode()
	for name, c := range map[string]struct {
		frame     []byte
		condition amqp.Condition
	}{
		"SASL frame":           {amqp.AppendFrame(nil, amqp.FrameSASL, 0, whole, nil), amqp.FramingError},
		"size below a header":  {[]byte{0, 0, 0, 4, 2, 0, 0, 0}, amqp.FramingError},
		"offset past the end":  {[]byte{0, 0, 0, 8, 3, 0, 0, 0}, amqp.FramingError},
		"second header":        {[]byte("AMQP\x00\x01\x00\x00"), amqp.FramingError},
		"second open":          {up(amqp.Open{ContainerID: "c", Hostname: "vhost:other"}), amqp.IllegalState},
		"unknown performative": {up(raw(amqp.Composite(0x99))), amqp.IllegalState},
		"cut short":            {up(raw(whole[:len(whole)-1])), amqp.DecodeError},
		"described twice":      {up(raw(amqp.Described(amqp.CodeFlow, whole))), amqp.DecodeError},
		"described descriptor": {[]byte{0, 1, 0, 0, 2, 0, 0, 0, 0, 0}, amqp.DecodeError},
		"attach behind a flow": {up(amqp.Flow{}, whole), amqp.DecodeError},
		"symbol as address":    {address(amqp.Symbol("ok")), amqp.DecodeError},
		"described address":    {address(amqp.Described(1, amqp.Text("ok"))), amqp.DecodeError},
		"source as target":     {attach(func(a *amqp.Attach) { a.Target = receiver(0, "ok").Source }), amqp.DecodeError},
		"target as source":     {attach(func(a *amqp.Attach) { a.Source = a.Target }), amqp.DecodeError},
		"property twice": {attach(func(a *amqp.Attach) {
			a.Properties = amqp.Map(onward, amqp.Text("secret"), onward, amqp.Text("ok"))
		}), amqp.DecodeError},
		"huge performative":    {attach(func(a *amqp.Attach) { a.Name = strings.Repeat("n", maxPerformative) }), amqp.ResourceLimitExceeded},
		"handle in use":        {up(sender(0, "ok")), amqp.HandleInUse},
		"channel in use":       {up(amqp.Begin{}), amqp.IllegalState},
		"answer to no begin":   {on(9, amqp.Begin{RemoteChannel: amqp.Some[uint16](brokerChannel)}), amqp.IllegalState},
		"attach off session":   {on(9, sender(2, "ok")), amqp.IllegalState},
		"transfer off session": {on(9, first(0, 0, false), hello), amqp.IllegalState},
		"transfer off link":    {up(first(5, 0, false), hello), amqp.UnattachedHandle},
		"transfer by receiver": {up(first(1, 0, false), hello), amqp.UnattachedHandle},
		"transfer with no id":  {up(amqp.Transfer{}, hello), amqp.InvalidField},
	} {
		t.Run(name, func(t *testing.T) {
			r := begun(t, Rules{Grant: usual})
			r.attached(sender(0, "ok"))
			r.attached(receiver(1, "ok"))
			r.clientSends(c.frame)
			r.closedWith(c.condition)
			r.failure = nil
			r.clientSends(up(sender(3, "ok")))
			r.brokerGets()
		})
	}
}

func TestAFloodOfDenialsClosesTheConnection(t *testing.T) {
	r := begun(t, Rules{Grant: usual})
	r.clientSends(bytes.Repeat(append(up(sender(1, "secret")), up(amqp.Detach{Handle: 1})...), 10*denialBurst))
	r.closedWith(amqp.ResourceLimitExceeded)
	if len(r.denied) <= denialBurst {
		t.Errorf("closed after only %d denials", len(r.denied))
	}
}

func TestMemoryIsBoundedAndGivenBack(t *testing.T) {
	r := begun(t, Rules{Grant: usual})
	const tooMany = maxMemory / recordCost
	for range tooMany {
		r.attached(sender(0, "ok"))
		r.clientSends(up(amqp.Detach{}))
		r.brokerSends(down(amqp.Detach{Handle: handleOffset}))
	}
	if r.memory != recordCost {
		t.Fatalf("%d bytes are counted for one session", r.memory)
	}
	for handle := range uint32(tooMany) {
		r.clientSends(up(sender(handle, "ok")))
	}
	r.closedWith(amqp.ResourceLimitExceeded)
}

func TestRegrant(t *testing.T) {
	r := begun(t, Rules{Grant: usual})
	r.attached(sender(0, ""))
	r.attached(receiver(2, "ok.b"))
	r.clientSends(up(sender(1, "secret")))
	if err := r.Regrant(grant(`send: [new], receive: [ok.b], allow: [anonymous-relay]`), Enforcing); err != nil {
		t.Fatal(err)
	}
	r.clientSends(up(first(0, 0, false), to("new"), hello), up(first(0, 1, false), to("ok"), hello))
	r.brokerGets("3 transfer h0 d0")
	if err := r.Regrant(grant(`receive: [ok.c], allow: [anonymous-relay]`), Enforcing); err == nil || !strings.Contains(err.Error(), "ok.b") {
		t.Errorf("taking away an attached link: %v", err)
	}
	if err := r.Regrant(nil, Enforcing); err != nil {
		t.Fatal(err)
	}
	r.clientSends(up(sender(3, "secret")))
	r.brokerGets("3 attach link3 h3")
}
