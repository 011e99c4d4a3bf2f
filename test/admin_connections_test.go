package test

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	goamqp "github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// startAuditedGateway audits a policy that denies only sending to payroll.
func startAuditedGateway(t *testing.T) *peers.Gateway {
	t.Helper()
	const rules = "rules:\n  - {name: staff, send: ['*'], receive: ['*'], deny_send: [payroll], allow: [anonymous-relay]}\n"
	return startAdminGateway(t, peers.Settings{"POLICY_MODE": "audit", "POLICY_FILE": peers.WriteFile(t, "policy.yaml", rules)})
}

func readAdmin[T gateway.Status | gateway.ConnectionPage](t *testing.T, g *peers.Gateway, path string) (answer T) {
	t.Helper()
	status, body := askAdmin(t, g.Admin, "GET "+path)
	if err := json.Unmarshal([]byte(body), &answer); err != nil {
		t.Fatalf("%s: %d %s", path, status, body)
	}
	return answer
}

// keepSending has a user send messages of a size to an address, and take them back, until stop or the test's end.
func keepSending(t *testing.T, g *peers.Gateway, user, address string, size int) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	conn, err := goamqp.Dial(ctx, "amqps://"+g.Address, &goamqp.ConnOptions{TLSConfig: wire.Trusting(g), SASLType: goamqp.SASLTypePlain(user, "x")})
	if err != nil {
		t.Fatal(err)
	}
	var sending sync.WaitGroup
	stop = func() { cancel(); sending.Wait() }
	t.Cleanup(func() { stop(); conn.Close() })
	session, err := conn.NewSession(ctx, nil)
	if err != nil {
		t.Fatal(err)
	}
	sender, err := session.NewSender(ctx, address, nil)
	if err != nil {
		t.Fatal(err)
	}
	receiver, err := session.NewReceiver(ctx, address, nil)
	if err != nil {
		t.Fatal(err)
	}
	sending.Go(func() {
		for range time.Tick(20 * time.Millisecond) {
			if sender.Send(ctx, goamqp.NewMessage(make([]byte, size)), nil) != nil {
				return
			}
			if message, err := receiver.Receive(ctx, nil); err != nil || receiver.AcceptMessage(ctx, message) != nil {
				return
			}
		}
	})
	return stop
}

func listenToMany(t *testing.T, conn *peers.Conn, n int) {
	t.Helper()
	for i := range n {
		if _, err := conn.Listen(fmt.Sprint("queue-", i+1)); err != nil {
			t.Fatal(err)
		}
	}
}

// runConnections runs `amqp-gw connections`, and wants an exit code and a match for each pattern.
func runConnections(t *testing.T, g *peers.Gateway, args []string, code int, patterns ...string) string {
	t.Helper()
	result := peers.Run(t, peers.Settings{"ADMIN": g.Admin}, "", append([]string{"connections"}, args...)...)
	all := result.Stdout + result.Stderr
	if result.ExitCode != code || strings.ContainsAny(all, "\x1b\u202e") {
		t.Fatalf("%q: got %d %q, want %d", args, result.ExitCode, all, code)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(all) {
			t.Errorf("%q: nothing matches %s in\n%s", args, pattern, all)
		}
	}
	return result.Stdout
}

func TestAdminRatesAndRankings(t *testing.T) {
	t.Parallel()
	g := startAuditedGateway(t)
	const small, large = 100, 20_000
	stopSmall, stopLarge := keepSending(t, g, "alice", "orders", small), keepSending(t, g, "bob", "payroll", large)

	var status gateway.Status
	peers.Wait(t, "bob above alice, with traffic both ways", func() bool {
		status = readAdmin[gateway.Status](t, g, "/api/status")
		oneWay := func(b gateway.Busy) bool { return b.In.Messages == 0 || b.Out.Messages == 0 }
		return len(status.BusiestNodes) == 2 && status.BusiestUsers[0].Name == "bob" && !slices.ContainsFunc(status.BusiestNodes, oneWay)
	})
	for i, want := range []struct {
		user, node string
		size       float32
	}{{"bob", "payroll", large}, {"alice", "orders", small}} {
		user, node := status.BusiestUsers[i], status.BusiestNodes[i]
		if user.Name != want.user || node.Name != want.node || user.In.Messages != node.In.Messages || user.Out.Messages != node.Out.Messages {
			t.Errorf("place %d has %+v and %+v", i+1, user, node)
		}
		// A message's sections add a few bytes to its body.
		for _, size := range []float32{node.In.Bytes / node.In.Messages, node.Out.Bytes / node.Out.Messages} {
			if size < want.size || size > want.size+32 {
				t.Errorf("the rates of %+v make messages of %v bytes", node, size)
			}
		}
	}
	if p := status.Policies; len(p) != 1 || p[0].Mode != "audit" || *p[0].Rules != 1 {
		t.Errorf("the policies are %+v", p)
	}
	if w := status.WouldRefuse; len(w) != 1 || w[0].User != "bob" || w[0].Node != "payroll" || w[0].Rule != "staff" {
		t.Errorf("it would refuse %+v", w)
	}
	waitForSeries(t, g.Admin, `amqp_gw_audit_denials_total{kind="send",route="default"} 1`, `amqp_gw_slowed_seconds_total{route="default"} 0`)
	peers.Wait(t, "the rates of bob's connection and links", func() bool {
		c := readAdmin[gateway.ConnectionPage](t, g, "/api/connections?filter=bob").Connections[0]
		return c.Rates.In.Bytes > 0 && c.Rates.Out.Bytes > 0 && c.Links[0].Rate.Messages > 0 && c.Links[1].Rate.Bytes > 0
	})

	stopSmall()
	stopLarge()
	peers.Wait(t, "the rates to fall to zero", func() bool {
		status = readAdmin[gateway.Status](t, g, "/api/status")
		c := readAdmin[gateway.ConnectionPage](t, g, "/api/connections?filter=bob").Connections[0]
		return len(status.BusiestUsers)+len(status.BusiestNodes) == 0 && c.Rates == gateway.Rates{} && c.Links[0].Rate.Bytes == 0
	})
}

func TestAdminSortsOverAllPages(t *testing.T) {
	t.Parallel()
	g := startAdminGateway(t, nil)
	for _, user := range []string{"user-c", "user-e", "other", "user-a", "user-d", "user-b"} {
		wire.DialTLS(t, g).Enter(user)
	}
	for query, want := range map[string]string{
		"":                    "b d",
		"sort=-id&before=4":   "e c",
		"sort=id":             "c e",
		"sort=user":           "a b",
		"sort=user&offset=2":  "c d",
		"sort=user&offset=4":  "e",
		"sort=user&offset=99": "",
		"sort=-user":          "e d",
		"sort=mechanism":      "b d", // Ties are newest first.
		"sort=-mechanism":     "b d",
	} {
		page := readAdmin[gateway.ConnectionPage](t, g, "/api/connections?filter=user-&limit=2&"+query)
		var got []string
		for _, c := range page.Connections {
			got = append(got, strings.TrimPrefix(c.User, "user-"))
		}
		if strings.Join(got, " ") != want || page.Matching != 5 || (page.Next != 0) != (query == "") {
			t.Errorf("%s: got %v of %d and the cursor %d, want %s", query, got, page.Matching, page.Next, want)
		}
	}
	expectAdmin(t, g.Admin, "GET /api/connections?sort=colour", 400, "sort must be one of address, age,")
	expectAdmin(t, g.Admin, "GET /api/connections?offset=-1", 400, "offset")
	expectAdmin(t, g.Admin, "GET /api/connections?sort=user&before=3", 400, "with offset")
	runConnections(t, g, []string{"list", "other"}, 0, ` other .* not watched$`)
	runConnections(t, g, []string{"show", "3"}, 0, `Its links are not watched`)
}

func TestConnectionsCommandShowsLinks(t *testing.T) {
	t.Parallel()
	g := startAuditedGateway(t)
	conn := peers.GoAMQP.MustConnect(t, g.Dial("alice", "x"))
	for _, address := range []string{"payroll", "", "odd\x1b[2J\u202e"} {
		if err := conn.Send(address, peers.Message{To: "orders", Body: "x"}); err != nil {
			t.Fatal(err)
		}
	}
	listenToMany(t, conn, 22)

	runConnections(t, g, []string{"list"}, 0, `OUT +LINKS$`,
		`^1 +alice .* send payroll \(would be refused\), send \(anonymous\), send odd\\x1b\[2J\\u202e.*, and 22 more$`)
	runConnections(t, g, []string{"show", "1"}, 0,
		`^1 +send +payroll +\S+ +1 .* the policy denies sending to "payroll"$`, `^25 +receive +queue-22 +staff +0 `)
	var page gateway.ConnectionPage
	var whole gateway.Connection
	if err := json.Unmarshal([]byte(runConnections(t, g, []string{"list", "--json"}, 0)), &page); err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal([]byte(runConnections(t, g, []string{"show", "1", "--json"}, 0)), &whole); err != nil {
		t.Fatal(err)
	}
	if c := page.Connections[0]; len(c.Links) != 20 || c.LinkCount != 25 || c.Links[0].Node != "payroll" || len(whole.Links) != 25 {
		t.Errorf("listed %+v, and showed %d links", c, len(whole.Links))
	}
	runConnections(t, g, []string{"show", "2"}, 1, `no open connection has the ID "2"`)
}

func TestConnectionsCommandClosesExactlyOneUser(t *testing.T) {
	t.Parallel()
	broker := wire.StartBroker(t).URL
	config := "routes:\n"
	for _, name := range []string{"east", "west"} {
		// Audit mode, because a spliced connection could not be told why it ends.
		config += fmt.Sprintf("  - {name: %s, hostnames: [%[1]s], upstream: %q, policy_mode: audit}\n", name, broker)
	}
	g := startAdminGateway(t, peers.Settings{
		"CONFIG": peers.WriteFile(t, "gateway.yaml", config), "LISTEN": "amqp://127.0.0.1:0", "ALLOW_PLAINTEXT": "true",
	})
	enter := func(user, route string) *wire.Conn {
		c := wire.Dial(t, g.Address).Try(wire.Plain(user, "x", route), saslframe.OK).Send(wire.AMQP, wire.Open(route))
		c.ExpectOpen()
		return c.ExpectAlive()
	}
	const odd = "a&route=east #+%"
	east, west, oddOne := enter("ann", "east"), []*wire.Conn{enter("ann", "west"), enter("ann", "west")}, enter(odd, "west")
	others := []*wire.Conn{enter("Ann", "east"), enter("anna", "east"), enter("ann ", "west"), enter("east", "east")}

	for _, args := range [][]string{{}, {"1", "--user", "ann"}, {"1", "--route", "east"}, {"--user", ""}, {"--user", "ann", "--route", ""}} {
		runConnections(t, g, append([]string{"close"}, args...), 2, "--user")
	}
	for _, query := range []string{"", "user=", "route=east", "user=ann&route=", "user=ann&rout=east", "user=ann&user=anna", "user=ann&route=%zz"} {
		expectAdmin(t, g.Admin, "DELETE /api/connections?"+query, 400, "give one user")
	}
	runConnections(t, g, []string{"close", "--user", "an*"}, 1, `the user "an\*" has no open connection`)
	runConnections(t, g, []string{"close", "--user", "anna", "--route", "west"}, 1, `no open connection on the route "west"`)
	runConnections(t, g, []string{"close", "--user", "ann", "--route", "north"}, 1, `there is no route "north"`)

	runConnections(t, g, []string{"close", "--user", "ann", "--route", "east"}, 0, `\Aclosed 1\n\z`)
	east.ExpectClose(amqp.ConnectionForced, "an operator closed")
	g.WaitLog(t, "closed by an operator", "id", "1")
	for _, c := range west {
		c.ExpectAlive()
	}
	again := enter("ann", "east")
	runConnections(t, g, []string{"close", "--user", "ann"}, 0, `^closed 2\nclosed 3\nclosed 9\n\z`)
	runConnections(t, g, []string{"close", "--user", odd}, 0, `\Aclosed 4\n\z`)
	for _, c := range append(west, again, oddOne) {
		c.ExpectClose(amqp.ConnectionForced, "an operator closed")
	}
	for _, c := range others {
		c.ExpectAlive()
	}
}
