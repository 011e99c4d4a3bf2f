package fleet

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) {
	// After many failed dials, go-redis sleeps a second before it sees that it is closed.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/redis/go-redis/v9/internal/pool.(*ConnPool).tryDial"))
}

var home = netip.MustParseAddr("192.0.2.1")

// patient never mistakes a busy machine for a dead Redis.
func patient(server *peers.Redis, lease string) Options {
	return Options{URL: server.URL + "?timeout=2m&lease=" + lease}
}

func open(t *testing.T, options Options) *Fleet {
	t.Helper()
	f, err := Open(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { f.Close() })
	return f
}

func take(t *testing.T, f *Fleet, key string, limit int) (release func()) {
	t.Helper()
	release, err := f.Acquire(t.Context(), key, limit)
	if err != nil {
		t.Fatalf("%s, limit %d: %v", key, limit, err)
	}
	return release
}

func isFull(t *testing.T, f *Fleet, key string, limit int) bool {
	release, err := f.Acquire(t.Context(), key, limit)
	if err == nil {
		release()
	}
	return errors.Is(err, ErrLimit)
}

func TestLocalSlots(t *testing.T) {
	f := open(t, Options{})
	first, second := take(t, f, "alice", 0), take(t, f, "alice", 0)
	if !isFull(t, f, "alice", 2) || isFull(t, f, "bob", 1) || f.Shared() {
		t.Error("a new limit must count older connections, of that user alone")
	}
	first()
	first()
	if !isFull(t, f, "alice", 1) || isFull(t, f, "alice", 2) {
		t.Error("a release must free exactly one slot")
	}
	if second(); len(f.slots.users)+len(f.slots.changed) > 0 {
		t.Error("a user with no connections takes memory")
	}
}

func TestSlotsHoldAcrossReplicas(t *testing.T) {
	t.Parallel()
	options := patient(peers.StartRedis(t), "1h")
	replicas := []*Fleet{open(t, options), open(t, options), open(t, options)}
	const limit = 10
	releases := make(chan func(), 90)
	var clients sync.WaitGroup
	for i := range cap(releases) {
		clients.Go(func() {
			if release, err := replicas[i%3].Acquire(t.Context(), "alice", limit); err == nil {
				releases <- release
			}
		})
	}
	clients.Wait()
	if len(releases) == 0 || len(releases) > limit {
		t.Fatalf("%d were admitted under a limit of %d", len(releases), limit)
	}
	for len(releases) > 0 {
		(<-releases)()
	}
	peers.Wait(t, "all slots to be free", func() bool { return !isFull(t, replicas[0], "alice", 1) })
}

func TestUnlimitedSlotsReachRedisOnlyWhenShared(t *testing.T) {
	t.Parallel()
	options := patient(peers.StartRedis(t), "1h")
	a, b := open(t, options), open(t, options)
	take(t, a, "alice", 0)
	if err := a.register(a.slots.reports(true)); err != nil || a.server.Load().client.Exists(t.Context(), slotsKey("alice")).Val() != 0 {
		t.Fatalf("an unlimited slot is in Redis (%v)", err)
	}
	a.Share("alice")
	peers.Wait(t, "the slot to count elsewhere", func() bool { return isFull(t, b, "alice", 1) })
}

func TestLateReportIsIgnored(t *testing.T) {
	t.Parallel()
	options := patient(peers.StartRedis(t), "1h")
	a, b := open(t, options), open(t, options)
	if err := a.register([]report{{"alice", 0, 9}, {"alice", 1, 8}, {"bob", 1, 9}, {"bob", 0, 8}}); err != nil {
		t.Fatal(err)
	}
	if isFull(t, b, "alice", 1) || !isFull(t, b, "bob", 1) {
		t.Error("an older count replaced a newer one")
	}
}

func TestSlotsOutliveTheLeaseButNotTheReplica(t *testing.T) {
	t.Parallel()
	options := patient(peers.StartRedis(t), "300ms")
	dying, err := Open(options)
	if err != nil {
		t.Fatal(err)
	}
	living, observer := open(t, options), open(t, options)
	take(t, living, "bob", 1)
	take(t, dying, "alice", 1)
	dying.Close()
	peers.Wait(t, "the dead replica's slot alone to expire", func() bool {
		return !isFull(t, observer, "alice", 1) && isFull(t, observer, "bob", 1)
	})
}

func TestRedisGoesAndReturns(t *testing.T) {
	t.Parallel()
	server := peers.StartRedis(t)
	options := patient(server, "1500ms")
	a, b := open(t, options), open(t, options)
	take(t, a, "before", 1)
	server.Kill()
	take(t, a, "during", 1)
	if a.Shared() || !isFull(t, a, "during", 1) || isFull(t, b, "before", 1) {
		t.Error("without Redis, limits must be local")
	}
	server.Start(t)
	peers.Wait(t, "both slots to be registered again", func() bool {
		return a.Shared() && isFull(t, b, "before", 1) && isFull(t, b, "during", 1)
	})
}

func TestBackoffHoldsAcrossReplicas(t *testing.T) {
	t.Parallel()
	options := patient(peers.StartRedis(t), "1h")
	replicas := []*Fleet{open(t, options), open(t, options)}
	observer := open(t, options)
	hungUp, cancel := context.WithCancel(t.Context())
	cancel()
	ctx := t.Context()
	for i := range guard.FreeFailures {
		replicas[i%2].Failed(ctx, home, "bob")
	}
	if observer.Succeeded(ctx, home, "bob") != 0 {
		t.Error("blocked after the free failures")
	}
	replicas[0].Failed(ctx, home, "bob")
	failures := 0
	peers.Wait(t, "a block", func() bool {
		failures++
		replicas[failures%2].Failed(hungUp, home, "alice")
		return observer.Blocked(ctx, netip.MustParseAddr("::ffff:192.0.2.1"), "alice") > 0 && observer.Succeeded(ctx, home, "alice") > 0
	})
	if failures <= guard.FreeFailures || observer.Blocked(ctx, home, "bob") > 0 || observer.Blocked(ctx, home.Next(), "alice") > 0 {
		t.Errorf("blocked after %d failures, or blocked a bystander", failures)
	}
	peers.Wait(t, "the block to end", func() bool { return observer.Blocked(ctx, home, "alice") == 0 })
}

func TestFloodOfNamesIsBoundedInRedis(t *testing.T) {
	t.Parallel()
	f := open(t, patient(peers.StartRedis(t), "1h"))
	// One bucket of four entries, and blocks of an hour from the second failure on.
	run := func(event, name string) int64 {
		wait, err := f.run(t.Context(), loginSteps,
			call{backoffScript, "table", []string{event, name, "salt", "1", "3600000", "3600000", "7200000", "1", "4"}, 3600000})
		if err != nil {
			t.Fatal(err)
		}
		return wait
	}
	run("failed", "alice")
	run("failed", "alice")
	for i := range 100 {
		run("failed", strconv.Itoa(i))
	}
	client := f.server.Load().client
	if fields := client.HLen(t.Context(), "table").Val(); fields != 5 || run("asked", "alice") == 0 || client.TTL(t.Context(), "table").Val() <= 0 {
		t.Errorf("%d fields, or the block is gone, or the table never expires", fields)
	}
}

func TestBadServers(t *testing.T) {
	t.Parallel()
	const password = "hunter2"
	answer := func(reply string) string {
		return peers.Serve(t, func(_ context.Context, conn net.Conn) {
			for buffer := make([]byte, 1<<16); ; {
				n, err := conn.Read(buffer)
				if err != nil {
					return
				}
				text := reply
				if reply == ":-7\r\n" && strings.Contains(string(buffer[:n]), "hello") {
					text = "*0\r\n"
				}
				if _, err := io.WriteString(conn, text); err != nil {
					return
				}
			}
		})
	}
	for name, address := range map[string]string{
		"closed":         peers.FreeAddress(t),
		"wrong password": peers.StartRedis(t).Address,
		"silent":         answer(""),
		"HTTP":           answer("HTTP/1.1 400 Bad Request\r\n\r\n"),
		"echoes":         answer("-ERR unknown command, with args " + password + "\r\n"),
		"garbles":        answer(password + "\r\n"),
		"huge array":     answer("*2\r\n+a\r\n*99999999999\r\n"),
		"huge string":    answer("*2\r\n$+999999999999999\r\n"),
		"out of range":   answer(":-7\r\n"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var cause atomic.Pointer[error]
			f := open(t, Options{URL: "redis://:" + password + "@" + address + "?timeout=300ms", OnChange: func(err error) { cause.Store(&err) }})
			take(t, f, "alice", 1)
			if err := cause.Load(); f.Shared() || err == nil || *err == nil || strings.Contains((*err).Error(), password) {
				t.Fatalf("shared is %t, cause %v", f.Shared(), err)
			}
			// If each of these waited for the server, they would take half an hour.
			for range 3000 {
				if f.Blocked(t.Context(), home, "bob") > 0 || isFull(t, f, "bob", 1) || !isFull(t, f, "alice", 1) {
					t.Fatal("local limits do not hold")
				}
			}
		})
	}
}

func TestAnEndlessReplyIsCutOff(t *testing.T) {
	t.Parallel()
	for _, piece := range []string{"*1\r\n", "+line"} {
		address := peers.Serve(t, func(_ context.Context, conn net.Conn) {
			if _, err := io.WriteString(conn, strings.Repeat(piece, maxReply)); err == nil {
				_, _ = io.Copy(io.Discard, conn)
			}
		})
		causes := make(chan error, 1)
		open(t, Options{URL: "redis://" + address + "?timeout=5s", OnChange: func(err error) { causes <- err }})
		if err := <-causes; !errors.Is(err, errNonsense) {
			t.Errorf("%q without end: %v", piece, err)
		}
	}
}

func TestBadURLKeepsItsPassword(t *testing.T) {
	for _, url := range []string{"redis://:hunter2%zz@host", "redis://:hunter2/x@host", "hunter2@host:6379", "redis://host/hunter2",
		"redis://:1#hunter2@host", "redis://host?lease=hunter2", "redis://host?timeout=0s", "redis://host?hunter2=1"} {
		if err := (Options{URL: url}).Check(); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", url, err)
		}
	}
}

func FuzzURL(f *testing.F) {
	f.Add("rediss://user:pass@host:1/2?lease=1s&timeout=20ms")
	f.Add("redis://:pass@host?master_name=m&addr=other:1")
	f.Fuzz(func(t *testing.T, url string) {
		if got, err := parseURL(url); err == nil && (got.options == nil || got.lease <= 0 || got.timeout <= 0) {
			t.Errorf("took %q as %+v", url, got)
		}
	})
}
