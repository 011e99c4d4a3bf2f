package enforce

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

// bySubject returns a rig whose link 0 routes by subject, as RabbitMQ's "/queue" does.
func bySubject(t tester) *rig {
	r := begun(t, Rules{Grant: usual, Dialect: policy.RabbitMQ, UserID: "alice"})
	r.attached(sender(0, "/queue"))
	return r
}

func TestMessagesThatAreRefused(t *testing.T) {
	cc := amqp.Symbol("x-cc")
	keys := func(key string) amqp.Value { return amqp.List(amqp.Text("ok"), amqp.Text(key)) }
	plain := first(0, 0, false)
	change := func(change func(*amqp.Transfer)) amqp.Transfer { t := plain; change(&t); return t }
	for name, c := range map[string]struct {
		frame []byte
		kind  Kind
	}{
		"subject":           {up(plain, subject("secret"), hello), KindMessage},
		"no properties":     {up(plain, hello), KindMessage},
		"no sections":       {up(plain), KindMessage},
		"binary subject":    {up(plain, amqp.Properties{Subject: amqp.Binary([]byte("ok"))}.Encode()), KindMessage},
		"copy":              {up(plain, annotations(cc, keys("secret")), subject("ok")), KindMessage},
		"copy, string key":  {up(plain, annotations(amqp.Text("x-cc"), keys("secret")), subject("ok")), KindMessage},
		"copy twice":        {up(plain, annotations(cc, keys("ok"), cc, keys("secret")), subject("ok")), KindMessage},
		"copy not a list":   {up(plain, annotations(cc, amqp.Text("secret")), subject("ok")), KindMessage},
		"another's user-id": {up(plain, amqp.Properties{UserID: []byte("bob"), Subject: amqp.Text("ok")}.Encode()), KindUserID},
		"too large":         {up(plain, subject("ok"), data(make([]byte, 1<<20))), KindMessageSize},
		"resumed":           {up(change(func(t *amqp.Transfer) { t.Resume = true }), subject("ok")), KindMessage},
		"at an offset":      {up(change(func(t *amqp.Transfer) { t.State = amqp.Composite(amqp.CodeReceived) }), subject("ok")), KindMessage},
		"unknown format":    {up(change(func(t *amqp.Transfer) { t.MessageFormat = some(0x100) }), subject("ok")), KindMessage},
	} {
		t.Run(name, func(t *testing.T) {
			r := bySubject(t)
			r.clientSends(c.frame)
			r.brokerGets()
			r.deniedAs(c.kind)
		})
	}
}

func TestMalformedMessagesAreNeverCompleted(t *testing.T) {
	ok, secret := subject("ok"), subject("secret")
	// By its size the list holds the properties; by its count they follow it.
	smuggled := slices.Concat([]byte{0xc0, byte(1 + len(secret)), 0}, secret)
	deep := amqp.List()
	for range maxNesting {
		deep = amqp.List(deep)
	}
	value := func(v []byte) []byte { return amqp.Described(amqp.CodeValue, v) }
	for name, sections := range map[string][][]byte{
		"properties twice":        {ok, secret},
		"properties after body":   {ok, hello, secret},
		"annotations after":       {ok, annotations()},
		"properties after footer": {ok, amqp.Described(amqp.CodeFooter, amqp.Map()), secret},
		"not a section":           {ok, amqp.Composite(amqp.CodeFlow)},
		"not described":           {ok, amqp.Text("x")},
		"section in a section":    {amqp.Described(amqp.CodeHeader, secret), ok},
		"hidden in a list":        {ok, value(smuggled)},
		"hidden in an inner list": {ok, value(amqp.List(smuggled))},
		"hidden in an array":      {ok, value(slices.Concat([]byte{0xe0, byte(2 + len(secret)), 0, 0x50}, secret))},
		"cut short":               {ok, hello[:len(hello)-1]},
		"cut in a descriptor":     {ok, hello[:2]},
		"nested too deep":         {ok, value(deep)},
		"user-id as a string":     {amqp.Composite(amqp.CodeProperties, nil, amqp.Text("bob"), nil, amqp.Text("ok"))},
	} {
		for _, piece := range []int{1, 1 << 20} {
			t.Run(name, func(t *testing.T) {
				r := bySubject(t)
				r.piece = func() int { return piece }
				r.clientSends(up(first(0, 0, false), sections...))
				r.closedWith(amqp.DecodeError)
				if got := summarize(r.toBroker); len(got) > 0 && got[0] != "part of a frame" {
					t.Errorf("the broker got %q", got)
				}
			})
		}
	}
}

func TestAFooterMayPrecedeTheBodyAsInRhea(t *testing.T) {
	r := bySubject(t)
	r.clientSends(up(first(0, 0, false), subject("ok"), amqp.Described(amqp.CodeFooter, amqp.Map()), hello, hello))
	r.brokerGets("3 transfer h0 d0")
}

func TestInterleavedDeliveriesAreJudgedApart(t *testing.T) {
	r := bySubject(t)
	r.attached(sender(1, "/queue"))
	good, bad := subject("ok.abc"), subject("secret")
	cut := len(good) - 6
	r.clientSends(up(first(0, 0, true), good[:cut]), up(first(1, 1, true), bad[:cut]),
		up(amqp.Transfer{Handle: 1}, bad[cut:], hello), up(amqp.Transfer{Handle: 0}, good[cut:], hello))
	r.brokerGets("3 transfer h0 d0 more", "3 transfer h1 d1 more", "3 transfer h0")
	r.clientGets("7 disposition d1-1 rejected amqp:unauthorized-access", "7 flow in1+0 out0", "7 flow in1+0 out0 h101", "7 detach h101 amqp:unauthorized-access")
}

func TestAContinuationCannotBeginAnotherDelivery(t *testing.T) {
	r := bySubject(t)
	r.clientSends(up(first(0, 0, true), subject("ok")), up(first(0, 1, false), hello))
	r.closedWith(amqp.InvalidField)
}

func TestAnAbortMeansTheSameToABrokerThatOverlooksIt(t *testing.T) {
	r := bySubject(t)
	abort := amqp.Transfer{Aborted: true, More: true}
	r.clientSends(up(first(0, 0, true), subject("ok")), up(abort, subject("secret")), up(first(0, 1, false), subject("ok")))
	r.brokerGets("3 transfer h0 d0 more", "3 transfer h0 aborted empty", "3 transfer h0 d1")
	r.clientSends(up(first(0, 2, true), annotations()), up(abort, subject("secret")))
	r.brokerGets("3 transfer h0 d2 more")
}

func TestSizeCountsAcrossFrames(t *testing.T) {
	r := begun(t, Rules{Grant: grant(`send: [ok], max_message_size: 1000`)})
	r.attached(sender(0, "ok"))
	half := make([]byte, 500)
	r.clientSends(up(first(0, 0, true), half), up(amqp.Transfer{}, half),
		up(first(0, 1, true), half), up(amqp.Transfer{}, half, []byte{1}))
	r.brokerGets("3 transfer h0 d0 more", "3 transfer h0", "3 transfer h0 d1 more", "3 transfer h0 more aborted empty")
	r.deniedAs(KindMessageSize)
}

func TestUserID(t *testing.T) {
	for _, c := range []struct {
		rules  Rules
		userID string
		denied []Kind
	}{
		{Rules{UserID: "alice"}, "alice", nil},
		{Rules{UserID: "alice"}, "", nil},
		{Rules{UserID: "alice"}, "Alice", []Kind{KindUserID}},
		{Rules{NoUserID: true}, "", nil},
		{Rules{NoUserID: true}, "alice", []Kind{KindUserID}},
		{Rules{}, "bob", nil},
	} {
		r := begun(t, c.rules)
		r.attached(sender(0, "q"))
		r.clientSends(up(first(0, 0, false), amqp.Properties{UserID: []byte(c.userID)}.Encode(), hello))
		r.deniedAs(c.denied...)
	}
}

func TestEachMessageOfABatchIsJudged(t *testing.T) {
	batch := first(0, 0, false)
	batch.MessageFormat = some(batchFormat)
	from := func(user string) []byte {
		return data(append(amqp.Properties{UserID: []byte(user)}.Encode(), data(make([]byte, 300))...))
	}
	for _, piece := range []int{1, 1 << 20} {
		r := begun(t, Rules{Grant: usual, UserID: "alice"})
		r.attached(sender(0, "ok"))
		r.piece = func() int { return piece }
		r.clientSends(up(batch, from("alice"), data(hello), from("")))
		r.brokerGets("3 transfer h0 d0")
		r.clientSends(up(batch, from("alice"), from("bob")))
		r.closedWith(amqp.UnauthorizedAccess)
		r.deniedAs(KindUserID)
	}
}

func TestBodiesStreamAndHeadsAreBounded(t *testing.T) {
	r := bySubject(t)
	frame := up(first(0, 0, false), subject("ok"), data(make([]byte, 900<<10)))
	r.piece = func() int { return 1000 }
	r.clientSends(frame[:len(frame)-1])
	if !bytes.Equal(r.toBroker, frame[:len(frame)-1]) || r.memory > 4*recordCost {
		t.Errorf("%d of %d bytes have passed, and %d are held", len(r.toBroker), len(frame)-1, r.memory)
	}

	r = bySubject(t)
	r.clientSends(up(first(0, 0, false), annotations(amqp.Symbol("x"), amqp.Text(strings.Repeat("x", maxHead))), subject("ok")))
	r.closedWith(amqp.ResourceLimitExceeded)

	r = begun(t, Rules{Grant: usual})
	unfinished := annotations(amqp.Symbol("x"), amqp.Binary(make([]byte, maxHead/2)))
	for handle := range uint32(2 * maxMemory / maxHead) {
		r.clientSends(up(sender(handle, "")), up(first(handle, handle, true), unfinished))
	}
	r.closedWith(amqp.ResourceLimitExceeded)
}

func TestAMessageIsNeitherCopiedNorAllocatedFor(t *testing.T) {
	r := begun(t, Rules{Grant: usual, UserID: "alice"})
	r.attached(sender(0, ""))
	message := slices.Concat(annotations(amqp.Symbol("x-cc"), amqp.List(amqp.Text("ok.copy"))),
		amqp.Properties{UserID: []byte("alice"), To: amqp.Text("ok")}.Encode(), hello)
	accepted := amqp.Disposition{Role: amqp.Receiver, State: amqp.Composite(amqp.CodeAccepted)}
	fromClient := slices.Concat(up(first(0, 0, false), message), up(accepted), up(amqp.Flow{}))
	fromBroker := slices.Concat(down(first(101, 0, false), message), accept(0, 0), down(amqp.Flow{}))
	same := func(out Output, p []byte) bool { return len(out.Bytes()) == len(p) && &out.Bytes()[0] == &p[0] }
	allocations := testing.AllocsPerRun(100, func() {
		toBroker, _ := r.FromClient(fromClient)
		toClient, _ := r.FromBroker(fromBroker)
		if !same(toBroker, fromClient) || !same(toClient, fromBroker) {
			t.Fatal("the output is not the input")
		}
	})
	if allocations > 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestAMessageBegunWithNoPolicyCannotEndUnjudgedUnderOne(t *testing.T) {
	r := begun(t, Rules{})
	r.attached(sender(0, ""))
	r.clientSends(up(first(0, 0, true)))
	if err := r.Regrant(usual, Enforcing); err != nil {
		t.Fatal(err)
	}
	r.clientSends(up(amqp.Transfer{}, to("secret"), hello))
	r.brokerGets("3 transfer h0 d0 more empty", "3 transfer h0 more aborted empty")
	r.deniedAs(KindMessage)
}
