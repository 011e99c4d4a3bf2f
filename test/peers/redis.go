package peers

import (
	"crypto/rand"
	"os/exec"
	"strconv"
	"testing"
)

// Redis is a private server that keeps nothing on disk.
type Redis struct {
	*Process
	Address  string // host:port
	Password string
	URL      string // with the password

	port int
}

// StartRedis starts a server for one test.
func StartRedis(t testing.TB) *Redis {
	t.Helper()
	r := &Redis{port: FreePort(t), Password: rand.Text()}
	r.Address = loopback(r.port)
	r.URL = "redis://:" + r.Password + "@" + r.Address
	r.Start(t)
	return r
}

// Start starts the server again, empty, after Kill.
func (r *Redis) Start(t testing.TB) {
	t.Helper()
	r.Process = Start(t, exec.Command(Need(t, "redis-server"), "--bind", "127.0.0.1", "--port", strconv.Itoa(r.port),
		"--requirepass", r.Password, "--save", "", "--dir", t.TempDir()))
	t.Cleanup(r.Kill)
	r.WaitLine(t, "Ready to accept connections")
}
