package enforce

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

func kindsOf(denials []Denial) string {
	var kinds []string
	for _, d := range denials {
		kinds = append(kinds, strings.TrimSpace(string(d.Kind)+" "+d.Address))
	}
	slices.Sort(kinds)
	return strings.Join(kinds, ", ")
}

// logGets compares the use that was logged since the last call.
func (r *rig) logGets(want ...string) {
	r.Helper()
	var got []string
	for _, u := range r.used {
		line := strings.Join(strings.Fields(fmt.Sprint(u.Event, " ", u.Direction, " ", u.Type, " ", u.Node)), " ")
		if u.Event == Detached {
			line += fmt.Sprint(" ", u.Count)
		} else if u.Needs.Exact != nil {
			line += fmt.Sprint(" ", u.Needs.Exact)
		}
		if u.BrokerRefused {
			line += " refused"
		}
		got = append(got, line)
	}
	if r.used = nil; !slices.Equal(got, want) {
		r.Fatalf("the log got\n\t%s\nwant\n\t%s", strings.Join(got, "\n\t"), strings.Join(want, "\n\t"))
	}
}

func TestAnAuditChangesNoByte(t *testing.T) {
	coordinator := sender(3, "")
	coordinator.Target = amqp.Composite(amqp.CodeCoordinator)
	transacted, foreign := first(0, 3, false), first(1, 4, false)
	transacted.State, foreign.MessageFormat = amqp.Composite(amqp.CodeTransactionalState, amqp.Binary([]byte("t"))), some(7)
	attaches := []amqp.Attach{sender(0, "secret"), sender(1, ""), receiver(2, "secret"), coordinator}
	var fromClient, fromBroker []byte
	for _, a := range attaches {
		fromClient, fromBroker = append(fromClient, up(a)...), append(fromBroker, down(reply(a))...)
	}
	messages := slices.Concat(up(first(0, 0, false), hello), up(first(1, 1, false), to("secret")),
		up(first(1, 2, true), to("ok"), data(make([]byte, 200))), up(amqp.Transfer{Handle: 1}, hello), up(transacted, hello), up(foreign, []byte("?")))
	for g, want := range map[*policy.Grant]string{
		grant(`send: ok, allow: anonymous-relay, max_message_size: 100`): "message, message, message_size, receive secret, send, send secret",
		nil: "message",
	} {
		for _, piece := range []int{1, 1 << 20} {
			r := begun(t, Rules{Grant: g, Mode: Auditing})
			r.piece = func() int { return piece }
			r.clientSends(fromClient)
			r.brokerSends(fromBroker)
			r.clientSends(messages)
			if r.deniedAs(); r.failure != nil || !bytes.Equal(r.toBroker, slices.Concat(fromClient, messages)) || !bytes.Equal(r.toClient, fromBroker) {
				t.Fatalf("%v: the broker got %q, and the client %q", r.failure, summarize(r.toBroker), summarize(r.toClient))
			}
			if got := kindsOf(r.audited); got != want {
				t.Errorf("reported %q, want %q", got, want)
			}
		}
	}
}

func TestAnAuditStillRefusesAForgedUserID(t *testing.T) {
	r := begun(t, Rules{Mode: Auditing, UserID: "alice"})
	r.attached(sender(0, "q"))
	foreign := first(0, 1, false)
	foreign.MessageFormat = some(7)
	r.clientSends(up(first(0, 0, false), amqp.Properties{UserID: []byte("bob")}.Encode()), up(foreign, hello))
	r.brokerGets()
	r.deniedAs(KindUserID, KindMessage)
	r.clientSends(up(first(0, 2, false), []byte{0, 0x53, 0x10, 0x45}))
	r.closedWith(amqp.DecodeError)
}

func TestFromAuditToEnforcing(t *testing.T) {
	r := begun(t, Rules{Mode: Auditing})
	r.attached(sender(0, ""))
	r.attached(receiver(1, "a"))
	r.clientSends(up(first(0, 0, false), to("b")), up(first(0, 1, false), to("c")), up(first(0, 2, true), to("b")))

	narrow, fitting := grant(`send: b, allow: anonymous-relay`), grant(`send: [b, c], receive: a, allow: anonymous-relay`)
	if got := kindsOf(r.Preview(narrow)); got != "message c, receive a" || r.Preview(fitting) != nil || r.audited != nil {
		t.Errorf("the preview has %q, and %v was reported", got, r.audited)
	}
	if got := kindsOf(r.Preview(grant(`send: "*", receive: a, allow: anonymous-relay, max_message_size: 4`))); got != "message_size" {
		t.Errorf("the preview of a size has %q", got)
	}
	for range 2 { // A second reload has no news.
		if err := r.Regrant(narrow, Auditing); err != nil || kindsOf(r.audited) != "receive a" {
			t.Fatalf("%v, and %v was reported", err, r.audited)
		}
	}
	if links, _ := r.Links(9); links[1].WouldRefuse == "" || links[0].Rule != "r" {
		t.Errorf("links %+v", links)
	}
	if err := r.Regrant(fitting, Enforcing); err != nil {
		t.Fatal(err)
	}
	r.toBroker = nil
	r.clientSends(up(amqp.Transfer{Handle: 0}, hello), up(first(0, 3, false), to("d")))
	r.brokerGets("3 transfer h0")
	r.deniedAs(KindMessage)
}

func TestLinksThatAnAuditLetMergeCannotBeEnforced(t *testing.T) {
	twin := sender(1, "ok2")
	twin.Name = "link0"
	r := begun(t, Rules{Mode: Auditing})
	r.attached(sender(0, "ok"))
	r.attached(twin)
	if len(r.audited) != 1 || len(r.Preview(usual)) != 1 || r.Regrant(usual, Auditing) != nil || r.Regrant(usual, Enforcing) == nil {
		t.Errorf("reported %v", r.audited)
	}
	r = begun(t, Rules{Mode: Auditing, UserID: "alice"})
	r.attached(sender(0, "ok"))
	r.clientSends(up(twin))
	r.closedWith(amqp.IllegalState)
}

func TestAnAuditKnowsWhatAConnectionOwns(t *testing.T) {
	for _, g := range []*policy.Grant{nil, grant(`send: other`)} {
		r := managed(t, dedicatedPair, Rules{Grant: g, Mode: Auditing})
		r.used = nil
		r.clientSends(declareMine)
		r.brokerSends(createdMine)
		r.clientSends(bindMine, bindMine)
		r.attached(receiver(5, "/queues/client.gen-1"))
		r.logGets("management request send PUT /queues/client.gen-1 [{allow dynamic}]",
			"management request send POST /bindings [{receive /exchanges/x/k} {allow dynamic}]",
			"attached receive /queues/client.gen-1 [{allow dynamic}]")
		if r.Preview(grant(`allow: dynamic`)) == nil || r.Regrant(grant(`allow: dynamic, receive: /exchanges/x/k`), Enforcing) != nil {
			t.Error("the binding is not what decides")
		}
	}
}

func TestEachLinkIsLoggedOnceWithItsCounts(t *testing.T) {
	r := begun(t, Rules{Grant: usual})
	r.attached(sender(0, ""))
	r.attached(receiver(1, "ok.in"))
	r.attached(sender(2, "ok.out"))
	refusal := reply(sender(3, "ok.missing"))
	refusal.Target = nil
	r.clientSends(up(sender(3, "ok.missing")), up(sender(4, "secret")), up(sender(5, "ok.unanswered")))
	r.brokerSends(down(refusal))
	r.logGets("attached send anonymous [{allow anonymous-relay}]", "attached receive ok.in [{receive ok.in}]", "attached send ok.out [{send ok.out}]",
		"attached send ok.missing [{send ok.missing}] refused")

	r.piece = func() int { return 3 }
	r.clientSends(up(first(0, 0, false), to("ok.a")), up(first(0, 1, false), to("secret")), up(first(0, 2, false), to("ok.a")),
		up(first(2, 3, true), hello), up(amqp.Transfer{Handle: 2}, hello))
	r.brokerSends(down(first(101, 0, true), hello), down(amqp.Transfer{Handle: 101}, hello), down(first(101, 1, false), hello))
	r.logGets("new destination send anonymous ok.a [{send ok.a}]")
	size := len(to("ok.a"))
	traffic := slices.DeleteFunc(r.Sample(time.Second), func(t Traffic) bool { return t.Count == Count{} })
	if got, want := fmt.Sprint(traffic), fmt.Sprintf("[{send ok.a {2 %d}} {receive ok.in {2 30}} {send ok.out {1 20}}]", 2*size); got != want {
		t.Errorf("the sample is %s, want %s", got, want)
	}

	r.clientSends(up(amqp.Detach{Handle: 1}), up(amqp.Detach{Handle: 2}), up(amqp.Detach{Handle: 3}))
	r.brokerSends(down(amqp.Detach{Handle: 101}), down(amqp.Detach{Handle: 102}), down(amqp.Detach{Handle: 103}))
	r.logGets("detached receive ok.in {2 30}", "detached send ok.out {1 20}", "detached send ok.missing {0 0} refused")
	r.End()
	r.End()
	r.logGets(fmt.Sprintf("detached send anonymous {2 %d}", 2*size), "attached send ok.unanswered [{send ok.unanswered}] refused",
		"detached send ok.unanswered {0 0} refused")
	if _, count := r.Links(0); count != 0 || r.destinations != 0 {
		t.Errorf("%d links and %d bytes of destinations are left", count, r.destinations)
	}
}

func TestASubjectIsLoggedOnlyWhereItRoutes(t *testing.T) {
	r := begun(t, Rules{Mode: Auditing, Dialect: policy.RabbitMQ})
	r.attached(sender(0, "/queues/q"))
	r.attached(sender(1, "/exchange/x"))
	r.used = nil
	r.clientSends(up(first(0, 0, false), subject("private")), up(first(1, 1, false), subject("k")), up(first(1, 2, false), hello))
	r.logGets("new destination send /exchange/x subject k [{send /exchanges/x/k}]", "new destination send /exchange/x [{send /exchanges/x/${empty}}]")
}

func TestTheLogOfUseIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := begun(t, Rules{Mode: Auditing})
		for range freeLinks + 1000 {
			r.attached(sender(0, "same"))
			r.clientSends(up(amqp.Detach{}))
			r.brokerSends(down(amqp.Detach{Handle: handleOffset}))
		}
		if want := 2 * (freeLinks + denialBurst + 1); len(r.used) != want {
			t.Errorf("%d lines for links, want %d", len(r.used), want)
		}
		r.used = nil
		r.attached(sender(0, ""))
		r.logGets("attached send anonymous [{allow anonymous-relay}]")
		for i := range uint32(20_000) {
			r.clientSends(up(presettled(first(0, i, false)), to(fmt.Sprint("reply", i))))
		}
		if r.failure != nil || len(r.used) != maxLoggedOnce-1 || r.used[len(r.used)-1].Event != LogFull || r.destinations > maxDestinations {
			t.Errorf("%v, %d lines, %d bytes", r.failure, len(r.used), r.destinations)
		}
	})
}

func TestNoBindingEscapesTheSwitchToEnforcing(t *testing.T) {
	unreadable := ask("POST", "/bindings", amqp.Map(texts("source", "x", "binding_key", "k", "destination_queue", "client.gen-1", "junk", "1")...))
	for _, rules := range []Rules{{Mode: Auditing}, {Mode: Following}, {Grant: grant(`allow: [dynamic, management]`)}} {
		for name, steps := range map[string][2][]byte{"before the answer": {bindMine, nil}, "unreadable": {nil, unreadable}} {
			r := managed(t, dedicatedPair, rules)
			r.clientSends(declareMine, steps[0])
			r.brokerSends(createdMine)
			r.clientSends(steps[1])
			if narrow := grant(`allow: dynamic`); r.failure != nil || r.Preview(narrow) == nil || r.Regrant(narrow, Enforcing) == nil {
				t.Errorf("%+v: a binding made %s is overlooked: %v", rules, name, r.failure)
			}
		}
	}
}

func TestWhatNoPolicyCanJudgeIsLoggedAndPreviewed(t *testing.T) {
	foreign := first(0, 0, false)
	foreign.MessageFormat = some(7)
	for name, frame := range map[string][]byte{
		"a symbol": up(first(0, 0, false), amqp.Properties{To: amqp.Symbol("ok")}.Encode()), "a format": up(foreign, hello), "no address": up(first(0, 0, false), hello),
	} {
		r := begun(t, Rules{Mode: Auditing})
		r.attached(sender(0, ""))
		if r.clientSends(frame); len(r.used) != 2 || r.used[1].Needs.Refused == "" || len(r.Preview(usual)) != 1 {
			t.Errorf("%s: the log has %+v, and the preview %v", name, r.used, r.Preview(usual))
		}
	}
}

func TestALinkThatIsNeverAnsweredIsLogged(t *testing.T) {
	r := begun(t, Rules{Grant: usual})
	r.clientSends(up(sender(0, "ok")), up(first(0, 0, false), hello), up(amqp.Detach{}))
	r.End()
	r.logGets("attached send ok [{send ok}] refused", "detached send ok {1 10} refused")
}

func TestATopicIsAnotherDestinationThanAQueue(t *testing.T) {
	topics := sender(1, "")
	topics.Target = amqp.Target{Capabilities: []string{"topic"}}.Encode()
	r := begun(t, Rules{Mode: Auditing, Dialect: policy.ActiveMQ})
	r.attached(sender(0, ""))
	r.attached(topics)
	r.used = nil
	r.clientSends(up(first(0, 0, false), to("n")), up(first(1, 1, false), to("n")))
	r.logGets("new destination send anonymous n [{send queue://n}]", "new destination send anonymous n [{send queue://n} {send topic://n}]")
}

func TestManyRoutingKeysFillNeitherLogNorMemory(t *testing.T) {
	r := begun(t, Rules{Grant: grant(`send: "*"`), Dialect: policy.RabbitMQ})
	r.attached(sender(0, "/exchanges/"+strings.Repeat("x", 255)))
	keys := make([]amqp.Value, maxKeys)
	for id := range uint32(200) {
		for i := range keys {
			keys[i] = amqp.Text(fmt.Sprint(id, ".", i))
		}
		r.clientSends(up(first(0, id, false), annotations(amqp.Symbol("x-cc"), amqp.List(keys...))))
	}
	remembered := len(r.byClient.get(clientChannel).byClient.get(0).destinations)
	if last := r.used[len(r.used)-1]; r.failure != nil || len(r.used) > 20 || last.Event != LogFull || remembered > maxDestinations/(maxKeys*keyCost) {
		t.Errorf("%v, %d lines, %d destinations", r.failure, len(r.used), remembered)
	}
}
