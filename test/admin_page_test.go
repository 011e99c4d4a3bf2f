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

func TestAdminPage(t *testing.T) {
	t.Parallel()
	const markup = `<img src=x onerror="document.title='run'"><b>eve</b>`
	b := peers.StartBrowser(t)
	policy := peers.WriteFile(t, "policy.yaml", "rules:\n  - users: ['user-*', '*eve*']\n    send: [orders]\n")
	g := startAdminGateway(t, peers.Settings{"POLICY_FILE": policy})
	home := "http://" + g.Admin + "/"

	b.Open(home)
	b.See("#state", "Ready")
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
	b.See("#refusals", "Not allowed to connect · <i>mallory</i> from 127.0.0.1")
	b.See("#refusals", "2 times")
	b.Expect(`document.querySelectorAll("img, i, td b").length + " " + document.title`, "0 amqp-gw")
	b.See("#totals", "25 admitted")
	b.Expect(`document.querySelector("#decisions polyline").getBBox().y < 100`, "true")

	b.See("#range", "1–10 of 25")
	b.Click("#older")
	b.See("#range", "11–20 of 25")
	b.Click("#older")
	b.See("#range", "21–25 of 25")
	b.See("#connections tr:last-child", "user-00")
	b.Click("#newer")
	b.See("#range", "11–20 of 25")
	b.Fill("#filter", "nobody")
	b.See("#range", "No connection matches")
	b.Fill("#filter", "USER-2 plain")
	b.See("#range", "1–4 of 4")

	// By keyboard alone; the focus outlasts a refresh, and Enter on its own cancels.
	b.Press("Tab")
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

	b.Fill("#filter", "<b>eve")
	b.See("#range", "1–1 of 1")
	for _, width := range []int{320, 970} {
		b.Resize(width)
		b.Expect(`document.documentElement.scrollWidth <= innerWidth`, "true")
	}
	b.Click("#connections button")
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

	if requests := strings.Join(b.Requests(), " "); strings.Contains(requests+g.Output(), adminToken) {
		t.Errorf("the token is in the log, or in one of %s", requests)
	}
}
