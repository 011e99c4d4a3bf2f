package test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

const adminToken = "the-operators-own-token"

// startAdminGateway has by default an admin port on loopback, and a broker that lets everybody in.
func startAdminGateway(t *testing.T, settings peers.Settings) *peers.Gateway {
	t.Helper()
	defaults := peers.Settings{"ADMIN": "127.0.0.1:0", "UPSTREAM": wire.StartBroker(t).URL, "DRAIN_GRACE": "0s"}
	return peers.StartGateway(t, defaults.With(settings))
}

// askAdmin takes a request like "GET /metrics" and headers like "Host: example".
func askAdmin(t *testing.T, address, line string, headers ...string) (status int, body string) {
	t.Helper()
	method, path, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(t.Context(), method, "http://"+address+path, nil)
	if err != nil {
		t.Fatal(err)
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	request.Host, request.Close = cmp.Or(request.Header.Get("Host"), address), true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(content)
}

func expectAdmin(t *testing.T, address, line string, wantStatus int, words string, headers ...string) {
	t.Helper()
	if status, body := askAdmin(t, address, line, headers...); status != wantStatus || !strings.Contains(body, words) {
		t.Errorf("%s %.100q: got %d %.300q, want %d and %q", line, headers, status, body, wantStatus, words)
	}
}

func waitForSeries(t *testing.T, address string, lines ...string) {
	t.Helper()
	for _, line := range lines {
		peers.Wait(t, line, func() bool {
			_, body := askAdmin(t, address, "GET /metrics")
			return strings.Contains(body, "\n"+line)
		})
	}
}

func TestAdminMetrics(t *testing.T) {
	t.Parallel()
	g := startAdminGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t, "alice").URL})
	expectAdmin(t, g.Admin, "GET /healthz", 200, "ok")
	expectAdmin(t, g.Admin, "GET /readyz", 200, "ok")
	series := func() (names []string) {
		_, body := askAdmin(t, g.Admin, "GET /metrics")
		for line := range strings.Lines(body) {
			if strings.HasPrefix(line, "amqp_gw_") {
				names = append(names, line[:strings.LastIndex(line, " ")])
			}
		}
		return names
	}
	atStart := series()

	wire.DialTLS(t, g).Enter("alice")
	wire.DialTLS(t, g).Try(wire.Plain("mallory", "guess", "chosen.example"), saslframe.Auth)
	wire.DialTLS(t, g).Send([]byte("GET / HTTP/1.1\r\n\r\n"))
	waitForSeries(t, g.Admin,
		`amqp_gw_connections{route="default"} 1`,
		`amqp_gw_handshakes_total{outcome="admitted",route="default"} 1`,
		`amqp_gw_handshakes_total{outcome="credentials",route="default"} 1`,
		`amqp_gw_handshake_seconds_count{route="default"} 1`,
		`amqp_gw_denials_total{kind="send",route="default"} 0`,
		`amqp_gw_reloads_total{result="failed"} 0`,
		`amqp_gw_certificate_expiry_timestamp_seconds{route="default",`,
		`amqp_gw_build_info{goversion="go1.`,
		`go_goroutines `)
	g.WaitLog(t, "refused", "kind", "protocol")
	if later := series(); !slices.Equal(later, atStart) {
		t.Errorf("clients changed the series from\n%s\nto\n%s", atStart, later)
	}
}

func TestAdminPortOutlastsTheDrain(t *testing.T) {
	t.Parallel()
	g := startAdminGateway(t, peers.Settings{"DRAIN_GRACE": "10m"})
	client := wire.DialTLS(t, g).Enter("alice")
	g.Signal(t, syscall.SIGTERM)
	g.WaitLog(t, "draining")
	expectAdmin(t, g.Admin, "GET /readyz", 503, "shutting down")
	expectAdmin(t, g.Admin, "GET /healthz", 200, "ok")
	expectAdmin(t, g.Admin, "GET /api/connections", 200, `"user":"alice"`)
	client.Close()
	if code := g.WaitExit(t); code != 0 {
		t.Errorf("exit code %d", code)
	}
}

func TestAdminAddress(t *testing.T) {
	t.Parallel()
	if g := startAdminGateway(t, peers.Settings{"ADMIN": "off"}); g.Admin != "" {
		t.Errorf("with ADMIN=off it listens on %s", g.Admin)
	}
	taken := startAdminGateway(t, nil).Admin
	result := peers.Run(t, peers.Settings{
		"ADMIN": taken, "LISTEN": "amqp://127.0.0.1:0", "ALLOW_PLAINTEXT": "true", "UPSTREAM": wire.StartBroker(t).URL,
	}, "", "serve")
	if result.ExitCode != 1 || !strings.Contains(result.Stderr, "AMQP_GW_ADMIN: listen tcp "+taken) {
		t.Errorf("on a port that is taken: %+v", result)
	}
	if runtime.GOOS != "windows" {
		shared := peers.Settings{"ADMIN": peers.FreeAddress(t), "REUSE_PORT": "true"}
		old := startAdminGateway(t, shared)
		startAdminGateway(t, shared)
		old.Stop()
		expectAdmin(t, shared["ADMIN"], "GET /readyz", 200, "ok")
	}
}

func TestAdminPortIsBounded(t *testing.T) {
	t.Parallel()
	g := startAdminGateway(t, nil)
	expectAdmin(t, g.Admin, "GET /healthz", 431, "", "Cookie: "+strings.Repeat("x", 48<<10))
	expectAdmin(t, g.Admin, "GET /api/connections?limit=1001", 400, "from 1 to 1000")
	expectAdmin(t, g.Admin, "GET /api/connections?before=-1", 400, "before")
	expectAdmin(t, g.Admin, "GET /api/connections?filter="+strings.Repeat("x", 513), 400, "512 bytes")

	// A connection between requests has minutes, so only the cap can end this one.
	oldest := wire.Dial(t, g.Admin).Send([]byte("GET /healthz HTTP/1.1\r\nHost: probe\r\n\r\n")).Expect([]byte("HTTP/1.1 200"))
	for range 200 {
		wire.Dial(t, g.Admin)
	}
	expectAdmin(t, g.Admin, "GET /healthz", 200, "ok")
	if _, err := io.ReadAll(oldest); err != nil {
		t.Error(err)
	}
}

func TestAdminAccess(t *testing.T) {
	t.Parallel()
	guarded := []string{
		"GET /", "GET /api/status", "GET /api/connections", "GET /api/connections/1",
		"DELETE /api/connections/1", "DELETE /api/connections?user=alice", "POST /api/policy/preview",
	}
	expectRefused := func(address string, status int, words string, headers ...string) {
		t.Helper()
		for _, line := range guarded {
			expectAdmin(t, address, line, status, words, headers...)
		}
		for _, line := range []string{"GET /healthz", "GET /readyz", "GET /metrics", "GET /page/main.js"} {
			expectAdmin(t, address, line, 200, "", headers...)
		}
	}
	g := startAdminGateway(t, nil)
	client := wire.DialTLS(t, g).Enter("alice")
	expectRefused(g.Admin, 403, "AMQP_GW_ADMIN_HOSTS", "Host: rebound.example")
	expectRefused(g.Admin, 403, "other sites", "Sec-Fetch-Site: cross-site")
	expectRefused(g.Admin, 403, "AMQP_GW_ADMIN_TOKEN", "X-Forwarded-For: 192.0.2.1")
	expectAdmin(t, g.Admin, "GET /api/connections/1", 200, `"user":"alice"`)
	expectAdmin(t, g.Admin, "GET /page/index.html", 404, "")
	expectAdmin(t, g.Admin, "OPTIONS /api/connections/1", 405, "")
	client.ExpectAlive()

	_, port, _ := net.SplitHostPort(startAdminGateway(t, peers.Settings{"ADMIN": ":0"}).Admin)
	expectRefused("127.0.0.1:"+port, 403, "AMQP_GW_ADMIN_TOKEN")

	tokenFile := peers.WriteFile(t, "token", adminToken+" \r\n \r\n")
	g = startAdminGateway(t, peers.Settings{"ADMIN_TOKEN_FILE": tokenFile, "ADMIN_HOSTS": "gw.example"})
	const bearer = "Authorization: Bearer " + adminToken
	expectRefused(g.Admin, 401, "AMQP_GW_ADMIN_TOKEN")
	expectAdmin(t, g.Admin, "GET /api/status", 200, `"upstreams"`, bearer, "Host: gw.example")

	for _, step := range []struct {
		token, log string
		oldToken   int
	}{{"", "reload failed; the previous settings stay in force", 200}, {adminToken + "-2", "reloaded", 401}} {
		if err := os.WriteFile(tokenFile, []byte(step.token), 0o600); err != nil {
			t.Fatal(err)
		}
		g.WaitLog(t, step.log)
		expectAdmin(t, g.Admin, "GET /api/status", 401, "")
		expectAdmin(t, g.Admin, "GET /api/status", step.oldToken, "", bearer)
	}
	expectAdmin(t, g.Admin, "GET /api/status", 200, "", bearer+"-2")
}

func TestConnectionsCommand(t *testing.T) {
	t.Parallel()
	g := startAdminGateway(t, peers.Settings{
		"ADMIN_TOKEN": adminToken, "LISTEN": "amqp://127.0.0.1:0", "ALLOW_PLAINTEXT": "true",
		"POLICY_FILE": peers.WriteFile(t, "policy.yaml", "rules:\n  - send: [orders]\n"), // a spliced connection could not be told why
	})
	settings := peers.Settings{"ADMIN": g.Admin, "ADMIN_TOKEN": adminToken}
	run := func(code int, words string, args ...string) string {
		t.Helper()
		result := peers.Run(t, settings, "", append([]string{"connections"}, args...)...)
		if all := result.Stdout + result.Stderr; result.ExitCode != code || !strings.Contains(all, words) || strings.ContainsAny(all, "\x1b\u009b\u202e") {
			t.Fatalf("%v: got %d %.500q, want %d and %q", args, result.ExitCode, all, code, words)
		}
		return result.Stdout
	}
	list := func(args ...string) []gateway.Connection {
		t.Helper()
		var page gateway.ConnectionPage
		if err := json.Unmarshal([]byte(run(0, "", append([]string{"list", "--json"}, args...)...)), &page); err != nil {
			t.Fatal(err)
		}
		return page.Connections
	}
	run(0, `{"connections":[],"matching":0}`, "list", "--json")

	const vhost, crowd = "\x1b[2j\u009b\u202e\tx", 1010 // more than a page of the API
	odd := wire.Dial(t, g.Address).Try(wire.Plain("odd", "x", ""), saslframe.OK).Send(wire.AMQP, wire.Open(vhost))
	odd.ExpectOpen()
	odd.ExpectAlive()
	for i := range crowd {
		wire.Dial(t, g.Address).Enter(fmt.Sprint("user-", i))
	}
	run(0, "newest 100 of 1011", "list")
	run(0, `\x1b[2j\u009b\u202e\tx`, "list", "ODD")
	all := list("--limit", "0", "user-")
	for i, c := range all {
		if c.User != fmt.Sprint("user-", crowd-1-i) {
			t.Fatalf("entry %d is %s", i, c.User)
		}
	}
	found := list("odd", "127.0.0.1")
	if len(all) != crowd || len(list("--limit", "1005")) != 1005 || len(found) != 1 || found[0].Vhost != vhost || found[0].BytesIn == 0 {
		t.Fatalf("listed %d users, and %+v", len(all), found)
	}

	id := strconv.FormatUint(found[0].ID, 10)
	run(1, `no open connection has the ID "99999"`, "close", "99999", id)
	odd.ExpectClose(amqp.ConnectionForced, "an operator closed")
	g.WaitLog(t, "closed by an operator", "id", id)

	run(2, "id", "close", "alice")
	run(2, "--admin", "list", "--admin", "ftp://"+g.Admin)
	run(1, "cannot reach the admin port", "list", "--admin", peers.FreeAddress(t))
	settings = peers.Settings{"ADMIN": "off"}
	run(1, "AMQP_GW_ADMIN is off", "list")
	run(1, "AMQP_GW_ADMIN_TOKEN", "list", "--admin", "http://"+g.Admin+"/")
}

func TestRefusedMessagesThatComeTooFastToLogAreStillCounted(t *testing.T) {
	t.Parallel()
	const refused = 2000
	g := startAdminGateway(t, peers.Settings{"POLICY_FILE": peers.WriteFile(t, "policy.yaml", "rules: [{name: relay, allow: [anonymous-relay]}]")})
	conn := peers.GoAMQP.MustConnect(t, g.Dial("alice", peers.Password("alice")))
	for range refused {
		wantRejected(t, conn.Send("", peers.Message{To: "payroll"}), "amqp:unauthorized-access", "payroll")
	}
	waitForSeries(t, g.Admin, fmt.Sprintf(`amqp_gw_denials_total{kind="message",route="default"} %d`, refused))
}
