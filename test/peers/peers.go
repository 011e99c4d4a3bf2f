// Package peers starts real programs for tests, privately and on loopback.
//
// A package that uses Binary, or anything else made once for all its tests, wraps
// its testing.M in Suite.
package peers

import (
	"cmp"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

// Patience bounds every wait. It is long because only a failing test sits it out.
const Patience = 2 * time.Minute

// Need returns the path of a program, given by name or by path, or calls Missing.
func Need(t testing.TB, program string) string {
	t.Helper()
	for _, candidate := range []string{program, "/usr/sbin/" + program} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, program)
	return ""
}

// Missing skips the test for want of a peer, or fails it when REQUIRE_PEERS=1.
func Missing(t testing.TB, peer string) {
	t.Helper()
	if os.Getenv("REQUIRE_PEERS") == "1" {
		t.Fatalf("%s is missing, and REQUIRE_PEERS=1", peer)
	}
	t.Skipf("%s is missing; test/run installs it", peer)
}

// installed returns the folder in which test/install-peers has put a peer, or calls Missing.
func installed(t testing.TB, peer string) string {
	t.Helper()
	cache := cmp.Or(os.Getenv("XDG_CACHE_HOME"), filepath.Join(os.Getenv("HOME"), ".cache"))
	dir := filepath.Join(cache, "amqp-gw", peer)
	if _, err := os.Stat(filepath.Join(dir, "installed")); err != nil {
		Missing(t, peer)
	}
	return dir
}

var startDir, _ = os.Getwd()

// Root returns the repository's top folder.
func Root(t testing.TB) string {
	t.Helper()
	for dir := startDir; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	t.Fatalf("no go.mod above %s", startDir)
	return ""
}

// SharedFile returns the path of a specification or capture, such as "captures/amqp.json",
// in the folder "shared" beside the repository. Those files are not ours to distribute,
// so the test skips without them even when REQUIRE_PEERS=1.
func SharedFile(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(Root(t), "..", "shared", filepath.FromSlash(name))
	if _, err := os.Stat(path); err != nil {
		t.Skipf("../shared/%s is absent", name)
	}
	return path
}

// WriteFile writes content to a new temporary folder and returns the path.
func WriteFile[Content string | []byte](t testing.TB, name string, content Content) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// FreePort returns a loopback TCP port that is the test's until it ends.
//
// The port lies below the ephemeral range, so the kernel gives it to nobody, and a UDP
// socket with the same number tells other test binaries that it is taken.
func FreePort(t testing.TB) int {
	t.Helper()
	const first, count = 12000, 12000
	for range 1000 {
		port := first + rand.IntN(count)
		claim, err := net.ListenPacket("udp", loopback(port))
		if err != nil {
			continue
		}
		if bindable(port) {
			t.Cleanup(func() { claim.Close() })
			return port
		}
		claim.Close()
	}
	t.Fatal("no free loopback port")
	return 0
}

// FreeAddress is FreePort as 127.0.0.1:port.
func FreeAddress(t testing.TB) string {
	t.Helper()
	return loopback(FreePort(t))
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

func bindable(port int) bool {
	// A child forked meanwhile would hold the socket until its exec.
	forking.Lock()
	defer forking.Unlock()
	listener, err := net.Listen("tcp", loopback(port))
	return err == nil && listener.Close() == nil
}

// Wait polls until done reports true, and fails the test after Patience.
func Wait(t testing.TB, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s", Patience, what)
		}
		time.Sleep(pause)
	}
}
