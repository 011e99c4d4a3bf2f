package test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// cellsOf is an expression for the text in some columns of the first table in an element, with commas between the rows.
func cellsOf(selector string, titles ...string) string {
	return fmt.Sprintf(`[...document.querySelector(%q + " tbody")?.rows ?? []].filter((row) => row.cells.length > 1).map((row) =>
		%q.split(",").map((title) => [...row.cells].find((cell) => cell.dataset.title === title).firstChild.textContent).join(" "))`,
		selector, strings.Join(titles, ","))
}

// sortBy chooses a column of the first table in an element, by keyboard.
func sortBy(b *peers.Browser, selector, title string) {
	b.Focus(fmt.Sprintf("%s th button:text-is(%q)", selector, title))
	b.Press("Enter")
}

func TestAdminPage(t *testing.T) {
	t.Parallel()
	const markup = `<img src=x onerror="document.title='run'"><b>eve</b>`
	b := peers.StartBrowser(t)
	policy := peers.WriteFile(t, "policy.yaml", "rules:\n  - users: ['user-*', '*eve*']\n    send: [orders]\n")
	g := startAdminGateway(t, peers.Settings{"POLICY_FILE": policy})
	home := "http://" + g.Admin + "/"

	b.Open(home)
	b.See("#state", "Ready")
	b.See("#modes", "Policy enforced · 1 rule")
	b.See("#version", strings.Fields(peers.Run(t, nil, "", "version").Stdout)[1])
	b.Expect(`document.querySelector("#audit").hidden`, "true")
	b.See("#range", "No client is connected.")
	b.See("#upstreams", "0 connections")
	b.See("#certificates", "89 days left")

	var users []*wire.Conn
	for i := range 24 {
		users = append(users, wire.DialTLS(t, g).Enter(fmt.Sprintf("user-%02d", i)))
	}
	eve := wire.DialTLS(t, g).Enter(markup)
	for range 2 {
		wire.DialTLS(t, g).Try(wire.Plain("<i>mallory</i>", "x", ""), saslframe.OK).
			Send(wire.AMQP, wire.Open("")).ExpectOpen()
	}

	// Peers' text stays text.
	b.See("#connections", markup)
	b.Until(cellsOf("#refusals", "User", "From", "Times"), "<i>mallory</i> 127.0.0.1 2")
	b.See("#refusals", "Not allowed to connect")
	b.Expect(`document.querySelectorAll("img, i, bdi *").length + " " + document.title`, "0 amqp-gw")
	b.See("#totals", "25 admitted")
	b.Expect(`document.querySelector("#decisions .plot polyline").getBBox().y < 100`, "true")

	b.See("#range", "1–10 of 25")
	b.Click("#next")
	b.See("#range", "11–20 of 25")
	b.Click("#next")
	b.See("#range", "21–25 of 25")
	b.See("#connections tr:last-child", "user-00")
	b.Click("#previous")
	b.See("#range", "11–20 of 25")
	b.Fill("#filter", "nobody")
	b.See("#range", "No connection matches")
	b.Fill("#filter", "USER-2 plain")
	b.See("#range", "1–4 of 4")

	// By keyboard alone; the focus outlasts a refresh, and Enter on its own cancels.
	const headings = 12
	for range headings + 2 {
		b.Press("Tab")
	}
	users[21].Close()
	b.See("#range", "1–3 of 3")
	b.Press("Enter")
	b.See("dialog", "user-23 from 127.0.0.1")
	b.Press("Enter")
	users[23].ExpectAlive()
	b.Press("Enter")
	b.Press("Tab")
	b.Press("Enter")
	users[23].ExpectClose(amqp.ConnectionForced, "an operator closed")
	b.See("#range", "1–2 of 2")
	b.See("#connections button:focus", "Ended")

	b.Fill("#filter", "<b>eve")
	b.See("#range", "1–1 of 1")
	for _, width := range []int{320, 970, 1200} {
		b.Resize(width)
		b.Expect(`document.documentElement.scrollWidth <= innerWidth`, "true")
	}
	b.Click("#connections .close")
	b.See("dialog", markup)
	b.Click("#confirm")
	eve.ExpectClose(amqp.ConnectionForced, "an operator closed")
	users[22].ExpectAlive()

	for _, url := range b.Requests() {
		if !strings.HasPrefix(url, home) {
			t.Errorf("the page asked for %s", url)
		}
	}

	// Another site may link to the page.
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><a href=%q>gateway</a>`, home)
	}))
	defer other.Close()
	b.Open(strings.Replace(other.URL, "127.0.0.1", "localhost", 1))
	b.Click("a")
	b.See("#range", "1–10 of 22")
}

func TestAdminPageShowsAndSortsActivity(t *testing.T) {
	t.Parallel()
	b := peers.StartBrowser(t)
	g := startAuditedGateway(t)
	const odd = "<i>x</i>\u202e"
	const shown = `<i>x</i>\u{202e}`
	keepSending(t, g, "bob", "payroll", 20_000)
	keepSending(t, g, "alice", odd, 100)
	carol := peers.GoAMQP.MustConnect(t, g.Dial("carol", "x"))
	listenToMany(t, carol, 25)
	if err := carol.Send("payroll", peers.Message{}); err != nil {
		t.Fatal(err)
	}
	for _, user := range []string{"mallory", "trudy"} {
		wire.DialTLS(t, g).Try(wire.Plain(user, "x", ""), saslframe.OK).Send(wire.AMQP, wire.Begin())
		g.WaitLog(t, "refused", "user", user)
	}
	for i := range 12 {
		wire.DialTLS(t, g).Enter(fmt.Sprintf("user-%02d", i))
	}
	b.Open("http://" + g.Admin + "/")
	b.See("#modes", "Audit mode · 1 rule")

	for _, table := range []struct{ selector, column, atFirst, sorted string }{
		{"#audit", "User", "carol,bob", "bob,carol"},
		{"#users", "User", "bob,alice", "alice,bob"},
		{"#nodes", "Address", "payroll," + shown, shown + ",payroll"},
		{"#refusals", "User", "trudy,mallory", "mallory,trudy"},
	} {
		b.Until(cellsOf(table.selector, table.column), table.atFirst)
		sortBy(b, table.selector, table.column)
		b.Until(cellsOf(table.selector, table.column), table.sorted)
		b.See(table.selector+" [aria-sort=ascending]", table.column)
		b.Press("Enter")
		b.Until(cellsOf(table.selector, table.column), table.atFirst)
	}
	b.Until(cellsOf("#audit", "User", "Address", "Rule", "Times"), "carol payroll staff 1,bob payroll staff 1")

	// A plot's lines differ in their dashes, and so do their keys.
	for _, plot := range []string{"#traffic", "#decisions"} {
		b.Expect(`[...document.querySelectorAll("`+plot+` polyline")].map((line) => getComputedStyle(line).strokeDasharray !== "none")`, "false,true,false,true")
	}

	// The oldest connections are not on the first page until a sort brings them there.
	users := cellsOf("#clients", "User")
	b.Expect(users+"[0]", "user-11")
	sortBy(b, "#clients", "Rate in")
	b.Until(users+".slice(0, 2)", "bob,alice")
	b.See("#connections tr:first-child [data-title='Rate in']", "iB/s")
	sortBy(b, "#clients", "User")
	b.Until(users+".slice(0, 4)", "alice,bob,carol,user-00")
	b.Click("#next")
	b.Until(users, "user-07,user-08,user-09,user-10,user-11")
	sortBy(b, "#clients", "Links")
	b.Until(cellsOf("#clients", "User", "Links")+"[0]", "carol 26")

	b.Click("#connections .toggle")
	links := cellsOf(".panel", "Address")
	b.See(".panel > button", "Show more (6 left)")
	sortBy(b, ".panel", "Rule")
	b.Until(links+"[0]", "payroll")
	b.See(".panel tbody tr:first-child", `Would be refusedthe policy denies sending to "payroll"`)
	b.Click(".panel > button")
	b.Until(links+".length", "26")

	b.Resize(320)
	b.Expect(`document.documentElement.scrollWidth <= innerWidth`, "true")
	b.Click(`#clients th button:text-is("User")`)
	b.Until(users+"[0]", "alice")
	b.Expect(links+`.length + " " + document.querySelectorAll("i").length`, "26 0")
}

func TestAdminPageKeepsWhatIsInUse(t *testing.T) {
	t.Parallel()
	b := peers.StartBrowser(t)
	g := startAuditedGateway(t)
	alice := peers.GoAMQP.MustConnect(t, g.Dial("alice", "x"))
	listenToMany(t, alice, 1)
	wire.DialTLS(t, g).Enter("bob")
	b.Open("http://" + g.Admin + "/")
	users, links := cellsOf("#clients", "User"), cellsOf(".panel", "Address")
	const focused = "document.activeElement.ariaLabel"

	// Newcomers push both off the page, but one is expanded and the other has the focus.
	b.Focus("[data-id='1'] .toggle")
	b.Press("Enter")
	b.Focus("[data-id='2'] .close")
	for i := range 10 {
		wire.DialTLS(t, g).Enter(fmt.Sprint("user-", i))
	}
	listenToMany(t, alice, 2)
	b.See("#range", "1–10 of 12 (and 2 kept while in use)")
	b.Until(links, "queue-1,queue-2")
	b.Expect(focused, "Close connection 2")

	b.Expect(`getSelection().selectAllChildren(document.querySelector(".panel tbody bdi"))`, "undefined")
	alice.Close()
	b.Until(`document.querySelector("#open").textContent`, "11")
	b.Expect(`getSelection() + " " + document.querySelector("#clients").classList.contains("paused")`, "queue-1 true")
	b.Expect(`getSelection().removeAllRanges()`, "undefined")
	b.See("[data-id='1']", "Ended")
	b.Expect(links, "queue-1,queue-2")
	b.Click("[data-id='1'] .toggle")
	b.Focus("#filter")
	b.Until(users+".length", "10")

	// The focus also stays with a row that a refresh moves.
	dave := peers.GoAMQP.MustConnect(t, g.Dial("dave", "x"))
	sortBy(b, "#clients", "Links")
	b.Until(users+"[0]", "dave")
	b.Focus("[data-id='13'] .toggle")
	listenToMany(t, peers.GoAMQP.MustConnect(t, g.Dial("erin", "x")), 1)
	b.Until(cellsOf("#clients", "User", "Links")+".slice(0, 2)", "erin 1,dave 0")
	listenToMany(t, dave, 2)
	b.Until(cellsOf("#clients", "User", "Links")+".slice(0, 2)", "dave 2,erin 1")
	b.Expect(focused, "Links of connection 13: 2")
}

func TestAdminPageSignInAndTrouble(t *testing.T) {
	t.Parallel()
	b := peers.StartBrowser(t)
	redis, broker := peers.StartRedis(t), wire.StartBroker(t)
	policy := peers.WriteFile(t, "policy.yaml", "rules:\n  - send: [orders]\n")
	cert, key := peers.CertFiles(t, devca.New("CA").Issue(devca.Request{Hosts: []string{"old.example"}, NotAfter: time.Now().Add(73 * time.Hour)}))
	settings := peers.Settings{
		"ADMIN": peers.FreeAddress(t), "ADMIN_TOKEN": adminToken, "TLS_CERT": cert, "TLS_KEY": key,
		"UPSTREAM": broker.URL, "UPSTREAM_HEALTH_INTERVAL": "100ms", "REDIS_URL": redis.URL, "POLICY_FILE": policy,
	}
	g := startAdminGateway(t, settings)

	if status := b.Open("http://" + g.Admin + "/"); status != "401" {
		t.Errorf("the page came with %s, want 401", status)
	}
	b.See("#state", "Locked")
	b.Fill("#token", "not-the-token")
	b.Press("Enter")
	b.See("#sign-in", "does not accept that token")
	b.Fill("#token", adminToken)
	b.Press("Enter")
	b.See("#certificates .warn", "3 days left")
	b.See("#certificates", "old.example")
	b.Open("http://" + g.Admin + "/")
	b.See("#upstreams .good", "up")

	redis.Kill()
	broker.Down.Store(true)
	if err := os.WriteFile(policy, []byte("rules:\n  - <u>sned</u>: [orders]\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	b.See(".alert", "Redis is down")
	b.See(".alert", "<u>sned</u>")
	b.See(".alert", "every upstream is down")
	b.See("#upstreams .bad", "down")

	g.Kill()
	b.See("#state", "Unreachable")
	broker.Down.Store(false)
	delete(settings, "POLICY_FILE")
	startAdminGateway(t, settings)
	b.See("#state.good", "Ready")
	b.See("#modes", "No policy")
	b.See("#nodes", "Busiest addresses")
	b.Expect(`document.querySelector("#nodes .rows").dataset.empty`, "Addresses are known only under a policy or in audit mode.")

	if requests := strings.Join(b.Requests(), " "); strings.Contains(requests+g.Output(), adminToken) {
		t.Errorf("the token is in the log, or in one of %s", requests)
	}
}
