package fleet

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// watched is a Fleet with all that it has told.
type watched struct {
	*Fleet
	mu   sync.Mutex
	told []string
}

func watch(t *testing.T, url string) *watched {
	w := new(watched)
	w.Fleet = open(t, Options{URL: url, OnChange: func(err error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.told = append(w.told, fmt.Sprint(err))
	}})
	return w
}

func (w *watched) causes() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return strings.Join(w.told, "\n")
}

func (w *watched) waitCause(t *testing.T, words string) {
	t.Helper()
	defer func() {
		if t.Failed() {
			t.Logf("it told:\n%s", w.causes())
		}
	}()
	peers.Wait(t, words, func() bool { return strings.Contains(w.causes(), words) })
}

// burst fills the pool of connections.
func burst(t *testing.T, f *Fleet) {
	var logins sync.WaitGroup
	for range 200 {
		logins.Go(func() { f.Blocked(t.Context(), home, "bob") })
	}
	logins.Wait()
}

func TestStaleConnectionsAreReplacedUnnoticed(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(*testing.T, *peers.Redis, *peers.Front){
		"closed for being idle": func(t *testing.T, server *peers.Redis, _ *peers.Front) {
			server.Do(t, "CONFIG", "SET", "timeout", "1")
			peers.Wait(t, "Redis to close them", func() bool { return strings.Contains(server.Do(t, "INFO", "clients"), "connected_clients:1\r") })
		},
		"forgotten by a firewall": func(_ *testing.T, _ *peers.Redis, front *peers.Front) { front.Forget() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := peers.StartRedis(t)
			front := peers.StartFront(t, "127.0.0.1:0", server.Address)
			take(t, open(t, patient(server, "1h")), "alice", 1)
			f := watch(t, strings.Replace(server.URL, server.Address, front.Address, 1)+"?timeout=3s&lease=1h")
			peers.Wait(t, "many connections", func() bool { burst(t, f.Fleet); return front.Dials.Load() > 4 })
			spoil(t, server, front)
			if !isFull(t, f.Fleet, "alice", 1) || f.causes() != "" {
				t.Errorf("the limit did not hold, or it told %q", f.causes())
			}
		})
	}
}

// needed is the ACL in the manual.
var needed = strings.Fields("~amqp-gw:* +eval +evalsha +time +hget +hmget +hgetall +hset +hdel +pttl +pexpire")

func TestEachMissingRightIsNamed(t *testing.T) {
	t.Parallel()
	server := peers.StartRedis(t)
	user := func(name string, rights ...string) string {
		server.Do(t, append([]string{"ACL", "SETUSER", name, "on", ">hunter2"}, rights...)...)
		return "redis://" + name + ":hunter2@" + server.Address + "?timeout=1m"
	}
	for i, right := range needed {
		server.Do(t, "SCRIPT", "FLUSH")
		name := "user" + strconv.Itoa(i)
		f := watch(t, user(name, append(needed[:i:i], needed[i+1:]...)...))
		if f.waitCause(t, "add "+right+" to"); strings.Contains(f.causes(), "password") {
			t.Errorf("without %s it told %q", right, f.causes())
		}
		user(name, right)
		peers.Wait(t, "Redis to be up with "+right, f.Shared)
		f.Failed(t.Context(), home, name)
		f.Succeeded(t.Context(), home, name)
		if take(t, f.Fleet, name, 1); !f.Shared() {
			t.Errorf("the manual's rights are not enough: %s", f.causes())
		}
	}
}

func TestEachFaultOfAServerGetsItsOwnHint(t *testing.T) {
	t.Parallel()
	server, secured, watchers := peers.StartRedis(t), peers.NewRedisTLS(t).StartRedis(t), peers.StartRedisSentinels(t, nil)
	sentinel := watchers.Sentinels[0]
	for url, want := range map[string]string{
		"redis://:hunter2@" + server.Address:                      "check the user and password",
		"redis://" + server.Address:                               "add its password",
		server.URL + "/99":                                        "no database of that number",
		watchers.Replica.URL:                                      "it is a replica",
		peers.StartRedis(t, "--maxmemory", "1").URL:               "maxmemory",
		peers.StartRedis(t, "--rename-command", "TIME", "").URL:   "no command TIME",
		peers.StartRedis(t, "--min-replicas-to-write", "1").URL:   "min-replicas-to-write",
		"redis://" + secured.Address:                              "use rediss://",
		"rediss://" + server.Address:                              "use redis://",
		secured.URL:                                               "REDIS_CA",
		secured.URL + "?skip_verify=true":                         "REDIS_CERT",
		server.URL + "?addr=" + server.Address:                    "not part of a cluster",
		server.URL + "?master_name=limits":                        "is not a Sentinel",
		sentinel.URL:                                              "add ?master_name=",
		sentinel.URL + "?master_name=other":                       "check master_name",
		sentinel.URL + "?master_name=limits&sentinel_password=no": "check sentinel_password",
		"redis://" + peers.FreeAddress(t) + "?master_name=limits": "no Sentinel answers",
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			f := watch(t, url)
			f.waitCause(t, want)
			if causes := f.causes(); strings.Contains(causes, "hunter2") || strings.Contains(causes, "password") != strings.Contains(want, "password") {
				t.Errorf("it told %q", causes)
			}
		})
	}
}

func TestASenselessSentinelCrashesNothing(t *testing.T) {
	t.Parallel()
	for _, reply := range []string{"*0\r\n", "*1\r\n$1\r\na\r\n", "*+01\r\n$1\r\na\r\n", "*-0\r\n", "%0\r\n", "|1\r\n+a\r\n+b\r\n*0\r\n"} {
		address := peers.Serve(t, func(_ context.Context, conn net.Conn) {
			for buffer := make([]byte, 1<<10); ; {
				n, err := conn.Read(buffer)
				if err != nil {
					return
				}
				if strings.Contains(string(buffer[:n]), "hello") {
					_, _ = io.WriteString(conn, "-ERR unknown command\r\n")
				} else {
					_, _ = io.WriteString(conn, reply)
				}
			}
		})
		watch(t, "redis://"+address+"?master_name=m&timeout=1m").waitCause(t, errNonsense.Error())
	}
}

func TestTheLimitsOnAReplyAndAURL(t *testing.T) {
	read := func(text string) error {
		var r reply
		for i := range len(text) {
			if !r.take(text[i]) {
				return errors.New("too much")
			}
		}
		return nil
	}
	peers.TryLimit(t, "bytes", 256<<10, 1<<20, "too much", func(_ *testing.T, n int) error { return read(strings.Repeat("a", n)) })
	peers.TryLimit(t, "announced sizes", 256<<10, 1<<30, "too much", func(_ *testing.T, n int) error {
		return read(fmt.Sprintf("*%d\r\n*%d\r\n", n/2, n-n/2))
	})
	peers.TryLimit(t, "addresses", 64, 5000, "more than 64", func(_ *testing.T, n int) error {
		return Options{URL: "redis://a?lease=1s" + strings.Repeat("&addr=b:1", n-1)}.Check()
	})
}

func TestEachFaultOfAURLGetsItsOwnHint(t *testing.T) {
	for url, want := range map[string]string{
		"redis://:p^w@host":                 "^",
		"redis://:12/w@host":                "percent-encode spaces",
		"redis://:p?w@host":                 "percent-encode spaces",
		"host:6379":                         "not a Redis URL",
		"redis://:pw@host/zero":             "number of a database",
		"redis://:pw@host:port":             "host or port",
		"redis://:pw@host:70000":            "up to 65535",
		"redis://:pw@a:1,b:2":               "addr=host:port",
		"redis://:pw@host?leese=1s":         "unknown option",
		"redis://host?addr=b":               "one host:port",
		"redis://host/1?addr=b:1":           "only database 0",
		"redis://host?master_name=":         "is empty",
		"redis://host?sentinel_password=pw": "no master_name",
		"unix://":                           "names no socket",

		"redis://:p,w@host/2?pool_size=3&dial_timeout=1s":         "<nil>",
		"redis://host?master_name=m&sentinel_password=p@w":        "<nil>",
		"unix://user:pw@/run/redis@1,2.sock?db=1":                 "<nil>",
		"unix:///run/redis@1.sock":                                "<nil>",
		"rediss://host/3?master_name=m&addr=b:1&addr=%5B::1%5D:2": "<nil>",
	} {
		if got := fmt.Sprint(Options{URL: url}.Check()); !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", url, got, want)
		}
	}
}
