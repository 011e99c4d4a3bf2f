package test

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestSacredAdminPortAndReload(t *testing.T) {
	t.Parallel()
	s := peers.StartSacred(t, peers.Settings{"ADMIN": "127.0.0.1:0"})
	address := s.WaitLog(t, "admin listening")["address"]
	waitForSeries(t, address, `amqp_gw_sacred_logins_total{outcome="failed"} 0`, `amqp_gw_sacred_requests_total{code="200",operation="CreateAccount"} 0`)
	s.CreateAccount(t, "alice", "a long enough password")
	waitForSeries(t, address, `amqp_gw_sacred_requests_total{code="200",operation="CreateAccount"} 1`)
	expectAdmin(t, address, "GET /healthz", 200, "ok", "Host: any.example")
	expectAdmin(t, address, "GET /readyz", 200, "ok")
	expectAdmin(t, address, "GET /api/connections", 404, "")

	s.Signal(t, syscall.SIGHUP)
	s.WaitLog(t, "reloaded")
	replace := func(setting string, content []byte) {
		if err := os.WriteFile(s.Settings[setting], content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	ca := devca.New("next CA")
	renewed := ca.Server()
	replace("TLS_CERT", renewed.CertPEM())
	waitForSeries(t, address, "amqp_gw_sacred_last_reload_ok 0")
	s.CreateAccount(t, "bob", "still under the first CA")

	replace("TLS_KEY", renewed.KeyPEM())
	replace("SACRED_CA", ca.RootPEM())
	waitForSeries(t, address, "amqp_gw_sacred_last_reload_ok 1",
		fmt.Sprintf(`amqp_gw_sacred_certificate_expiry_timestamp_seconds{serial="%x",`, renewed.Leaf.SerialNumber))
	s.CreateAccount(t, "carol", "now under the next CA")
}

func TestCheckSacredServer(t *testing.T) {
	t.Parallel()
	cert, key := peers.CertFiles(t, devca.New("CA").Server())
	folder := t.TempDir()
	database := peers.Serve(t, func(context.Context, net.Conn) { t.Error("check used the network") })
	for _, c := range []struct {
		setting, value string
		code           int
		words          string
	}{
		{"SACRED_SIGNUP", "closed", 0, "SACRED server: :1118 (signup: closed; encrypted store: false)\nok"},
		{"SACRED_STORE", "postgres://sacred:hunter2@" + database + "/sacred", 0, "ok"},
		{"SACRED_STORE", peers.WriteFile(t, "unread.db", "no database"), 0, "ok"},
		{"UPSTREAM", "amqp://" + database, 0, "route default"},
		{"SACRED_STORE", "mysql://sacred:hunter2@db", 1, "AMQP_GW_SACRED_STORE: a store is the path"},
		{"SACRED_STORE", "postgres://sacred:hunter2@db:port", 1, "AMQP_GW_SACRED_STORE: the store's URL"},
		{"SACRED_STORE_KEY", "hunter2", 1, "AMQP_GW_SACRED_STORE_KEY: "},
		{"SACRED_LISTEN", "1118", 1, "AMQP_GW_SACRED_LISTEN: "},
		{"SACRED_REALM", "a\x01", 1, "AMQP_GW_SACRED_REALM: "},
		{"TLS_KEY", cert, 1, "AMQP_GW_TLS_CERT: "},
		{"ADMIN", "localhost:http", 1, "AMQP_GW_ADMIN: "},
		{"ADMIN_TOKEN", "hunter2 hunter2 hunter2", 1, "AMQP_GW_ADMIN_TOKEN: "},
		{"ADMIN_TOKEN", strings.Repeat(" ", 20), 1, "AMQP_GW_ADMIN_TOKEN: "},
		{"ADMIN_HOSTS", "gw.example", 1, "set ADMIN_TOKEN too"},
	} {
		settings := peers.Settings{"SACRED_STORE": filepath.Join(folder, "sacred.db"), "TLS_CERT": cert, "TLS_KEY": key}
		settings[c.setting] = c.value
		result := peers.Run(t, settings, "", "check")
		if all := result.Stdout + result.Stderr; result.ExitCode != c.code || !strings.Contains(all, c.words) || strings.Contains(all, "hunter2") {
			t.Errorf("%s=%q: got %+v, want %d and %q", c.setting, c.value, result, c.code, c.words)
		}
	}
	if left, err := os.ReadDir(folder); err != nil || len(left) > 0 {
		t.Errorf("check left %v (%v)", left, err)
	}
}
