//go:build unix

package test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestSacredFollowsTheNameOfItsPrimary(t *testing.T) {
	t.Parallel()
	dns, port, admin := peers.StartDNS(t), peers.FreePort(t), peers.FreeAddress(t)
	first := peers.StartPostgres(t)
	second := first.StartStandby(t)
	peers.StartFront(t, fmt.Sprint("127.0.0.2:", port), first.Address)
	peers.StartFront(t, fmt.Sprint("127.0.0.3:", port), second.Address)
	dns.Set("db.test", "127.0.0.2")

	// The operator's commands reach the first server directly.
	s := peers.StartSacred(t, peers.Settings{"SACRED_STORE": first.URL})
	s.CreateAccount(t, "alice", "a long password")
	s.Stop()
	byName := strings.Replace(first.URL, first.Address, fmt.Sprint("db.test:", port), 1)
	server := peers.StartCommand(t, dns.Command(t, s.Settings.With(peers.Settings{"SACRED_STORE": byName, "ADMIN": admin}), "sacred", "serve"))
	server.WaitLog(t, "serving SACRED")
	put := func(name string) peers.Result {
		return peers.Run(t, s.Settings, "a long password\n", "sacred", "put", "-u", "alice", name, peers.WriteFile(t, "file", name))
	}
	waitReadiness(t, admin, http.StatusOK)

	first.SwitchOver(t, second)
	expectAdmin(t, admin, "GET /readyz", http.StatusServiceUnavailable, "takes no writes")
	if result := put("meanwhile"); result.ExitCode == 0 {
		t.Error("a standby took a write")
	}
	server.WaitLine(t, "leads to no primary")
	s.Run(t, "a long password\n", "list", "-u", "alice")

	dns.Set("db.test", "127.0.0.3")
	if result := put("afterwards"); result.ExitCode != 0 {
		t.Errorf("the first write after the move: %+v", result)
	}
	waitReadiness(t, admin, http.StatusOK)
}

func TestSacredServesBehindPgBouncerAndUnderAPublication(t *testing.T) {
	t.Parallel()
	direct := peers.PostgresDatabase(t)
	peers.PostgresExec(t, direct, "CREATE PUBLICATION everything FOR ALL TABLES")
	s := peers.StartSacred(t, peers.Settings{"SACRED_STORE": peers.StartPgBouncer(t, direct), "ADMIN": "127.0.0.1:0"})
	s.CreateAccount(t, "alice", "a long password")
	s.Run(t, "a long password\n", "put", "-u", "alice", "key", peers.WriteFile(t, "file", "content"))
	if got := s.Run(t, "a long password\n", "get", "-u", "alice", "key"); got != "content" {
		t.Errorf("got %q", got)
	}
	waitReadiness(t, s.WaitLog(t, "admin listening")["address"], http.StatusOK)

	s.Stop()
	peers.PostgresExec(t, direct, "ALTER TABLE sacred_store DROP COLUMN secret")
	if result := peers.Run(t, s.Settings, "", "sacred", "serve"); !strings.Contains(result.Stderr, "SACRED_STORE: ") || strings.Contains(result.Stderr, "REALM") {
		t.Errorf("a fault of the store is blamed on another setting: %+v", result)
	}
}

func TestRestoreFromAReadOnlyFolder(t *testing.T) {
	t.Parallel()
	s := peers.StartSacred(t, nil)
	s.CreateAccount(t, "alice", "a long password")
	backup, live := filepath.Join(t.TempDir(), "backup.db"), s.Settings["SACRED_STORE"]
	s.Run(t, "", "backup", backup)
	place := func(dir, name, source string, mode os.FileMode) string {
		content, err := os.ReadFile(source)
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name), content, mode)
		}
		if err != nil {
			t.Fatal(err)
		}
		return filepath.Join(dir, name)
	}
	binary := place(peers.PublicDir(t), "amqp-gw", peers.Binary(t), 0o755)
	// Alice is only in the write-ahead log of the running store.
	for name, files := range map[string]map[string]string{
		"a backup":                     {"": backup},
		"a snapshot":                   {"": live, "-wal": live + "-wal", "-shm": live + "-shm"},
		"a snapshot without its index": {"": live, "-wal": live + "-wal"},
	} {
		folder, target := peers.PublicDir(t), peers.PublicDir(t)
		for suffix, source := range files {
			place(folder, "old.db"+suffix, source, 0o444)
		}
		if err := os.Chmod(folder, 0o555); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = os.Chmod(folder, 0o755) }) // so that it can be removed
		run := func(store string, args ...string) *peers.Process {
			cmd := peers.Command(t, peers.Settings{"SACRED_STORE": store}, append([]string{"sacred"}, args...)...)
			cmd.Path, cmd.Dir = binary, folder
			peers.RunAsNobody(t, cmd, target)
			p := peers.StartCommand(t, cmd)
			p.WaitExit(t)
			return p
		}
		store := filepath.Join(target, "new.db")
		restored := run(store, "restore", "old.db").Output()
		if accounts := run(store, "accounts", "list").Output(); !strings.Contains(restored, "Restored") || !strings.Contains(accounts, "alice") {
			t.Errorf("%s: %s%s", name, restored, accounts)
		}
		if len(files) == 1 && !strings.Contains(run("old.db", "accounts", "list").Output(), "able to write to the file and to its folder") {
			t.Error("a store in a read-only folder gets no hint")
		}
	}
}
