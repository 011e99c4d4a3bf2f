package suggest

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/text/encoding/unicode"

	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/events"
	"github.com/amqp-gw/amqp-gw/policy"
)

// A journal is a log as the gateway's own code writes it.
type journal struct {
	bytes.Buffer
	*events.Recorder
	events.Standing
	route string
}

func newJournal(dialect policy.Dialect) *journal {
	j := &journal{Standing: events.Standing{Dialect: dialect, Vhost: dialect.Vhost("")}, route: "default"}
	j.Recorder = events.New(zap.New(zapcore.NewCore(zapcore.NewJSONEncoder(zap.NewProductionEncoderConfig()), zapcore.AddSync(&j.Buffer), zap.InfoLevel)))
	return j
}

func (j *journal) use(user string, use enforce.Use) {
	j.Used(events.Client{User: user, Route: j.route}, j.Standing, use)
}

func (j *journal) link(user string, link policy.Link) {
	j.use(user, enforce.Use{Event: enforce.Attached, Direction: [...]enforce.Kind{"send", "receive"}[link.Direction], Node: link.Address, Needs: j.Dialect.LinkNeeds(link)})
}

func (j *journal) sends(user string, addresses ...string) {
	for _, address := range addresses {
		j.link(user, policy.Link{Address: address})
	}
}

func suggested(t *testing.T, log string) (text string, warnings []string) {
	t.Helper()
	var seen Seen
	if err := seen.Read(strings.NewReader(log)); err != nil {
		t.Fatal(err)
	}
	text, warnings, err := seen.Policy("")
	if err != nil {
		t.Fatal(err)
	}
	return text, warnings
}

func TestATidyPolicy(t *testing.T) {
	j := newJournal(policy.RabbitMQ)
	for _, user := range []string{"bob", "alice"} {
		j.sends(user, "/queues/orders.new", "orders.paid", "/queue/orders.new")
		j.link(user, policy.Link{Direction: policy.Receive, Address: "/queues/" + user + ".inbox"})
	}
	j.sends("orders", "/queues/orders.new", "/queues/amq.dyn-17", "/exchanges/logs", "/exchange/silent")
	j.link("orders", policy.Link{NoAddress: true})
	j.link("orders", policy.Link{Direction: policy.Receive, Address: "/topic/a.#"})
	j.use("orders", enforce.Use{Event: enforce.Attached, Direction: "send", Node: "gone", BrokerRefused: true, Needs: j.Dialect.LinkNeeds(policy.Link{Address: "gone"})})
	j.Admitted(events.Client{User: "idle", Route: j.route}, "", j.Standing, "audit", time.Second)
	j.Admitted(events.Client{User: "early", Route: j.route}, "", j.Standing, "", time.Second)
	j.Admitted(events.Client{User: "bob", Route: j.route}, "", events.Standing{Dialect: j.Dialect, Vhost: "other"}, "", time.Second)
	j.Admitted(events.Client{User: "alice", Route: j.route}, "", j.Standing, "", time.Second)
	j.Unverified = true
	j.sends("alice", "payroll")

	text, warnings := suggested(t, j.String())
	const want = `# This policy allows what the log shows, and no more. Work that did not run in that time is not in it.
# Its addresses are those of UPSTREAM_DIALECT=rabbitmq.
# Left out: the logins of "alice" with a token that only the broker checked. Rules on users refuse such a client; set JWT_ISSUER, and audit again.
# Left out: ["bob" "early"], whose connections were not audited. They must connect again while audit mode is on.
rules:
  - name: "alice and bob"
    users: ["alice", "bob"]
    vhosts: ["/"]
    # The wider pattern "/queues/orders.*" would replace 2 of these.
    send: ["/queues/orders.new", "/queues/orders.paid"]
    receive: ["/queues/${user}.inbox"]

  - name: "idle"
    users: ["idle"]
    vhosts: ["/"]

  - name: "orders"
    users: ["orders"]
    vhosts: ["/"]
    # Some of these are temporary, and the next ones will be refused without "/queues/amq.dyn-*".
    send: ["/exchanges/logs/${empty}", "/queues/amq.dyn-17", "/queues/orders.new"]
    allow: [anonymous-relay]
    # Left out for "orders": receive "/topic/a.#", since a pattern for it would allow more.
    #   To allow it, add receive: ["/exchanges/amq.topic/a.#"]
    # Left out for "orders": send "/exchanges/silent/*", since the link carried no message, so its routing keys are unknown.
    #   To allow it, add send: ["/exchanges/silent/*"]
    # Left out for "orders": send "gone", since the broker refused it.
    #   To allow it, add send: ["/queues/gone"]
`
	if text != want || len(warnings) != 2 {
		t.Errorf("%s\nwith the warnings %q", text, warnings)
	}
	if p, err := policy.Parse([]byte(text)); err != nil || p.Warnings(j.Dialect) != nil {
		t.Errorf("it does not load cleanly: %v", err)
	}
}

// Every name tries itself as a user, a vhost and an address. It must get what it used or a comment, and never another's.
func TestNamesStayText(t *testing.T) {
	names := []string{
		"no", "null", "~", "007", "1e3", "2001-01-01", "a: b", "a #b", "- a", "[a]", "{a}", "&a", "!!binary", "'", `"`, `\n`, "%41", "a,b", "é", "<<", "queues",
		"a\nrules: [{send: '*'}]", "a\u2028b", "a\u0085b", " a", "a\u200b", "*", "a*", "${user}", "${empty}", "{user}", "#", "a.#", "a.>", "a", "a.a", "A", "a/b", "a::b",
	}
	for _, name := range policy.DialectNames() {
		dialect, _ := policy.ParseDialect(name)
		j := newJournal(dialect)
		for _, name := range names {
			j.sends(name, name, "to."+name)
			j.sends("all", name)
		}
		j.Vhost = "*"
		j.sends("all", "elsewhere")
		text, _ := suggested(t, j.String())
		p, err := policy.Parse([]byte(text))
		if err != nil || p.Check(dialect) != nil {
			t.Fatalf("%v: %v, %v in\n%s", dialect, err, p.Check(dialect), text)
		}
		if strings.Contains(text, "in every vhost") != (dialect.Vhost("") == "" && !dialect.Traits().IgnoresHostname) {
			t.Errorf("%v: a rule without a vhost must say so, where that matters", dialect)
		}
		for _, user := range append(names, "stranger") {
			grant, err := p.Admit(policy.Client{User: user, Vhost: dialect.Vhost("")})
			if (err == nil) != (policy.IsLiteral(user) && user != "stranger") {
				t.Errorf("%v: admitting %q gives %v", dialect, user, err)
			}
			if err != nil {
				continue
			}
			for _, address := range []string{user, "to." + user, "to.stranger", "a.b", user + "z"} {
				decision, _ := grant.Link(dialect, policy.Link{Address: address})
				used := address == user || address == "to."+user
				if decision.Allowed && !used || !decision.Allowed && used && !strings.Contains(text, fmt.Sprintf("Left out for %q: send %q", user, address)) {
					t.Errorf("%v: %q sending to %q: %+v", dialect, user, address, decision)
				}
			}
		}
	}
}

func TestLogsAsCollectorsPrintThem(t *testing.T) {
	j := newJournal(policy.Artemis)
	j.sends("alice", "orders")
	line := strings.TrimSpace(j.String())
	quoted, _ := json.Marshal(line)
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(line + "\r\n")
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	if _, err := io.WriteString(zipper, line); errors.Join(err, zipper.Close()) != nil {
		t.Fatal(err)
	}
	want, _ := suggested(t, line)
	for form, log := range map[string]string{
		"kubectl":        "Defaulted container \"gw\"\n[pod/gw-0/gw] 2026-01-01T00:00:00.000000000Z " + line + "\n",
		"CRI":            "2026-01-01T00:00:00Z stderr F " + line,
		"journalctl":     "-- Boot 1f --\nJan 01 00:00:00 host systemd[1]: Started {x.\nJan 01 00:00:00 host amqp-gw[7]: " + line,
		"journal JSON":   `{"_PID":"7","MESSAGE":` + string(quoted) + "}",
		"journal bytes":  `{"MESSAGE":` + strings.ReplaceAll(fmt.Sprintf("%d", []byte(line)), " ", ",") + "}",
		"journal pretty": "{\n\t\"MESSAGE\" : " + string(quoted) + ",\n}",
		"Docker":         `{"log":` + string(quoted) + `,"stream":"stderr"}`,
		"Compose":        "\x1b[36mgw-1  |\x1b[0m " + line + "\x1b[0m\r\n",
		"PowerShell":     utf16,
		"old Mac":        `{"level":"info","msg":"ready"}` + "\r" + line,
		"BOM":            "\ufeff" + line,
		"gzip":           zipped.String(),
	} {
		if got, warnings := suggested(t, log); got != want || warnings != nil || !strings.Contains(got, `send: ["orders"]`) {
			t.Errorf("%s gives %q and\n%s", form, warnings, got)
		}
	}

	forged := strings.ReplaceAll(line, "orders", "payroll")
	inName, _ := json.Marshal(forged)
	log := line + "\n" + `{"level":"warn","msg":"refused","log":` + string(inName) + "}\n" + `00:00 WARN refused {"user":` + string(inName) + "}\n" +
		forged[:len(forged)-9] + "...\n" + strings.ReplaceAll(forged, "alice", "zo\xeb") + "\n" + strings.Repeat("x", 3*maxLine) + forged + "\n" + strings.ReplaceAll(line, "orders", "a.#")
	if got, warnings := suggested(t, log); strings.Contains(got, "payroll") || !strings.Contains(got, `    send: ["orders"]`) || !strings.Contains(warnings[1], "3 lines") {
		t.Errorf("%q and\n%s", warnings, got)
	}
}

func TestLogsThatMakeNoPolicy(t *testing.T) {
	unwatched, routes, dialects := newJournal(policy.Plain), newJournal(policy.Plain), newJournal(policy.Plain)
	unwatched.Admitted(events.Client{User: "alice"}, "", events.Standing{}, "", 0)
	routes.sends("alice", "a")
	dialects.sends("alice", "a")
	routes.route, dialects.Dialect = "other", policy.Artemis
	routes.sends("bob", "b")
	dialects.sends("alice", "a")
	for log, want := range map[string]string{
		"": "LOG_FORMAT=json", "12:00 INFO attached {\"user\": \"a\"}": "LOG_FORMAT=json",
		unwatched.String(): "POLICY_MODE=audit", routes.String(): `["default" "other"]`, dialects.String(): "[plain artemis]",
	} {
		var seen Seen
		if err := seen.Read(strings.NewReader(log)); err != nil {
			t.Fatal(err)
		}
		if _, _, err := seen.Policy(""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %s", log, err, want)
		}
		if text, _, _ := seen.Policy("other"); log == routes.String() && (!strings.Contains(text, "bob") || strings.Contains(text, "alice")) {
			t.Errorf("one route gives\n%s", text)
		}
	}
}

func TestMemoryDoesNotGrowWithTheLog(t *testing.T) {
	j := newJournal(policy.Artemis)
	j.sends("alice", "orders", "a*")
	var seen Seen
	heapAfter := func(copies int) int64 {
		if err := seen.Read(strings.NewReader(strings.Repeat(j.String(), copies))); err != nil {
			t.Fatal(err)
		}
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	if before := heapAfter(1); heapAfter(20_000)-before > 100<<10 {
		t.Error("the heap has grown")
	}
	runtime.KeepAlive(&seen)
}
