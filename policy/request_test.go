package policy_test

import (
	"net/url"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/amqp-gw/amqp-gw/policy"
)

// request reads "METHOD PATH name=value ...". A name with a + before it is an argument's, and
// only true, false and 7 are no strings. The connection owns the queue client.gen-mine.
func request(line string) policy.Request {
	words := strings.Split(line, " ")
	r := policy.Request{Method: words[0], Path: words[1], Owns: func(queue string) bool { return queue == "client.gen-mine" }}
	for _, word := range words[2:] {
		name, value, _ := strings.Cut(word, "=")
		field := policy.Field{Name: strings.TrimPrefix(name, "+"), Value: value, IsText: value != "true" && value != "false" && value != "7"}
		if field.Name == name {
			r.Fields = append(r.Fields, field)
		} else {
			r.Arguments = append(r.Arguments, field)
		}
	}
	return r
}

func TestRequests(t *testing.T) {
	type list = []string
	const (
		everything = `send: "*", receive: "*", configure: "*"`
		letters    = "PUT /queues/q +x-dead-letter-exchange="
		keyed      = " +x-dead-letter-routing-key="
	)
	for _, c := range []struct {
		rule             string
		allowed, refused list
	}{
		{`name: nothing`, list{"PUT /auth/tokens"},
			list{"GET /queues/q", "PUT /queues/q", "DELETE /queues/q", "DELETE /queues/q/messages", "PUT /exchanges/x", "DELETE /exchanges/x",
				"PUT /queues/client.gen-a exclusive=true", "DELETE /queues/client.gen-mine"}},
		{`configure: ["q.${user}", "a b+c", /exchanges/x]`,
			list{"PUT /queues/q.alice durable=true +x-max-length=7", "DELETE /queues/q%2Ealice", "GET /queues/q.alice", "PUT /queues/a%20b+c",
				"PUT /exchanges/x type=topic", "DELETE /exchanges/x"},
			list{"PUT /queues/q.bob", "PUT /queues/x", "PUT /exchanges/q.alice", "DELETE /queues/q.alice/messages", "PUT /queues/a+b+c", "PUT /queues/q%252Ealice"}},
		{`send: s, receive: r`, list{"GET /queues/s", "GET /queues/r", "DELETE /queues/r/messages"},
			list{"DELETE /queues/s/messages", "DELETE /queues/r", "PUT /queues/s", "GET /queues/other"}},
		{`configure: "*", deny_configure: [a, "*secret", /exchanges/x]`, list{"PUT /queues/x", "PUT /exchanges/a", "DELETE /exchanges/y"},
			list{"PUT /queues/a", "DELETE /queues/%61", "PUT /queues/top-secret", "PUT /exchanges/top-secret", "DELETE /exchanges/x"}},
		{`configure: "*", deny_configure: /exchanges/x/key`, nil, list{"PUT /queues/a"}},
		{`configure: /exchanges/x/key`, nil, list{"PUT /exchanges/x"}},
		{everything + `, deny_send: [s, /exchanges/x, /exchanges/y/k], deny_receive: r`, list{"PUT /queues/r", "DELETE /queues/q", "DELETE /exchanges/y"},
			list{"DELETE /queues/s", "DELETE /queues/r", "DELETE /exchanges/x", "DELETE /queues/r/messages"}},

		{`receive: ["/exchanges/x/eu.*"], send: [q, s, /exchanges/y, /exchanges/z/k], configure: [q, c, /exchanges/y, /exchanges/z]`,
			list{"POST /bindings source=x binding_key=eu.* destination_queue=q +any=7", "POST /bindings source=x binding_key=eu.a destination_exchange=y",
				"DELETE /bindings/src=x;dstq=q;key=eu.%2A;args=", "DELETE /bindings/src=x;dste=y;key=eu.a;args=A-_", "GET /bindings?src=x&dstq=q&key=eu.*"},
			list{"POST /bindings source=x binding_key=# destination_queue=q", "POST /bindings source=x binding_key= destination_queue=q",
				"POST /bindings source=y binding_key=eu.a destination_queue=q", "POST /bindings source=x binding_key=eu.a destination_queue=s",
				"POST /bindings source=x binding_key=eu.a destination_queue=c", "POST /bindings source=x binding_key=eu.a destination_exchange=z",
				"POST /bindings source=x binding_key=eu.a destination_exchange=q", "DELETE /bindings/src=x;dstq=q;key=us;args=",
				"DELETE /bindings/src=x;dste=q;key=eu.a;args=", "GET /bindings?src=x&dstq=s&key=eu.a"}},
		{everything + `, deny_receive: /exchanges/x/a.secret`, list{"POST /bindings source=x binding_key=b.# destination_queue=q"},
			list{"POST /bindings source=x binding_key=*.secret destination_queue=q"}},

		{`configure: [q, w], receive: q, send: [failed, /exchanges/x, /exchanges/y/k]`,
			list{letters + "x", letters + "y" + keyed + "k", letters + keyed + "failed"},
			list{letters + "y", letters + "y" + keyed + "l", letters + "failed", letters, letters + keyed + "other", "PUT /queues/w +x-dead-letter-exchange=x"}},
		{everything + `, deny_send: [payroll, /exchanges/x/pay]`, list{letters + "y", letters + "x" + keyed + "k"},
			list{letters, letters + keyed + "payroll", letters + "x", letters + "amq.default" + keyed + "q", "PUT /exchanges/y +alternate-exchange=x"}},
		{`configure: "/exchanges/*", receive: /exchanges/x, send: [/exchanges/y, /exchanges/z/k]`, list{"PUT /exchanges/x +alternate-exchange=y"},
			list{"PUT /exchanges/x +alternate-exchange=z", "PUT /exchanges/w +alternate-exchange=y"}},

		{`allow: dynamic, receive: /exchanges/x, send: /exchanges/dead, deny_configure: "*-no"`,
			list{"PUT /queues/client.gen-a exclusive=true", "PUT /queues/client.gen-a exclusive=true +x-dead-letter-exchange=dead",
				"GET /queues/client.gen-mine", "DELETE /queues/client.gen-mine", "DELETE /queues/client.gen-mine/messages",
				"POST /bindings source=x binding_key=k destination_queue=client.gen-mine"},
			list{"PUT /queues/client.gen-a", "PUT /queues/client.gen-mine", "PUT /queues/client.gen-a exclusive=false", "PUT /queues/a exclusive=true", "PUT /queues/client.gen-no exclusive=true",
				"PUT /queues/client.gen-a exclusive=true +x-dead-letter-exchange=" + keyed + "payroll", "DELETE /queues/client.gen-a", "GET /queues/client.gen-a",
				"PUT /exchanges/client.gen-mine", "POST /bindings source=y binding_key=k destination_queue=client.gen-mine",
				"POST /bindings source=x binding_key=k destination_queue=client.gen-a"}},
		{`allow: dynamic, deny_receive: "client.*"`, nil, list{"DELETE /queues/client.gen-mine/messages"}},

		// The broker could read each of these in another way, or do something unknown with it.
		{everything, list{"PUT /queues/%C3%A9", "PUT /queues/a%2Fb", "PUT /queues/" + strings.Repeat("a", 255)},
			list{"put /queues/q", "POST /queues/q", "GET /queues", "PUT /queues/", "PUT /queues/q/", "PUT /queues/a/../q", "PUT /queues/..", "PUT /queues/%2e%2E",
				"PUT //host/queues/q", "PUT amqp:/queues/q", "PUT /%71ueues/q", "PUT queues/q", "PUT /queues/q?x", "PUT /queues/q#x", "PUT /queues/q\n",
				"PUT /queues/%7", "PUT /queues/%%34%31", "PUT /queues/q%0A", "PUT /queues/%F5", "PUT /queues/é", "PUT /queues/" + strings.Repeat("a", 256),
				"PUT /queues/q exclusive=false exclusive=true", "PUT /queues/q owner=x", "PUT /queues/q +x-forward-to=x", "PUT /queues/q" + keyed + "k",
				letters + "7", letters + "x +x-dead-letter-exchange=y", letters + keyed, "DELETE /queues/q durable=true",
				"PUT /exchanges/amq.default", "PUT /exchanges/x type=x-management", "PUT /exchanges/x type=x-delayed-message +x-delayed-type=x-management",
				"PUT /exchanges/x +alternate-exchange=", "POST /bindings binding_key=k destination_queue=q", "POST /bindings source=x binding_key=k",
				"POST /bindings source=x destination_queue=q destination_exchange=y", "POST /bindings source=x source=y destination_queue=q",
				"DELETE /bindings/src=x;dstq=q;key=k", "DELETE /bindings/src=;dstq=q;key=k;args=", "GET /bindings?src=x&dstq=q&key=k&dste=y",
				"GET /bindings?src=x&dstq=%26%23112%3B&key=k", "PUT /auth/tokens/x"}},
	} {
		grant := grantOf(t, "alice", c.rule)
		for allowed, lines := range map[bool]list{true: c.allowed, false: c.refused} {
			for _, line := range lines {
				expect(t, c.rule+" / "+line, grant.Request(policy.RabbitMQ, request(line)).Decision, allowed)
			}
		}
	}
}

func TestManagementGetsPastADenyAndSaysSo(t *testing.T) {
	grant := grantOf(t, "alice", `name: r, allow: management, deny_send: payroll`)
	for line, rule := range map[string]string{
		"DELETE /queues/payroll": "r", "POST /bindings source=x destination_queue=payroll": "r", "DELETE /queues/other": "", "GET /unknown": "",
	} {
		if d := grant.Request(policy.RabbitMQ, request(line)); !d.Allowed || d.PastDeny.Rule != rule {
			t.Errorf("%s: got %+v", line, d)
		}
	}
	expect(t, "another dialect", grant.Request(policy.Artemis, request("GET /queues/q")).Decision, false)
}

func TestRequestLinkNeedsACallerThatJudgesRequests(t *testing.T) {
	for _, c := range []struct {
		rule              string
		followed, allowed bool
	}{{`send: q`, true, true}, {`send: "*"`, false, false}, {`deny_send: /management`, true, false}} {
		decision, _ := grantOf(t, "alice", c.rule).Link(policy.RabbitMQ, policy.Link{Address: "/management", Followed: c.followed})
		expect(t, c.rule, decision, c.allowed)
	}
	_, relay := grantOf(t, "alice", `send: "*", allow: anonymous-relay`).Link(policy.RabbitMQ, policy.Link{NoAddress: true, Followed: true})
	expect(t, "by the relay", relay.Message(message("/management", "")), false)
}

func TestQueueOfAnAddress(t *testing.T) {
	for address, want := range map[string]string{"/queues/a%2Fb": "a/b", "/queue/q": "", "q": "", "/exchanges/x/q": "", "/queue": "", "/management": ""} {
		if got := policy.RabbitMQ.Queue(address); got != want || policy.Plain.Queue(address) != "" {
			t.Errorf("%s: got %q, want %q", address, got, want)
		}
	}
}

func FuzzRequest(f *testing.F) {
	f.Add("DELETE", "/queues/%70ayroll", "")
	f.Add("PUT", "/queues/q", "payroll")
	f.Add("DELETE", "/bindings/src=x;dstq=payroll;key=;args=", "")
	grant := grantOf(f, "alice", `send: "*", receive: "*", configure: "*", deny_send: payroll, deny_receive: payroll, deny_configure: payroll`)
	f.Fuzz(func(t *testing.T, method, path, key string) {
		r := policy.Request{Method: method, Path: path}
		if key != "" {
			r.Arguments = []policy.Field{{Name: "x-dead-letter-exchange", IsText: true}, {Name: "x-dead-letter-routing-key", Value: key, IsText: true}}
		}
		d := grant.Request(policy.RabbitMQ, r)
		decoded, _ := url.PathUnescape(strings.TrimSuffix(path, "/messages"))
		reaches := decoded == "/queues/payroll" || d.Queue == "payroll" || key == "payroll" && path != "/auth/tokens"
		if d.Allowed && reaches || d.Reason == "" || !utf8.ValidString(d.Reason) || strings.Contains(d.Reason, "\n") {
			t.Fatalf("got %+v", d)
		}
	})
}
