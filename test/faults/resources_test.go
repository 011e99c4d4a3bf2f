//go:build linux

package faults

import (
	"bytes"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// limit lowers a running process's soft limit, which takes no privilege, and returns how to lift it.
func (s *server) limit(t *testing.T, resource, value int) (lift func()) {
	var old unix.Rlimit
	must(t, unix.Prlimit(s.PID(), resource, nil, &old))
	must(t, unix.Prlimit(s.PID(), resource, &unix.Rlimit{Cur: uint64(value), Max: old.Max}, nil))
	return func() { must(t, unix.Prlimit(s.PID(), resource, &old, nil)) }
}

func (s *server) processorTime(t *testing.T) time.Duration {
	var used unix.Timespec
	must(t, unix.ClockGettime(int32(^s.PID()<<3|2), &used)) // what clock_getcpuclockid(3) returns
	return time.Duration(used.Nano())
}

// exhaustFiles leaves clients waiting that the server has no descriptor for, and returns how to end them all.
func (s *server) exhaustFiles(t *testing.T) (end func()) {
	const spare, window = 10, 2 * time.Second
	s.limit(t, unix.RLIMIT_NOFILE, s.scrape(t)("process_open_fds")+spare)
	end = flood(t, s.address, 5*spare, "")
	s.WaitLine(t, "cannot accept")
	wire.Dial(t, s.admin)
	used, logged := s.processorTime(t), strings.Count(s.Output(), "\n")
	time.Sleep(window) // the time to measure over
	if used = s.processorTime(t) - used; used > window/10 {
		t.Errorf("it spins: %v of processor time in %v", used, window)
	}
	if logged = strings.Count(s.Output(), "\n") - logged; logged > 20 {
		t.Errorf("it logged %d lines in %v", logged, window)
	}
	return end
}

func TestOutOfFileDescriptors(t *testing.T) {
	t.Parallel()
	together(t, map[string]func(*testing.T){
		"gateway": func(t *testing.T) {
			g := startGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, "UPSTREAM_HEALTH_INTERVAL": "0"})
			inside, halfWay := wire.Dial(t, g.address).Enter("alice"), wire.Dial(t, g.address).StartTLS(clientTLS)
			end := g.exhaustFiles(t)
			inside.ExpectAlive()
			wantVerdict(t, enter(halfWay, nil, wire.Plain("alice", "pw", ""), wire.Open("")), "sys-temp")
			end()
			g.WaitUntil(t, "a login", func() bool { return knockPlain(g.address, "alice", "pw", "") == admitted })
			g.waitMetric(t, `amqp_gw_upstream_up{route="default",upstream="`+g.settings["UPSTREAM"]+`"}`, 1)
		},
		"SACRED": func(t *testing.T) {
			s := startSacred(t, "pw", nil)
			inside := s.session(t)
			end := s.exhaustFiles(t)
			must(t, inside.Ping(t.Context()))
			end()
			s.waitMetric(t, "amqp_gw_sacred_sessions", 1)
			s.WaitUntil(t, "a new account", func() bool { return s.createAccount(t, "bob", "pw") == nil })
		},
	}, func(t *testing.T, run func(*testing.T)) { run(t) })
}

// A limit on the size of files stands in for a full disk: writes fail in the same places, without a mount.
func TestAFullDiskUnderTheStore(t *testing.T) {
	t.Parallel()
	s := startSacred(t, "pw", nil)
	alice := s.session(t)
	content := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 40<<10) }
	upload := func(i int) error {
		return alice.Upload(t.Context(), sacred.Credential{Selector: strconv.Itoa(i), Payload: sacred.FilePayload(content(i))})
	}
	stored := 0
	wantIntact := func() {
		t.Helper()
		all, err := s.session(t).DownloadAll(t.Context())
		if err != nil || len(all) != stored {
			t.Fatalf("the store has %d credentials, want %d: %v", len(all), stored, err)
		}
		for _, credential := range all {
			i, _ := strconv.Atoi(credential.Selector)
			if file, err := credential.Payload.File(); err != nil || !bytes.Equal(file, content(i)) {
				t.Errorf("credential %d is damaged: %v", i, err)
			}
		}
	}

	lift := s.limit(t, unix.RLIMIT_FSIZE, 400<<10)
	var err error
	for ; stored < 50; stored++ {
		if err = upload(stored); err != nil {
			break
		}
	}
	if stored == 0 || sacred.Code(err) != 451 {
		t.Fatalf("after %d uploads: %v", stored, err)
	}
	s.WaitLine(t, "error", "disk")
	s.limit(t, unix.RLIMIT_FSIZE, 0)
	replacement, err := alice.Download(t.Context(), "0")
	must(t, err)
	replacement.Payload = sacred.FilePayload(content(99))
	for what, err := range map[string]error{
		"a replacement": alice.Upload(t.Context(), replacement), "a deletion": alice.DeleteAll(t.Context()),
		"a new password": alice.ChangePassword(t.Context(), "new"), "a new account": s.createAccount(t, "bob", "pw"),
	} {
		if sacred.Code(err) != 451 {
			t.Errorf("%s: %v", what, err)
		}
	}
	wantIntact()
	lift()
	must(t, upload(stored))
	stored++

	s.limit(t, unix.RLIMIT_FSIZE, 0)
	if upload(stored) == nil {
		t.Fatal("an upload to a full disk succeeded")
	}
	s.Kill()
	s.start(t)
	wantIntact()
	db, err := sql.Open("sqlite", s.settings["SACRED_STORE"])
	must(t, err)
	defer db.Close()
	var verdict string
	if err := db.QueryRow("PRAGMA integrity_check").Scan(&verdict); err != nil || verdict != "ok" {
		t.Errorf("SQLite says %q, %v", verdict, err)
	}
}

func TestAFullDiskUnderACommand(t *testing.T) {
	t.Parallel()
	const room, large = 64 << 10, 200 << 10
	s, folder := startSacred(t, "pw", nil), t.TempDir()
	must(t, s.session(t).Upload(t.Context(), sacred.Credential{Selector: "key", Payload: sacred.FilePayload(make([]byte, large))}))
	old := padded("", large)
	users, copied := filepath.Join(folder, "users"), filepath.Join(folder, "copy")
	for _, path := range []string{users, copied} {
		must(t, os.WriteFile(path, []byte(old), 0o600))
	}
	for _, args := range [][]string{
		{"user", "add", "--file", users, "--cost", "4", "alice"},
		{"sacred", "get", "-u", "alice", "key", "-o", copied},
		{"sacred", "backup", filepath.Join(folder, "backup")},
	} {
		cmd := peers.Command(t, s.settings, args...)
		cmd.Path, cmd.Args = peers.Need(t, "sh"), append([]string{"sh", "-c", fmt.Sprintf(`ulimit -f %d && exec "$@"`, room/512), "sh"}, cmd.Args...)
		cmd.Stdin = strings.NewReader("pw\n")
		p := peers.StartCommand(t, cmd)
		if code := p.WaitExit(t); code != 1 || !strings.Contains(p.Output(), "too large") && !strings.Contains(p.Output(), "disk") {
			t.Errorf("%v: exit code %d: %s", args, code, p.Output())
		}
	}
	left, err := filepath.Glob(filepath.Join(folder, "*"))
	must(t, err)
	for _, path := range left {
		if content, _ := os.ReadFile(path); string(content) != old && path != users+".lock" {
			t.Errorf("%s is left with %d bytes", path, len(content))
		}
	}
	if len(left) < 2 {
		t.Errorf("only %v are left", left)
	}
}
