//go:build unix

package test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/memqueue"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

const (
	acmeHost, otherACMEHost = "amqp.example.test", "other.example.test"

	acmeIssued      = "ACME certificate issued"
	acmeLoaded      = "ACME certificate loaded"
	acmeCannotGet   = "cannot get an ACME certificate"
	acmeCannotRenew = "cannot renew an ACME certificate; the old one stays in use"
)

// shownFor returns the certificate that a client gets for a server name, without judging it.
func shownFor(t *testing.T, g *peers.Gateway, serverName string) *x509.Certificate {
	t.Helper()
	c := dialByName(t, g, serverName)
	defer c.Close()
	return c.Conn.(*tls.Conn).ConnectionState().PeerCertificates[0]
}

// enterTrusting logs in as a client that trusts only the ACME CA.
func enterTrusting(t *testing.T, g *peers.Gateway, ca *peers.Pebble, host string) *wire.Conn {
	t.Helper()
	return wire.Dial(t, g.Address).StartTLS(&tls.Config{RootCAs: ca.Roots, ServerName: host}).Enter("alice")
}

func expectNoHandshake(t *testing.T, g *peers.Gateway, config *tls.Config, words string) {
	t.Helper()
	c := wire.Dial(t, g.Address)
	if err := tls.Client(c.Conn, config).Handshake(); err == nil {
		t.Fatalf("the handshake for %q succeeded", config.ServerName)
	}
	if reason := g.WaitLog(t, "refused", "address", c.LocalAddr().String(), "kind", "tls")["reason"]; !strings.Contains(reason, words) {
		t.Errorf("the reason is %q, want %q in it", reason, words)
	}
}

func expectOrders(t *testing.T, ca *peers.Pebble, want int) {
	t.Helper()
	ca.WaitUntil(t, "the orders", func() bool { return ca.Orders() >= want })
	if orders, accounts := ca.Orders(), ca.Accounts(); orders != want || accounts != 1 {
		t.Errorf("the CA has %d orders and %d accounts, want %d and 1", orders, accounts, want)
	}
}

func startMemoryBroker(t *testing.T) string {
	broker := &memqueue.Broker{Accounts: map[string]string{"alice": peers.Password("alice")}}
	return "amqp://" + peers.Serve(t, broker.ServeConn)
}

func TestACMEIssuesByEachChallenge(t *testing.T) {
	t.Parallel()
	for name, ports := range map[string]func(*peers.Pebble) peers.Settings{
		"HTTP-01": func(*peers.Pebble) peers.Settings { return nil },
		"TLS-ALPN-01": func(ca *peers.Pebble) peers.Settings {
			return peers.Settings{"ACME_HTTP_LISTEN": "off", "ACME_TLS_LISTEN": ca.TLSAddress}
		},
		"TLS-ALPN-01 on the WebSocket's port": func(ca *peers.Pebble) peers.Settings {
			return peers.Settings{"ACME_HTTP_LISTEN": "off", "ACME_TLS_LISTEN": ca.TLSAddress, "LISTEN": "amqps://127.0.0.1:0,wss://" + ca.TLSAddress}
		},
		"whichever of the two gets through": func(ca *peers.Pebble) peers.Settings {
			return peers.Settings{"ACME_HTTP_LISTEN": peers.FreeAddress(t), "ACME_TLS_LISTEN": ca.TLSAddress}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ca := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost)
			g := startAdminGateway(t, ca.Settings(t, acmeHost).With(ports(ca)).With(peers.Settings{"UPSTREAM": startMemoryBroker(t)}))
			g.WaitLog(t, acmeIssued, "host", acmeHost)
			dial := peers.Dial{URL: g.URL, CAFile: ca.RootFile, ServerName: acmeHost, User: "alice", Password: peers.Password("alice")}
			peers.GoAMQP.MustConnect(t, dial).RoundTrip("orders", "hello")
			if leaf := shownFor(t, g, acmeHost); leaf.PublicKeyAlgorithm != x509.ECDSA || !slices.Equal(leaf.DNSNames, []string{acmeHost}) {
				t.Errorf("the certificate has a key of type %v, for %q", leaf.PublicKeyAlgorithm, leaf.DNSNames)
			}
			if dial.URL = g.URLs[len(g.URLs)-1]; dial.URL != g.URL {
				peers.Rhea.MustConnect(t, dial).RoundTrip("orders", "over a WebSocket")
			}
			if refused := g.Logs("refused"); len(refused) > 0 {
				t.Errorf("a challenge counted as a refused client: %v", refused)
			}
		})
	}
}

func TestACMEStateIsPrivateAndOutlastsARestart(t *testing.T) {
	t.Parallel()
	ca := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost, otherACMEHost)
	settings := ca.Settings(t, acmeHost).With(peers.Settings{"ACME_EMAIL": "Ops@example.test"})
	g := startAdminGateway(t, settings)
	g.WaitLog(t, acmeIssued)
	first := shownFor(t, g, acmeHost)
	g.Stop()
	err := filepath.WalkDir(settings["ACME_STORAGE"], func(path string, _ fs.DirEntry, err error) error {
		if info, _ := os.Stat(path); err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has the mode %v", path, info.Mode())
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}

	dials := ca.Front.Dials.Load()
	g = startAdminGateway(t, settings)
	if !shownFor(t, g, acmeHost).Equal(first) {
		t.Error("the restart changed the certificate")
	}
	g.Stop()
	if ca.Front.Dials.Load() != dials {
		t.Error("a gateway with a fresh certificate contacted the CA")
	}

	startAdminGateway(t, settings.With(peers.Settings{"ACME_HOSTS": acmeHost + "," + otherACMEHost})).WaitLog(t, acmeIssued, "host", otherACMEHost)
	expectOrders(t, ca, 2)
}

func TestACMEStartsWhileTheCAIsDown(t *testing.T) {
	t.Parallel()
	ca := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost)
	ca.Front.HangsUp.Store(true)
	g := startAdminGateway(t, ca.Settings(t, acmeHost))
	if entry := g.WaitLog(t, acmeCannotGet, "level", "error"); !strings.Contains(entry["reason"], "the CA cannot be reached") {
		t.Errorf("the log says %v", entry)
	}
	expectAdmin(t, g.Admin, "GET /readyz", 200, "") // or a balancer would keep the challenge away
	expectNoHandshake(t, g, &tls.Config{ServerName: acmeHost}, "has not issued a certificate for "+acmeHost)
	expectNoHandshake(t, g, &tls.Config{InsecureSkipVerify: true}, "has not issued any certificate")
	label := `{host="` + acmeHost + `"} `
	waitForSeries(t, g.Admin, "amqp_gw_acme_certificate_valid"+label+"0", "amqp_gw_acme_last_attempt_ok"+label+"0")

	ca.Front.HangsUp.Store(false)
	g.WaitLog(t, acmeIssued)
	enterTrusting(t, g, ca, acmeHost).ExpectAlive()
	waitForSeries(t, g.Admin, "amqp_gw_acme_certificate_valid"+label+"1", "amqp_gw_acme_last_attempt_ok"+label+"1",
		`amqp_gw_acme_attempts_total{host="`+acmeHost+`",result="issued"} 1`, "amqp_gw_acme_renewal_timestamp_seconds"+label)
}

func TestACMEDoesNotHoldUpAStopWhileTheCAIsSilent(t *testing.T) {
	t.Parallel()
	ca := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost)
	ca.Front.Silent.Store(true)
	settings := ca.Settings(t, acmeHost)
	g := startAdminGateway(t, settings)
	peers.Wait(t, "the gateway to dial", func() bool { return ca.Front.Dials.Load() > 0 })
	if code := g.Stop(); code != 0 || len(g.Logs(acmeCannotGet)) > 0 {
		t.Errorf("the gateway exited with %d, and logged %v", code, g.Logs(acmeCannotGet))
	}
}

func TestACMEOrdersOnlyTheConfiguredNames(t *testing.T) {
	t.Parallel()
	const stranger = "stranger.example.test"
	ca := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost, otherACMEHost, stranger)
	g := startAdminGateway(t, ca.Settings(t, "AMQP.example.test.", otherACMEHost, acmeHost).With(peers.Settings{
		"LISTEN": "amqp://127.0.0.1:0", "ACME_TLS_LISTEN": ca.TLSAddress,
	}))
	g.WaitLog(t, acmeIssued, "host", acmeHost)
	g.WaitLog(t, acmeIssued, "host", otherACMEHost)
	for serverName, want := range map[string]string{"": acmeHost, stranger: acmeHost, "OTHER.example.test": otherACMEHost} {
		if got := shownFor(t, g, serverName).DNSNames[0]; got != want {
			t.Errorf("the name %q gets the certificate of %s, want %s", serverName, got, want)
		}
	}
	nested := wire.Dial(t, g.Address).Send(wire.TLS).Expect(wire.TLS)
	nested.StartTLS(&tls.Config{RootCAs: ca.Roots, ServerName: otherACMEHost}).Enter("alice").ExpectAlive()

	for _, host := range []string{acmeHost, stranger} {
		expectAdmin(t, ca.HTTPAddress, "GET /.well-known/acme-challenge/token", 404, "only the ACME challenges", "Host: "+host)
		expectNoHandshake(t, g, &tls.Config{ServerName: host, InsecureSkipVerify: true, NextProtos: []string{"acme-tls/1"}}, "none is open")
	}
	if tls.Client(wire.Dial(t, ca.TLSAddress).Conn, &tls.Config{ServerName: acmeHost, InsecureSkipVerify: true}).Handshake() == nil {
		t.Error("the challenge port served an ordinary client")
	}
	expectOrders(t, ca, 2)
}

func TestACMEBesideFilesRoutesAndClientCertificates(t *testing.T) {
	t.Parallel()
	ca, private, clients := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost, otherACMEHost), devca.New("private"), devca.New("clients")
	ca.Front.HangsUp.Store(true)
	old := private.Server("old.test", otherACMEHost)
	certFile, keyFile := peers.CertFiles(t, old)
	g := peers.StartGateway(t, ca.Settings(t, otherACMEHost, acmeHost).With(peers.Settings{
		"ACME_HTTP_LISTEN": "off", "ACME_TLS_LISTEN": ca.TLSAddress, "LISTEN": "amqps://" + ca.TLSAddress, "ADMIN": "127.0.0.1:0",
		"CONFIG": peers.WriteFile(t, "gw.yaml", fmt.Sprintf(`
routes:
  - {name: locked, hostnames: [%[2]s, "*"], upstream: %[1]q, tls_client_ca: %[3]q, tls_require_client_cert: true}
  - {name: moving, hostnames: [old.test, %[4]s], upstream: %[1]q, tls_cert: %[5]q, tls_key: %[6]q}
`, wire.StartBroker(t).URL, acmeHost, peers.CAFile(t, clients), otherACMEHost, certFile, keyFile)),
	}))
	if !shownFor(t, g, otherACMEHost).Equal(old.Leaf) {
		t.Error("the file does not stand in before the first ACME certificate")
	}
	ca.Front.HangsUp.Store(false)
	g.WaitLog(t, acmeIssued, "host", acmeHost)
	g.WaitLog(t, acmeIssued, "host", otherACMEHost)

	enterTrusting(t, g, ca, otherACMEHost).ExpectAlive()
	if !shownFor(t, g, "old.test").Equal(old.Leaf) || shownFor(t, g, "").DNSNames[0] != acmeHost {
		t.Error("a name outside ACME_HOSTS did not get its route's own certificate")
	}
	withCertificate := &tls.Config{RootCAs: ca.Roots, ServerName: acmeHost, Certificates: []tls.Certificate{clients.Client("alice").TLS()}}
	expectRoute(t, g, wire.Dial(t, g.Address).StartTLS(withCertificate).Try(aliceInit, saslframe.OK), "", "locked")
	dialByName(t, g, acmeHost).Try(aliceInit, saslframe.Auth).ExpectRefusal(g, "tls", "TLS_REQUIRE_CLIENT_CERT")
	waitForSeries(t, g.Admin, fmt.Sprintf(`amqp_gw_certificate_expiry_timestamp_seconds{route="locked",serial="%x",`, shownFor(t, g, acmeHost).SerialNumber))
	if warnings := g.Logs("check the settings"); len(warnings) > 0 {
		t.Errorf("there are warnings: %v", warnings)
	}
}

// A challenge's handshake follows no route's rules, so nothing may come after it.
func TestAnACMEChallengeLeadsNowhere(t *testing.T) {
	t.Parallel()
	ca, address := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost), peers.FreeAddress(t)
	// The CA's own request gets no answer, which keeps the challenge open.
	stalled := peers.StartFront(t, ca.TLSAddress, peers.Serve(t, func(ctx context.Context, _ net.Conn) { <-ctx.Done() }))
	g := startAdminGateway(t, ca.Settings(t, acmeHost).With(peers.Settings{"ACME_HTTP_LISTEN": "off", "ACME_TLS_LISTEN": address, "LISTEN": "amqps://" + address}))
	peers.Wait(t, "the challenge", func() bool { return stalled.Dials.Load() > 0 })
	c := wire.Dial(t, g.Address).StartTLS(&tls.Config{ServerName: acmeHost, InsecureSkipVerify: true, NextProtos: []string{"acme-tls/1"}})
	_, _ = c.Write(wire.SASL) // The gateway may have closed already.
	if answer, _ := io.ReadAll(io.LimitReader(c, 1)); len(answer) > 0 {
		t.Error("the gateway speaks AMQP after a challenge")
	}
}

// The CA is held back until both replicas run, and its challenge goes to the one that did not order.
func TestACMEReplicasShareOneOrderAndAnswerForEachOther(t *testing.T) {
	t.Parallel()
	for _, port := range []string{"ACME_HTTP_LISTEN", "ACME_TLS_LISTEN"} {
		t.Run(port, func(t *testing.T) {
			t.Parallel()
			ca := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost)
			shared, secondPort := ca.Settings(t, acmeHost).With(peers.Settings{"ACME_HTTP_LISTEN": "off"}), peers.FreeAddress(t)
			asked := map[string]string{"ACME_HTTP_LISTEN": ca.HTTPAddress, "ACME_TLS_LISTEN": ca.TLSAddress}[port]
			peers.StartFront(t, asked, secondPort)
			gate := gateBefore(t, ca)
			shared["ACME_DIRECTORY"] = gate.directory
			first := startAdminGateway(t, shared.With(peers.Settings{port: peers.FreeAddress(t)}))
			first.WaitLog(t, "ordering an ACME certificate")
			second := startAdminGateway(t, shared.With(peers.Settings{port: secondPort}))
			gate.open()

			if issued, loaded := first.WaitLog(t, acmeIssued), second.WaitLog(t, acmeLoaded); issued["serial"] != loaded["serial"] {
				t.Errorf("one replica has %v, and the other %v", issued, loaded)
			}
			enterTrusting(t, second, ca, acmeHost).ExpectAlive()
			expectOrders(t, ca, 1)
		})
	}
}

// caGate makes connections to a CA wait until it is opened.
type caGate struct {
	directory string
	open      func()
}

func gateBefore(t *testing.T, ca *peers.Pebble) caGate {
	opened, open := context.WithCancel(t.Context())
	address := peers.Serve(t, func(_ context.Context, client net.Conn) {
		<-opened.Done()
		server, err := net.Dial("tcp", ca.Front.Address)
		if err != nil {
			return
		}
		go func() {
			defer server.Close()
			_, _ = io.Copy(server, client) // The gateway reports a broken connection.
		}()
		_, _ = io.Copy(client, server)
	})
	return caGate{"https://" + address + "/dir", open}
}

func TestACMEFollowsAReload(t *testing.T) {
	t.Parallel()
	ca, next := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost, otherACMEHost), peers.StartPebble(t, peers.PebbleConfig{}, otherACMEHost)
	yamlOf := func(settings peers.Settings, hosts string) (text string) {
		for name, value := range settings.With(peers.Settings{"ACME_HOSTS": hosts}) {
			if value != "" {
				text += fmt.Sprintf("%s: %q\n", strings.ToLower(name), value)
			}
		}
		return text
	}
	settings, file := ca.Settings(t), peers.WriteFile(t, "gw.yaml", "log_links: on\n")
	g := startAdminGateway(t, peers.Settings{"CONFIG": file})
	open := wire.DialTLS(t, g).Enter("alice")

	taken := settings.With(peers.Settings{"ACME_HTTP_LISTEN": ca.Front.Address})
	if entry := rewriteAndReload(t, g, reloadFailed, file, yamlOf(taken, acmeHost)); !strings.Contains(entry["reason"], "acme_http_listen") {
		t.Errorf("a port that is taken is reported as %v", entry)
	}
	rewriteAndReload(t, g, "reloaded", file, yamlOf(settings, acmeHost))
	g.WaitLog(t, acmeIssued, "host", acmeHost)
	rewriteAndReload(t, g, "reloaded", file, yamlOf(settings, acmeHost+","+otherACMEHost))
	g.WaitLog(t, acmeIssued, "host", otherACMEHost)
	afterChange(t, g, "reloaded", func() { g.Signal(t, syscall.SIGHUP) })
	rewriteAndReload(t, g, reloadFailed, file, yamlOf(settings, "*.example.test"))
	byACME := enterTrusting(t, g, ca, acmeHost)

	rewriteAndReload(t, g, "reloaded", file, yamlOf(settings, otherACMEHost))
	if _, metrics := askAdmin(t, g.Admin, "GET /metrics"); shownFor(t, g, acmeHost).VerifyHostname(acmeHost) == nil || strings.Contains(metrics, acmeHost) {
		t.Error("a name that was removed is still served or counted")
	}
	expectOrders(t, ca, 2)

	// The certificate of one CA serves until that of the next is there.
	next.Front.HangsUp.Store(true)
	peers.StartFront(t, next.HTTPAddress, ca.HTTPAddress)
	rewriteAndReload(t, g, "reloaded", file, yamlOf(next.Settings(t).With(peers.Settings{"ACME_STORAGE": settings["ACME_STORAGE"]}), otherACMEHost))
	g.WaitLine(t, "acme_http_listen: the change takes effect at the next start")
	g.WaitLog(t, acmeCannotRenew)
	enterTrusting(t, g, ca, otherACMEHost)
	afterChange(t, g, acmeIssued, func() { next.Front.HangsUp.Store(false) })
	enterTrusting(t, g, next, otherACMEHost)

	rewriteAndReload(t, g, "reloaded", file, "log_links: on\n")
	if conn, err := net.Dial("tcp", ca.HTTPAddress); err == nil {
		conn.Close()
		t.Error("the challenge port is open without ACME")
	}
	open.ExpectAlive()
	byACME.ExpectAlive()
}

func TestACMEWithExternalAccountBindingLogsNoSecret(t *testing.T) {
	t.Parallel()
	key := []byte("\xfb\xff\xfe an HMAC key that is long enough")
	ca := peers.StartPebble(t, peers.PebbleConfig{EABKeys: map[string]string{"kid-1": base64.RawURLEncoding.EncodeToString(key)}}, acmeHost)
	written := base64.StdEncoding.EncodeToString(key)
	settings := ca.Settings(t, acmeHost).With(peers.Settings{"LOG_LEVEL": "debug", "ACME_EAB_KEY_ID": "kid-1", "ACME_EAB_KEY_FILE": peers.WriteFile(t, "eab", written+"\n")})
	g := startAdminGateway(t, settings)
	g.WaitLog(t, acmeIssued)
	g.WaitLog(t, "ACME detail", "level", "debug")
	_, status := askAdmin(t, g.Admin, "GET /api/status")
	shown := g.Output() + status + fmt.Sprint(peers.Run(t, settings.With(peers.Settings{"UPSTREAM": "amqp://b"}), "", "check", "--json"))
	for _, secret := range []string{written[4:40], string(key[4:]), "PRIVATE KEY", `"D":`} {
		if strings.Contains(shown, secret) {
			t.Errorf("the output holds %q", secret)
		}
	}
	for line := range strings.Lines(g.Output()) {
		if !strings.HasPrefix(line, `{"level":`) {
			t.Errorf("a line is not in the log's format: %s", line)
		}
	}
}

func TestACMEFailuresNameTheirFix(t *testing.T) {
	t.Parallel()
	const unknown, blocked = "unknown.example.test", "blocked.example.test"
	key := base64.RawURLEncoding.EncodeToString(make([]byte, 32))
	ca := peers.StartPebble(t, peers.PebbleConfig{Blocked: []string{blocked}, EABKeys: map[string]string{"kid-1": key}}, acmeHost)
	type settings = peers.Settings
	for name, c := range map[string]struct {
		settings     settings
		words, retry string
	}{
		"a closed port":  {nil, "port 80 there reaches 127.0.0.1:", "2m0s"},
		"no DNS record":  {settings{"ACME_HOSTS": unknown}, "DNS records lead to this gateway", "2m0s"},
		"a refused name": {settings{"ACME_HOSTS": blocked}, "does not issue for this name", "2m0s"},
		"no binding":     {settings{"ACME_EAB_KEY_ID": "", "ACME_EAB_KEY": ""}, "set ACME_EAB_KEY_ID and ACME_EAB_KEY", "2m0s"},
		"a wrong key":    {settings{"ACME_EAB_KEY": "B" + key[1:]}, "ACME_EAB_KEY_ID and ACME_EAB_KEY", "2m0s"},
		"another root":   {settings{"ACME_CA": ca.RootFile}, "private CA's root in ACME_CA", "1s"},
		"no directory":   {settings{"ACME_DIRECTORY": ca.Directory + "x"}, "ACME_DIRECTORY", "1s"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			base := settings{"ACME_HTTP_LISTEN": peers.FreeAddress(t), "ACME_EAB_KEY_ID": "kid-1", "ACME_EAB_KEY": key}
			entry := startAdminGateway(t, ca.Settings(t, acmeHost).With(base).With(c.settings)).WaitLog(t, acmeCannotGet)
			if t.Log(entry["reason"]); !strings.Contains(entry["reason"], c.words) || entry["retry_in"] != c.retry {
				t.Errorf("the log says %v, want %q and a pause of %s", entry, c.words, c.retry)
			}
		})
	}
}
