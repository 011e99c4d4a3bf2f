package users

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

var someHash = "$2y$10$" + strings.Repeat("a", 53)

func readFile(path string) string { return string(authtest.Must(os.ReadFile(path))) }

func TestFaultyLines(t *testing.T) {
	key := strings.Repeat("A", 43) + "="
	for line, want := range map[string]string{
		"hunter2":                                      "has no password hash",
		"bob:hunter2":                                  "in the clear",
		"bob:$2y$10$hunter2":                           "bcrypt hash is damaged",
		"bob:$2y$31$" + someHash[7:]:                   "cost 31 is out of range",
		"bob:" + someHash + ":hunter2":                 "neither a hash nor groups",
		"bob:" + someHash + ":" + someHash:             "two bcrypt hashes",
		"bob:" + someHash + ":groups=\x01":             "control character",
		"alice:" + someHash:                            "is on line 2 too",
		":" + someHash:                                 "is empty",
		"bob:{SCRAM-SHA-256}4096,hunter2":              "is not iterations,salt",
		"bob:{SCRAM-SHA-256}1,AAAA," + key + "," + key: "iterations are out of range",
		"# decoy-key hunter2":                          "too short",
	} {
		_, err := parse("users", "# staff\nalice:"+someHash+"\n"+line)
		got := fmt.Sprint(err)
		if !strings.HasPrefix(got, "users: line 3: ") || !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("%q: got %q, want %q", line, got, want)
		}
	}
}

func TestHtpasswd(t *testing.T) {
	htpasswd := peers.Need(t, "htpasswd")
	load := func(flag string) (*File, error) {
		return parse("users", string(authtest.Must(exec.Command(htpasswd, "-nb"+flag, "alice", "secret").Output())))
	}
	for flag, want := range map[string]string{"m": "MD5", "s": "SHA-1", "d": "crypt", "5": "crypt"} {
		_, err := load(flag)
		authtest.WantText(t, fmt.Sprint(err), "line 1: a")
		authtest.WantText(t, fmt.Sprint(err), want+" hash")
	}
	users := authtest.Must(load("B"))
	authtest.WantText(t, strings.Join(users.Warnings(), ""), "line 1: bcrypt cost 5 is low")
	authtest.WantText(t, authtest.Summary(authtest.Plain(t, authtest.Route(auth.Options{Users: users}), "alice", "secret")), "alice []")
	if output, err := exec.Command(htpasswd, "-vb", writeUsers(t, Change{Name: "bob"}), "bob", "secret").CombinedOutput(); err != nil {
		t.Errorf("htpasswd does not verify our line: %s", output)
	}
}

func TestEditsKeepTheRest(t *testing.T) {
	path := peers.WriteFile(t, "users", "\ufeff# staff\r\n\r\n alice : $apr1$x :groups=ops # on call\r\nbob:{SHA}x\r\nalice:again\r\ncarol:"+someHash)
	if authtest.Must(Set(path, Change{Name: "alice", Password: "new", Cost: minCost})) {
		t.Error("alice counts as new")
	}
	authtest.Must(Set(path, Change{Name: "carol", Groups: []string{"Domain Users"}}))
	if err := Remove(path, "bob"); err != nil {
		t.Fatal(err)
	}
	users := authtest.Must(Load(path))
	want := "# staff\r\n\r\nalice:" + users.byName["alice"].bcrypt + ":groups=ops # on call\r\ncarol:" + someHash + ":groups=Domain Users\r\n"
	for _, change := range []Change{
		{Name: "a:b", Password: "x"}, {Name: "#a", Password: "x"}, {Name: "a ", Password: "x"}, {Name: "a\nb", Password: "x"}, {Name: "new"},
		{Name: "a", Password: strings.Repeat("x", 73)}, {Name: "a", Password: "x", Groups: []string{"a:b"}}, {Name: "a", Password: "\a", SCRAM: new(true)},
	} {
		if _, err := Set(path, change); err == nil {
			t.Errorf("%+v was taken", change)
		}
	}
	if got := readFile(path); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	authtest.WantText(t, authtest.Summary(authtest.Plain(t, authtest.Route(auth.Options{Users: users}), "alice", "new")), "alice [ops]")
}

func TestConcurrentEditsAllLand(t *testing.T) {
	path := filepath.Join(t.TempDir(), "users")
	var editors sync.WaitGroup
	for i := range 10 {
		editors.Go(func() {
			authtest.Must(Set(path, Change{Name: fmt.Sprint("user", i), Password: "x", Cost: minCost}))
			authtest.Must(Load(path))
		})
	}
	editors.Wait()
	if got := len(authtest.Must(Load(path)).Accounts()); got != 10 {
		t.Errorf("got %d accounts", got)
	}
}

func TestEditsKeepTheFilePrivate(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("no file modes")
	}
	for before, after := range map[os.FileMode]os.FileMode{0o644: 0o600, 0o640: 0o640, 0o600: 0o600} {
		path, link := peers.WriteFile(t, "users", ""), filepath.Join(t.TempDir(), "link")
		if modeErr, linkErr := os.Chmod(path, before), os.Symlink(path, link); modeErr != nil || linkErr != nil {
			t.Fatal(modeErr, linkErr)
		}
		authtest.Must(Set(link, Change{Name: "alice", Password: "x", Cost: minCost}))
		if info := authtest.Must(os.Stat(path)); info.Mode() != after || info.Size() == 0 {
			t.Errorf("%v became %v with %d bytes", before, info.Mode(), info.Size())
		}
	}
}

func TestLimitsOfAnAccount(t *testing.T) {
	reads := func(line string) error {
		_, err := parse("users", line)
		return err
	}
	peers.TryLimit(t, "a name", 1024, 1<<20, "1024", func(_ *testing.T, n int) error { return reads(strings.Repeat("n", n) + ":" + someHash) })
	cost := func(_ *testing.T, n int) error { return reads(fmt.Sprintf("a:$2y$%02d$%s", n, someHash[7:])) }
	peers.TryLimit(t, "the highest cost", 17, 99, "out of range", cost)
	peers.TryLimit(t, "the lowest cost", 4, 0, "out of range", cost)
	iterations := func(_ *testing.T, n int) error {
		return reads(fmt.Sprintf("a:{SCRAM-SHA-256}%d,AAAA,%s=,%[2]s=", n, strings.Repeat("A", 43)))
	}
	peers.TryLimit(t, "the most iterations", 1_000_000, 1<<31-1, "out of range", iterations)
	peers.TryLimit(t, "the fewest iterations", 4096, 0, "out of range", iterations)
}

func FuzzUsersFile(f *testing.F) {
	f.Add(readFile(writeUsers(f, Change{Name: "a", SCRAM: new(true), Groups: []string{"x"}})) + "b:" + someHash + " # note\n")
	f.Add(readFile("testdata/format-2.users"))
	f.Fuzz(func(t *testing.T, text string) {
		users, err := parse("users", text)
		if err != nil {
			return
		}
		for _, account := range users.Accounts() {
			if len(account.Hashes) == 0 || !users.Owns(account.Name) {
				t.Errorf("got %+v", account)
			}
		}
	})
}
