//go:build unix

package test

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// bundlePath spells out where a certificate is stored, since later releases must find it there.
func bundlePath(t *testing.T, settings peers.Settings, host string) string {
	ca := strings.ReplaceAll(peers.HostPort(t, settings["ACME_DIRECTORY"]), ":", "-") + "-dir"
	return filepath.Join(settings["ACME_STORAGE"], "certificates", ca, host, "bundle.pem")
}

func writeWithFolders(t *testing.T, path string, content []byte) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
}

// storeAged leaves a certificate of 90 days with so many left, as an earlier run would have.
func storeAged(t *testing.T, settings peers.Settings, ca *devca.CA, host string, daysLeft int) *devca.Certificate {
	t.Helper()
	end := time.Now().AddDate(0, 0, daysLeft).Add(time.Hour * 2)
	certificate := ca.Issue(devca.Request{Hosts: []string{host}, NotBefore: end.AddDate(0, 0, -90), NotAfter: end})
	writeWithFolders(t, bundlePath(t, settings, host), slices.Concat(certificate.KeyPEM(), certificate.CertPEM()))
	return certificate
}

func TestACMERenewsOnTimeAgainAndAgain(t *testing.T) {
	t.Parallel()
	ca := peers.StartPebble(t, peers.PebbleConfig{Lifetime: 9 * time.Second}, acmeHost)
	settings := ca.Settings(t, acmeHost)
	g := startAdminGateway(t, settings)
	g.WaitLog(t, acmeIssued)
	first, open := shownFor(t, g, acmeHost), dialByName(t, g, acmeHost).Enter("alice")
	g.WaitUntil(t, "two renewals", func() bool { return len(g.Logs(acmeIssued)) >= 3 })
	last := shownFor(t, g, acmeHost)
	if slices.Equal(last.RawSubjectPublicKeyInfo, first.RawSubjectPublicKeyInfo) || last.NotBefore.Sub(first.NotBefore) < 8*time.Second {
		t.Errorf("the third certificate is from %v and the first from %v, or they share a key", last.NotBefore, first.NotBefore)
	}
	peers.Wait(t, "the first to expire", func() bool { return time.Now().After(first.NotAfter) })
	open.ExpectAlive()
}

func TestAFailedACMERenewalKeepsTheCertificateAndALaterOneTheMessages(t *testing.T) {
	t.Parallel()
	ca, earlier := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost), devca.New("earlier")
	ca.Front.HangsUp.Store(true)
	settings := ca.Settings(t, acmeHost).With(peers.Settings{"UPSTREAM": startMemoryBroker(t)})
	old := storeAged(t, settings, earlier, acmeHost, 10)
	g := startAdminGateway(t, settings)
	g.WaitLog(t, acmeCannotRenew, "level", "warn", "host", acmeHost)
	g.WaitLine(t, "check the settings", "overdue for renewal")
	const expiry = `amqp_gw_certificate_expiry_timestamp_seconds{route="default",serial="%x",subject="` + acmeHost + `",use="server"} `
	waitForSeries(t, g.Admin, `amqp_gw_acme_last_attempt_ok{host="`+acmeHost+`"} 0`, `amqp_gw_acme_certificate_valid{host="`+acmeHost+`"} 1`,
		fmt.Sprintf(expiry, old.Leaf.SerialNumber))

	dial := peers.Dial{URL: g.URL, CAFile: peers.CAFile(t, earlier), ServerName: acmeHost, User: "alice", Password: peers.Password("alice")}
	conn, sent := peers.GoAMQP.MustConnect(t, dial), 0
	ca.Front.HangsUp.Store(false)
	g.WaitUntil(t, "the renewal", func() bool {
		renewed := len(g.Logs(acmeIssued)) > 0
		sent++
		conn.RoundTrip("orders", fmt.Sprint("message ", sent))
		return renewed
	})
	dial.CAFile = ca.RootFile
	peers.GoAMQP.MustConnect(t, dial).RoundTrip("others", "hello")
	waitForSeries(t, g.Admin, `amqp_gw_acme_last_attempt_ok{host="`+acmeHost+`"} 1`, fmt.Sprintf(expiry, shownFor(t, g, acmeHost).SerialNumber))
	if _, metrics := askAdmin(t, g.Admin, "GET /metrics"); strings.Contains(metrics, old.Leaf.SerialNumber.Text(16)) {
		t.Error("the old certificate's expiry is still reported")
	}
}

func TestAFileStandsInForAnExpiredACMECertificateAndForRSAClients(t *testing.T) {
	t.Parallel()
	ca, private := peers.StartPebble(t, peers.PebbleConfig{}), devca.New("private")
	ca.Front.HangsUp.Store(true)
	settings, file := ca.Settings(t, acmeHost, otherACMEHost), private.Issue(devca.Request{Hosts: []string{"*.example.test"}, Key: rsaKey(t, 2048)})
	settings["TLS_CERT"], settings["TLS_KEY"] = peers.CertFiles(t, file)
	storeAged(t, settings, private, acmeHost, -1)
	fresh := storeAged(t, settings, private, otherACMEHost, 80)
	g := startAdminGateway(t, settings)
	g.WaitLog(t, "cannot renew an ACME certificate, which has expired", "level", "error")
	waitForSeries(t, g.Admin, `amqp_gw_acme_certificate_valid{host="`+acmeHost+`"} 0`)
	if !shownFor(t, g, acmeHost).Equal(file.Leaf) || !shownFor(t, g, otherACMEHost).Equal(fresh.Leaf) {
		t.Error("the file must stand in for the expired certificate, and only for that")
	}
	wire.Dial(t, g.Address).StartTLS(&tls.Config{
		RootCAs: private.Pool(), ServerName: otherACMEHost, MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256},
	}).Enter("alice")
}

func TestACMEReplacesADamagedCertificate(t *testing.T) {
	t.Parallel()
	ca, wrong := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost, otherACMEHost), devca.New("CA").Server("wrong.test")
	settings := ca.Settings(t, acmeHost, otherACMEHost)
	writeWithFolders(t, bundlePath(t, settings, acmeHost), wrong.KeyPEM()[:90])
	writeWithFolders(t, bundlePath(t, settings, otherACMEHost), slices.Concat(wrong.KeyPEM(), wrong.CertPEM()))
	g := startAdminGateway(t, settings)
	for _, host := range []string{acmeHost, otherACMEHost} {
		g.WaitLog(t, "a stored ACME certificate is damaged; ordering a new one", "host", host)
		g.WaitLog(t, acmeIssued, "host", host)
		enterTrusting(t, g, ca, host)
	}
}

func TestACMEUsesACertificateThatItCannotStoreAndOrdersNoOther(t *testing.T) {
	t.Parallel()
	ca := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost)
	settings := ca.Settings(t, acmeHost)
	bundle := bundlePath(t, settings, acmeHost)
	// Nobody can write through a link that leads nowhere, not even root.
	folder := filepath.Dir(bundle)
	if err := errors.Join(os.MkdirAll(filepath.Dir(folder), 0o700), os.Symlink("nowhere", folder)); err != nil {
		t.Fatal(err)
	}
	g := startAdminGateway(t, settings)
	g.WaitUntil(t, "two failures", func() bool { return strings.Count(g.Output(), "the state folder cannot be used") >= 2 })
	enterTrusting(t, g, ca, acmeHost)
	if err := os.Remove(folder); err != nil {
		t.Fatal(err)
	}
	waitForSeries(t, g.Admin, `amqp_gw_acme_last_attempt_ok{host="`+acmeHost+`"} 1`)
	if _, err := os.Stat(bundle); err != nil {
		t.Error(err)
	}
	expectOrders(t, ca, 1)
}

func TestACMETakesOverTheLockOfAKilledGateway(t *testing.T) {
	t.Parallel()
	ca := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost)
	ca.Front.HangsUp.Store(true)
	settings := ca.Settings(t, acmeHost)
	// The survivor has held the lock before, which must not make it keep the other gateway's alive.
	survivor := startAdminGateway(t, settings)
	survivor.WaitUntil(t, "three failures", func() bool { return len(survivor.Logs(acmeCannotGet)) >= 3 })
	ca.Front.Silent.Store(true)
	ca.Front.HangsUp.Store(false)
	killed := startAdminGateway(t, settings.With(peers.Settings{"ACME_HTTP_LISTEN": peers.FreeAddress(t)}))
	killed.WaitLog(t, "ordering an ACME certificate")
	killed.Kill()
	ca.Front.Silent.Store(false)
	survivor.WaitLog(t, acmeIssued)
}

func TestACMENamesTheFolderOfADamagedAccount(t *testing.T) {
	t.Parallel()
	ca := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost, otherACMEHost)
	settings := ca.Settings(t, acmeHost)
	g := startAdminGateway(t, settings)
	g.WaitLog(t, acmeIssued)
	g.Stop()
	accounts := filepath.Join(settings["ACME_STORAGE"], "acme")
	keys, _ := filepath.Glob(accounts + "/*/users/*/*.key")
	if len(keys) != 1 {
		t.Fatalf("the account keys are %q", keys)
	}
	writeWithFolders(t, keys[0], nil)
	g = startAdminGateway(t, settings.With(peers.Settings{"ACME_HOSTS": otherACMEHost}))
	if reason := g.WaitLog(t, acmeCannotGet)["reason"]; !strings.Contains(reason, accounts+", or delete that folder") {
		t.Errorf("the reason is %q", reason)
	}
	if err := os.RemoveAll(accounts); err != nil {
		t.Fatal(err)
	}
	g.WaitLog(t, acmeIssued)
}

func TestACMEMakesANewAccountIfTheCAHasLostTheOldOne(t *testing.T) {
	t.Parallel()
	address, storage := peers.FreeAddress(t), t.TempDir()
	for _, host := range []string{acmeHost, otherACMEHost} {
		t.Run(host, func(t *testing.T) { // Each has a new CA at the same address.
			ca := peers.StartPebble(t, peers.PebbleConfig{}, host)
			peers.StartFront(t, address, ca.Front.Address)
			settings := ca.Settings(t, host).With(peers.Settings{"ACME_DIRECTORY": "https://" + address + "/dir", "ACME_STORAGE": storage})
			startAdminGateway(t, settings).WaitLog(t, acmeIssued)
		})
	}
}

// The gateway has a name server that knows no name, so the proxy is its only way out.
func TestACMEAsksOnlyItsOwnCAAndUsesTheProxy(t *testing.T) {
	t.Parallel()
	asked := make(chan string, 100)
	proxy := peers.Serve(t, func(ctx context.Context, conn net.Conn) {
		if request, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
			select {
			case asked <- request.Host:
			case <-ctx.Done():
			}
		}
	})
	cmd := peers.StartDNS(t).Command(t, peers.Settings{
		"LISTEN": "amqps://127.0.0.1:0", "ADMIN": "off", "UPSTREAM": wire.StartBroker(t).URL,
		"ACME_HOSTS": acmeHost, "ACME_AGREE_TERMS": "true", "ACME_DIRECTORY": "https://ca.example.test/dir", "ACME_HTTP_LISTEN": peers.FreeAddress(t),
	}, "serve")
	cmd.Env = append(cmd.Env, "HTTPS_PROXY=http://"+proxy)
	g := peers.StartCommand(t, cmd)
	g.WaitUntil(t, "three attempts", func() bool { return len(g.Logs(acmeCannotGet)) >= 3 })
	if len(asked) < 3 {
		t.Errorf("the proxy was asked %d times", len(asked))
	}
	for range len(asked) {
		if host := <-asked; host != "ca.example.test:443" {
			t.Errorf("the gateway asked for %s", host)
		}
	}
}

func TestTheChallengePortIsBounded(t *testing.T) {
	t.Parallel()
	ca := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost)
	startAdminGateway(t, ca.Settings(t, acmeHost)).WaitLog(t, acmeIssued)
	// A reset may overtake the answer, so the error says nothing.
	padded, _ := io.ReadAll(wire.Dial(t, ca.HTTPAddress).Send([]byte("GET / HTTP/1.0\r\nPadding: " + strings.Repeat("x", 16<<10) + "\r\n\r\n")))
	if len(padded) > 0 && !strings.Contains(string(padded), " 431 ") {
		t.Errorf("a long header got %q", padded)
	}
}

func TestSilentClientsDoNotKeepTheCAFromTheChallengePort(t *testing.T) {
	t.Parallel()
	ca := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost)
	ca.Front.HangsUp.Store(true)
	g := startAdminGateway(t, ca.Settings(t, acmeHost))
	// If these waited in line for the port's 64 places, the CA would wait behind them for 45 s, and give up.
	for range 600 {
		wire.Dial(t, ca.HTTPAddress)
	}
	ca.Front.HangsUp.Store(false)
	g.WaitUntil(t, "the CA's verdict", func() bool { return len(g.Logs(acmeIssued)) > 0 || strings.Contains(g.Output(), "the CA refused") })
	if len(g.Logs(acmeIssued)) == 0 {
		t.Error("the CA could not verify the name")
	}
}

func TestAdminPageShowsACME(t *testing.T) {
	t.Parallel()
	const sound = "sound.example.test"
	ca, earlier := peers.StartPebble(t, peers.PebbleConfig{}, acmeHost, otherACMEHost), devca.New("earlier")
	b := peers.StartBrowser(t)
	ca.Front.HangsUp.Store(true)
	first := startAdminGateway(t, ca.Settings(t, acmeHost))
	b.Open("http://" + first.Admin)
	b.See("#state", "Waiting for a certificate")
	b.See("#alerts .bad", "There is no certificate for "+acmeHost+" yet")
	b.See("#certificates", "not issued")
	first.Stop()

	settings := ca.Settings(t, acmeHost, sound)
	storeAged(t, settings, earlier, acmeHost, 10)
	storeAged(t, settings, earlier, sound, 80)
	b.Open("http://" + startAdminGateway(t, settings).Admin)
	b.See("#state", "Ready")
	b.See("#alerts .warn", "The certificate for "+acmeHost+" cannot be renewed; it stays in use, and expires in 10 days")
	b.See("#alerts .warn", "the CA cannot be reached")
	b.See("#certificates", "ACME renews it on")
	ca.Front.HangsUp.Store(false)
	b.Until(`document.querySelectorAll("#alerts .alert, #certificates .warn").length`, "0")
}
