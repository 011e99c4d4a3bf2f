//go:build unix

package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestCheckJudgesACMEWithoutTheCA(t *testing.T) {
	t.Parallel()
	ca := peers.StartFront(t, "127.0.0.1:0", peers.FreeAddress(t))
	storage, open := filepath.Join(t.TempDir(), "new", "acme"), t.TempDir()
	if err := os.Chmod(open, 0o777); err != nil {
		t.Fatal(err)
	}
	type settings = peers.Settings
	base := settings{
		"UPSTREAM": "amqp://b", "ACME_HOSTS": acmeHost, "ACME_AGREE_TERMS": "true", "ACME_DIRECTORY": "https://" + ca.Address + "/dir", "ACME_STORAGE": storage,
		"ACME_HTTP_LISTEN": ":8080",
	}
	aged := func(daysLeft int) settings {
		own := base.With(settings{"ACME_STORAGE": t.TempDir()})
		storeAged(t, own, devca.New("CA"), acmeHost, daysLeft)
		return own
	}
	route := peers.WriteFile(t, "gw.yaml", "routes: [{name: a, hostnames: [a.test, '*.example.test'], upstream: 'amqp://b'}]")
	for name, c := range map[string]struct {
		settings settings
		exitCode int
		want     string // in the only line of standard error, or "" for none
	}{
		"all is well":         {nil, 0, ""},
		"due for renewal":     {aged(29), 0, ""},
		"overdue":             {aged(20), 0, "overdue for renewal"},
		"a file as a folder":  {settings{"ACME_STORAGE": route + "/acme"}, 1, "gw.yaml is a file"},
		"an open folder":      {settings{"ACME_STORAGE": open}, 0, "every user can write"},
		"no roots":            {settings{"ACME_CA": route}, 1, "AMQP_GW_ACME_CA: "},
		"a private name":      {settings{"ACME_DIRECTORY": "", "ACME_HOSTS": "gw.internal"}, 1, "not a public name"},
		"a single label":      {settings{"ACME_DIRECTORY": "", "ACME_HOSTS": "gateway"}, 1, "not a public name"},
		"a private CA's name": {settings{"ACME_HOSTS": "gateway,gw.internal"}, 0, ""},
		"a route's name":      {settings{"UPSTREAM": "", "CONFIG": route}, 0, `"a.test", so a client that dials that name refuses the gateway; add the name to ACME_HOSTS`},
		"too many client CAs": {settings{"TLS_CLIENT_CA": manyCAs(t, 70), "TLS_REQUIRE_CLIENT_CERT": "true"}, 1, "no TLS handshake succeeds"},
	} {
		result := peers.Run(t, base.With(c.settings), "", "check")
		if result.ExitCode != c.exitCode || !strings.Contains(result.Stderr, c.want) || strings.Count(result.Stderr, "\n") != min(1, len(c.want)) {
			t.Errorf("%s: exit code %d, want %d and %q in:\n%s", name, result.ExitCode, c.exitCode, c.want, result.Stderr)
		}
	}
	want := "ACME: " + acmeHost + " from " + base["ACME_DIRECTORY"] + " (HTTP-01: :8080; TLS-ALPN-01: off; storage: " + storage + ")\n"
	if got := peers.Run(t, base, "", "check").Stdout; !strings.Contains(got, want) {
		t.Errorf("check prints %q, want %q in it", got, want)
	}
	if _, err := os.Stat(filepath.Dir(storage)); err == nil || ca.Dials.Load() > 0 {
		t.Error("check made the folder, or contacted the CA")
	}
}

func TestAFaultyRevocationListIsReportedUnderItsOwnSetting(t *testing.T) {
	t.Parallel()
	ca, tomorrow := devca.New("clients"), time.Now().AddDate(0, 0, 1)
	certFile, keyFile := peers.CertFiles(t, ca.Server())
	caFile, good := peers.CAFile(t, ca), peers.WriteFile(t, "crl", ca.CRL(tomorrow))
	for name, c := range map[string]struct{ ca, crl, want string }{
		"missing":      {caFile, good + "," + good + ".gone", "AMQP_GW_TLS_CRL: "},
		"no list":      {caFile, keyFile, "AMQP_GW_TLS_CRL: "},
		"another CA's": {caFile, peers.WriteFile(t, "crl", devca.New("other").CRL(tomorrow)), "AMQP_GW_TLS_CRL: "},
		"out of date":  {caFile, peers.WriteFile(t, "crl", ca.CRL(time.Now().Add(-time.Minute))), "AMQP_GW_TLS_CRL: "},
		"a faulty CA":  {keyFile, good, "AMQP_GW_TLS_CLIENT_CA: "},
	} {
		result := peers.Run(t, peers.Settings{
			"UPSTREAM": "amqp://b", "TLS_CERT": certFile, "TLS_KEY": keyFile, "TLS_CLIENT_CA": c.ca, "TLS_CRL": c.crl, "TLS_REQUIRE_CLIENT_CERT": "true",
		}, "", "check")
		if !strings.Contains(result.Stderr, c.want) || strings.Count(result.Stderr, "\n") != 1 {
			t.Errorf("%s: want one line with %q, got:\n%s", name, c.want, result.Stderr)
		}
	}
}
