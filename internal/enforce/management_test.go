package enforce

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/policy"
)

const (
	requests, responses = 1, 2 // the client's handles
	tenant              = `configure: "ok*", send: "ok*", receive: ["ok*", /exchanges/x], allow: dynamic`
)

// managed returns a rig with a pair of management links.
func managed(t *testing.T, name string, rules Rules) *rig {
	rules.Dialect = policy.RabbitMQ
	r := begun(t, rules)
	for _, a := range []amqp.Attach{sender(requests, "/management"), receiver(responses, "/management")} {
		a.Name = name
		r.attached(a)
	}
	return r
}

func texts(entries ...string) (values []amqp.Value) {
	for _, entry := range entries {
		values = append(values, amqp.Text(entry))
	}
	return values
}

func httpMessage(subject, path string, body amqp.Value) []byte {
	if body == nil {
		body = amqp.Value{0x40}
	}
	return slices.Concat(amqp.Properties{Subject: amqp.Text(subject), To: amqp.TextOrNull(path)}.Encode(), amqp.Described(amqp.CodeValue, body))
}

func settled(handle uint32) amqp.Transfer {
	t := first(handle, 0, false)
	t.Settled = true
	return t
}

func ask(method, path string, body amqp.Value) []byte {
	return up(settled(requests), httpMessage(method, path, body))
}

func answer(status string, body amqp.Value) []byte {
	return down(settled(responses+handleOffset), httpMessage(status, "", body))
}

func queueInfo(name string, exclusive bool) amqp.Value {
	return amqp.Map(append(texts("name", name, "exclusive"), amqp.Bool(exclusive))...)
}

var (
	declareMine = ask("PUT", "/queues/client.gen-1", amqp.Map(amqp.Text("exclusive"), amqp.Bool(true)))
	createdMine = answer("201", queueInfo("client.gen-1", true))
	bindMine    = ask("POST", "/bindings", amqp.Map(texts("source", "x", "binding_key", "k", "destination_queue", "client.gen-1")...))
	unbindMine  = ask("DELETE", "/bindings/src=x;dstq=client.gen-1;key=k;args=", nil)
)

func TestAllowedRequestPassesUnchanged(t *testing.T) {
	for _, piece := range []int{1, 7, 1 << 20} {
		r := managed(t, dedicatedPair, Rules{Grant: grant(tenant)})
		r.piece = func() int { return piece }
		r.clientSends(declareMine)
		r.brokerSends(createdMine)
		if !slices.Equal(r.toBroker, declareMine) || !slices.Equal(r.toClient, createdMine) || !r.owns("client.gen-1") {
			t.Errorf("in pieces of %d: %q, %q, %v", piece, r.toBroker, r.toClient, r.failure)
		}
	}
}

func TestRefusedRequestEndsItsOwnSession(t *testing.T) {
	r := managed(t, dedicatedPair, Rules{Grant: grant(tenant)})
	r.clientSends(ask("GET", "/queues/ok", nil), ask("DELETE", "/queues/payroll", nil), ask("GET", "/queues/ok", nil), up(sender(5, "ok")))
	r.brokerGets("3 transfer h1 d0", "3 end")
	r.brokerSends(answer("200", nil), down(amqp.End{}))
	if !strings.Contains(string(r.toClient), `configuring the queue "payroll"`) {
		t.Errorf("the client got no reason: %q", r.toClient)
	}
	r.clientGets("7 transfer h102 d0", "7 end")
	r.clientSends(up(amqp.End{}), up(amqp.Begin{}))
	r.brokerGets("3 begin")
	if r.deniedAs(KindManagement); r.denied[0].Address != "DELETE /queues/payroll" || r.memory != recordCost {
		t.Errorf("logged %+v, and %d bytes are remembered", r.denied, r.memory)
	}
}

func TestRefusedRequestLeavesASharedSession(t *testing.T) {
	r := managed(t, "pair", Rules{Grant: grant(tenant)})
	r.clientSends(ask("DELETE", "/queues/payroll", nil), up(amqp.Flow{NextOutgoingID: 1, Handle: some(responses), LinkCredit: some(1)}))
	r.brokerGets("3 detach h2", "3 flow in0+0 out0")
	r.brokerSends(down(amqp.Detach{Handle: responses + handleOffset}))
	r.clientGets("7 detach h102 amqp:unauthorized-access")
	again := receiver(responses, "/management")
	again.Name = "pair"
	r.clientSends(up(amqp.Detach{Handle: responses}), up(again), ask("GET", "/queues/ok", nil))
	r.brokerGets("3 attach pair h2", "3 transfer h1 d0")

	r.clientSends(ask("DELETE", "/queues/payroll", nil), ask("GET", "/queues/ok", nil))
	r.closedWith(amqp.UnauthorizedAccess)
	r.deniedAs(KindManagement, KindManagement)
}

func TestRequestWithItsBodyFirst(t *testing.T) {
	r := managed(t, "pair", Rules{Grant: grant(tenant), UserID: "alice"})
	r.clientSends(up(settled(requests), amqp.Described(amqp.CodeValue, amqp.Value{0x40}), amqp.Properties{Subject: amqp.Text("GET"), To: amqp.Text("/queues/ok")}.Encode()))
	r.brokerGets("3 transfer h1 d0")
}

func TestRequestsThatTheBrokerCouldReadOtherwise(t *testing.T) {
	get := httpMessage("GET", "/queues/ok", nil)
	with := func(change func(*amqp.Transfer)) []byte {
		transfer := settled(requests)
		change(&transfer)
		return up(transfer, get)
	}
	arguments := func(entries ...amqp.Value) []amqp.Value {
		return []amqp.Value{amqp.Text("arguments"), amqp.Map(entries...)}
	}
	declare := func(entries ...amqp.Value) []byte { return ask("PUT", "/queues/ok", amqp.Map(entries...)) }
	deadLetters := texts("x-dead-letter-exchange", "", "x-dead-letter-routing-key", "ok")
	hidden := amqp.Map(arguments(texts("x-dead-letter-exchange", "payroll")...)...)
	hidden[2] = 0 // its count
	for name, frame := range map[string][]byte{
		"more":              with(func(t *amqp.Transfer) { t.More = true }),
		"aborted":           with(func(t *amqp.Transfer) { t.Aborted = true }),
		"unsettled":         with(func(t *amqp.Transfer) { t.Settled = false }),
		"another format":    with(func(t *amqp.Transfer) { t.MessageFormat = some(1) }),
		"oversize":          up(settled(requests), get, amqp.Described(amqp.CodeFooter, amqp.Binary(make([]byte, maxPerformative)))),
		"second properties": up(settled(requests), get, httpMessage("DELETE", "/queues/payroll", nil)),
		"second body":       up(settled(requests), get, amqp.Described(amqp.CodeValue, amqp.Map())),
		"data":              up(settled(requests), amqp.Properties{Subject: amqp.Text("GET"), To: amqp.Text("/queues/ok")}.Encode(), hello),
		"no path":           ask("GET", "", nil),
		"binary":            ask("PUT", "/queues/ok", amqp.Binary([]byte("x"))),
		"wrong count":       ask("PUT", "/queues/ok", hidden),
		"arguments twice":   declare(slices.Concat(arguments(), arguments())...),
		"symbol and string": declare(arguments(append(deadLetters, amqp.Symbol("x-dead-letter-routing-key"), amqp.Text("ok"))...)...),
		"symbol as a name":  declare(arguments(deadLetters[0], amqp.Symbol("payroll"), deadLetters[2], deadLetters[3])...),
	} {
		t.Run(name, func(t *testing.T) {
			r := managed(t, dedicatedPair, Rules{Grant: grant(tenant)})
			r.piece = func() int { return 4096 }
			r.clientSends(declare(arguments(deadLetters...)...), frame)
			r.brokerGets("3 transfer h1 d0", "3 end")
			r.deniedAs(KindManagement)
		})
	}
}

func TestLimitOfARequestsEntries(t *testing.T) {
	for count, want := range map[int]string{maxFields: "3 transfer h1 d0", maxFields + 1: "3 end"} {
		var headers []string
		for i := range count {
			headers = append(headers, fmt.Sprint(i), "")
		}
		r := managed(t, dedicatedPair, Rules{Grant: grant(tenant)})
		r.clientSends(ask("POST", "/bindings", amqp.Map(append(texts("source", "x", "destination_queue", "ok", "arguments"), amqp.Map(texts(headers...)...))...)))
		r.brokerGets(want)
	}
}

func TestTokenNeverReachesAServiceAccount(t *testing.T) {
	token := amqp.Binary([]byte("token"))
	for _, rules := range []Rules{{Grant: grant(tenant), UserID: "alice"}, {Grant: grant(`allow: management`), NoUserID: true}, {UserID: "alice"}} {
		for _, path := range []string{"/auth/tokens", "/x/../%61uth/tokens"} {
			r := managed(t, dedicatedPair, rules)
			r.clientSends(ask("PUT", path, token))
			r.brokerGets("3 end")
		}
	}
	r := managed(t, dedicatedPair, Rules{Grant: grant(tenant)})
	r.clientSends(ask("PUT", "/auth/tokens", token))
	r.brokerGets("3 transfer h1 d0")
}

func TestFullGrantPassesAllAndReportsADeny(t *testing.T) {
	r := managed(t, dedicatedPair, Rules{Grant: grant(`allow: management, deny_receive: payroll`)})
	r.clientSends(ask("DELETE", "/queues/payroll", nil), ask("DELETE", "/queues/other", nil), ask("GET", "/new", nil))
	r.brokerGets(slices.Repeat([]string{"3 transfer h1 d0"}, 3)...)
	if r.deniedAs(); len(r.past) != 1 || r.past[0].Address != "DELETE /queues/payroll" {
		t.Errorf("reported %+v", r.past)
	}
}

func TestRequestsPastADenyDoNotFloodTheLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const count = 1000
		r := managed(t, dedicatedPair, Rules{Grant: grant(`allow: management, deny_receive: payroll`)})
		r.clientSends(slices.Repeat(ask("DELETE", "/queues/payroll", nil), count))
		if r.brokerGets(slices.Repeat([]string{"3 transfer h1 d0"}, count)...); len(r.past) != denialBurst {
			t.Errorf("%d lines were logged", len(r.past))
		}
	})
}

func TestOwnershipGoesByTheBrokersAnswer(t *testing.T) {
	created, part := httpMessage("201", "", queueInfo("client.gen-1", true)), settled(responses+handleOffset)
	part.More = true
	for name, c := range map[string]struct {
		answer, then []byte
		owned        bool
	}{
		"created":       {answer: createdMine, owned: true},
		"in two frames": {answer: slices.Concat(down(part, created[:9]), down(settled(part.Handle), created[9:])), owned: true},
		"unanswered":    {},
		"existing":      {answer: answer("200", queueInfo("client.gen-1", true))},
		"locked":        {answer: answer("400", amqp.Text("locked"))},
		"shared":        {answer: answer("201", queueInfo("client.gen-1", false))},
		"another":       {answer: answer("201", queueInfo("client.gen-2", true))},
		"deleted":       {answer: createdMine, then: ask("DELETE", "/queues/client.gen-1", nil)},
	} {
		r := managed(t, dedicatedPair, Rules{Grant: grant(tenant)})
		r.clientSends(ask("GET", "/queues/ok", nil), declareMine)
		r.brokerSends(answer("200", nil), c.answer)
		r.clientSends(c.then, up(receiver(5, "/queues/client%2Egen-1")))
		if owned := len(r.denied) == 0; owned != c.owned || r.failure != nil {
			t.Errorf("%s: denied %+v, closed with %v", name, r.denied, r.failure)
		}
	}
}

func TestDynamicQueueCanBeBoundWhileItsLinkLasts(t *testing.T) {
	r := managed(t, dedicatedPair, Rules{Grant: grant(tenant)})
	dynamic := receiver(5, "")
	dynamic.Source = amqp.Source{Dynamic: true}.Encode()
	bind := ask("POST", "/bindings", amqp.Map(texts("source", "x", "destination_queue", "amq.dyn-1")...))
	r.clientSends(up(dynamic))
	r.brokerSends(down(reply(receiver(5, "/queues/amq.dyn-1"))))
	r.clientSends(bind)
	if r.Regrant(grant(`allow: dynamic`), Enforcing) == nil || r.Regrant(grant(tenant), Enforcing) != nil {
		t.Error("a reload did not judge the binding")
	}
	r.clientSends(up(amqp.Detach{Handle: 5}), bind)
	r.brokerGets("3 attach link5 h5", "3 transfer h1 d0", "3 detach h5", "3 end")
	if len(r.owned) > 0 {
		t.Error("the queue is still remembered")
	}
}

func TestReloadJudgesOwnedQueues(t *testing.T) {
	done := answer("204", nil)
	for name, c := range map[string]struct {
		requests, answers []byte
		rule              string
		stays             bool
	}{
		"the same rules":    {bindMine, done, tenant, true},
		"without dynamic":   {nil, nil, `receive: "*"`, false},
		"a new deny":        {nil, nil, tenant + `, deny_configure: "client.*"`, false},
		"bound":             {bindMine, nil, `allow: dynamic`, false},
		"unbound":           {slices.Concat(bindMine, unbindMine), slices.Concat(done, done), `allow: dynamic`, true},
		"unbind unanswered": {slices.Concat(bindMine, unbindMine), done, `allow: dynamic`, false},
		"bound again":       {slices.Concat(bindMine, unbindMine, bindMine), slices.Concat(done, done), `allow: dynamic`, false},
	} {
		r := managed(t, dedicatedPair, Rules{Grant: grant(tenant)})
		r.clientSends(declareMine)
		r.brokerSends(createdMine)
		r.clientSends(c.requests)
		r.brokerSends(c.answers)
		r.deniedAs()
		if err := r.Regrant(grant(c.rule), Enforcing); (err == nil) != c.stays {
			t.Errorf("%s: got %v", name, err)
		}
	}
	r := managed(t, dedicatedPair, Rules{Grant: grant(tenant)})
	r.clientSends(declareMine)
	if err := r.Regrant(grant(`send: ok`), Enforcing); err != nil {
		t.Fatal(err)
	}
	r.brokerSends(createdMine)
	r.closedWith(amqp.UnauthorizedAccess)
}

func TestOwnedQueuesAreForgotten(t *testing.T) {
	r := managed(t, dedicatedPair, Rules{Grant: grant(tenant)})
	before := r.memory
	r.clientSends(declareMine)
	r.brokerSends(createdMine)
	r.clientSends(bindMine, bindMine, unbindMine, bindMine, ask("DELETE", "/queues/client.gen-1", nil))
	r.brokerSends(slices.Repeat(answer("204", nil), 5))
	if r.deniedAs(); r.memory != before {
		t.Errorf("%d bytes are left", r.memory-before)
	}
}

func TestAutoDeletedQueuesDoNotPileUp(t *testing.T) {
	r := managed(t, dedicatedPair, Rules{Grant: grant(tenant)})
	name := func(i int) string { return fmt.Sprint("client.gen-", i) }
	const attached, unused, lasting, count = 0, 1, 2, 3 * sweepEvery
	for i := range count {
		r.clientSends(ask("PUT", "/queues/"+name(i), amqp.Map(amqp.Text("exclusive"), amqp.Bool(true), amqp.Text("auto_delete"), amqp.Bool(i != lasting))))
		r.brokerSends(answer("201", queueInfo(name(i), true)))
		handle := uint32(5 + min(i, 1))
		if i != unused {
			r.attached(receiver(handle, "/queues/"+name(i)))
		}
		if i != unused && i != attached {
			r.clientSends(up(amqp.Detach{Handle: handle}))
			r.brokerSends(down(amqp.Detach{Handle: handle + handleOffset}))
		}
	}
	if len(r.owned) > 2*sweepEvery || !r.owns(name(attached)) || !r.owns(name(unused)) || !r.owns(name(lasting)) || !r.owns(name(count-2)) {
		t.Errorf("%d queues are owned, or not the right ones", len(r.owned))
	}
}
