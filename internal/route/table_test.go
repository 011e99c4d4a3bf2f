package route

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// tableOf loads one route for each list of YAML pairs.
func tableOf(t *testing.T, routes ...string) *Table {
	t.Helper()
	text := "listen: amqp://127.0.0.1:0\nallow_plaintext: true\nroutes:\n"
	for i, settings := range routes {
		text += fmt.Sprintf("- {name: r%d, hostnames: r%[1]d.example.com, %s}\n", i, settings)
	}
	settings, err := config.Load([]string{config.Prefix + "CONFIG=" + peers.WriteFile(t, "gw.yaml", text)})
	if err != nil {
		t.Fatal(err)
	}
	table, err := Load(settings, nil, zap.NewNop())
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func TestAFileThatSeveralRoutesNameIsLoadedOnce(t *testing.T) {
	var accounts strings.Builder
	for i := range 10_000 {
		fmt.Fprintf(&accounts, "user%d:$2y$10$%053d\n", i, i)
	}
	ca := devca.New("CA")
	cert, key := peers.CertFiles(t, ca.Server())
	settings := fmt.Sprintf("upstream: 'amqps://a:b@localhost', users_file: %q, policy_file: %q, upstream_ca: %q, "+
		"tls_client_ca: %[3]q, tls_cert: %q, tls_key: %q, upstream_cert: %[4]q, upstream_key: %[5]q",
		peers.WriteFile(t, "users", accounts.String()), peers.WriteFile(t, "policy.yaml", "rules: [{name: all}]"), peers.CAFile(t, ca), cert, key)
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	empty := heap()
	one := tableOf(t, settings)
	withOne := heap()
	many := tableOf(t, slices.Repeat([]string{settings}, 50)...)
	if ofOne, ofMany := withOne-empty, heap()-withOne; ofMany > ofOne*3/2 {
		t.Errorf("one route takes %d KiB, and 50 take %d KiB", ofOne>>10, ofMany>>10)
	}
	runtime.KeepAlive(one)
	if a, b := many.Routes[0], many.Routes[49]; a.Policy != b.Policy || a.ClientCA != b.ClientCA || a.upstreamCert != b.upstreamCert {
		t.Error("a policy, CA or key pair was loaded twice")
	}
}

func TestAReloadThatLeavesNoPolicyWarns(t *testing.T) {
	const none, audit = "upstream: 'amqp://localhost'", "upstream: 'amqp://localhost', policy_mode: audit"
	enforced := fmt.Sprintf("%s, policy_file: %q", none, peers.WriteFile(t, "policy.yaml", "rules: [{name: all}]"))
	for _, c := range []struct {
		before, after string
		warns         bool
	}{
		{audit, none, true}, {enforced, none, true},
		{none, none, false}, {none, audit, false}, {audit, audit, false}, {audit, enforced, false},
	} {
		table, err := Load(tableOf(t, c.after).Settings, tableOf(t, c.before), zap.NewNop())
		if err != nil {
			t.Fatal(err)
		}
		if warns := strings.Contains(strings.Join(table.Warnings, "\n"), "no policy is enforced"); warns != c.warns {
			t.Errorf("from %s to %s: %q", c.before, c.after, table.Warnings)
		}
	}
}

func TestRoutesShareAHealthCheckOnlyWhereAllIsEqual(t *testing.T) {
	address := wire.StartBroker(t).Address
	usual := fmt.Sprintf("upstream: 'amqp://%s'", address)
	service := func(account string) string {
		return fmt.Sprintf("upstream: 'amqp://%s@%s', allow_anonymous: true", account, address)
	}
	cert, key := peers.CertFiles(t, devca.New("CA").Client("gateway"))
	for _, c := range []struct {
		first, second string
		checks        int
	}{
		{usual, usual + ", upstream_vhost: 'vhost:other', upstream_health_interval: 1s", 1},
		{service("a:b"), service("a:b"), 1},
		{"upstream: 'sacred://localhost'", "upstream: 'sacred://localhost'", 1},
		{service("a:b"), service("a:c"), 2},
		{usual, usual + ", upstream_login: none, allow_anonymous: true", 2},
		{usual, strings.Replace(usual, "amqp:", "amqps:", 1), 2},
		{usual, usual + fmt.Sprintf(", upstream_ca: %q", peers.CAFile(t, devca.New("CA"))), 2},
		{usual, usual + fmt.Sprintf(", upstream_cert: %q, upstream_key: %q", cert, key), 2},
		{usual, usual + ", upstream_proxy: v2", 2},
	} {
		if got := len(tableOf(t, c.first, c.second).checks); got != c.checks {
			t.Errorf("%s beside %s: %d checks, want %d", c.first, c.second, got, c.checks)
		}
	}
}

func TestASharedHealthCheckDialsOnceAndTellsEveryRoute(t *testing.T) {
	broker := wire.StartBroker(t)
	settings := fmt.Sprintf("upstream: '%s,amqp://%s', upstream_health_interval: 1h", broker.URL, peers.FreeAddress(t))
	table := tableOf(t, settings, settings, settings)
	for _, r := range table.Routes {
		r.health[broker.URL].Observe(context.Canceled)
	}
	go table.WatchHealth(t.Context())
	peers.Wait(t, "every route to know both brokers", func() bool {
		return !slices.ContainsFunc(table.Upstreams(), func(u Upstream) bool { return (u.Problem == "") != (u.URL == broker.URL) })
	})
	if dials := broker.Dials.Load(); dials != 1 {
		t.Errorf("the broker was dialled %d times", dials)
	}
}
