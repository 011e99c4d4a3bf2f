package peers

import (
	"crypto/rand"
	"fmt"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// Redis is a private server or Sentinel that keeps no data on disk.
type Redis struct {
	*Process
	Address  string // host:port
	Password string
	URL      string // with the password

	port    int
	tls     *RedisTLS
	options []string
}

// RedisTLS are the files of servers that speak only TLS, also among themselves.
// Their certificate has the name localhost and no IP address, and serves a client too.
type RedisTLS struct{ CA, Cert, Key string }

// NewRedisTLS makes a CA and a certificate.
func NewRedisTLS(t testing.TB) *RedisTLS {
	t.Helper()
	ca := devca.New("Redis CA")
	files := &RedisTLS{CA: CAFile(t, ca)}
	files.Cert, files.Key = CertFiles(t, ca.Issue(devca.Request{Hosts: []string{"localhost"}}))
	return files
}

// StartRedis starts a server for one test, with more options for redis-server.
func StartRedis(t testing.TB, options ...string) *Redis {
	t.Helper()
	return startRedis(t, nil, rand.Text(), options...)
}

// StartRedis starts a server with these files. It wants a client certificate unless the options say otherwise.
func (files *RedisTLS) StartRedis(t testing.TB, options ...string) *Redis {
	t.Helper()
	return startRedis(t, files, rand.Text(), options...)
}

func startRedis(t testing.TB, files *RedisTLS, password string, options ...string) *Redis {
	t.Helper()
	r := &Redis{port: FreePort(t), Password: password, tls: files, options: options}
	r.Address = loopback(r.port)
	if r.URL = "redis://:" + password + "@" + r.Address; files != nil {
		r.URL = fmt.Sprintf("rediss://:%s@localhost:%d", password, r.port)
	}
	r.Start(t)
	return r
}

// Start starts the server again, empty, after Kill.
func (r *Redis) Start(t testing.TB) {
	t.Helper()
	port := strconv.Itoa(r.port)
	cmd := exec.Command(Need(t, "redis-server"), r.options...)
	cmd.Args = append(cmd.Args, "--bind", "127.0.0.1", "--requirepass", r.Password, "--dir", t.TempDir())
	ready := "+monitor"
	if len(r.options) < 2 || r.options[1] != "--sentinel" {
		ready = "Ready to accept connections"
		cmd.Args = append(cmd.Args, "--save", "", "--masterauth", r.Password, "--repl-diskless-sync-delay", "0")
	}
	if r.tls == nil {
		cmd.Args = append(cmd.Args, "--port", port)
	} else {
		cmd.Args = append(cmd.Args, "--port", "0", "--tls-port", port, "--tls-replication", "yes", "--tls-cluster", "yes",
			"--tls-ca-cert-file", r.tls.CA, "--tls-cert-file", r.tls.Cert, "--tls-key-file", r.tls.Key)
	}
	r.Process = Start(t, cmd)
	t.Cleanup(r.Kill)
	r.WaitLine(t, ready)
}

// Do runs a command through redis-cli, and returns its output.
func (r *Redis) Do(t testing.TB, command ...string) string {
	t.Helper()
	cmd := exec.Command(Need(t, "redis-cli"), "-h", "127.0.0.1", "-p", strconv.Itoa(r.port), "--no-auth-warning", "-e", "-a", r.Password)
	if r.tls != nil {
		cmd.Args = append(cmd.Args, "--tls", "--cacert", r.tls.CA, "--cert", r.tls.Cert, "--key", r.tls.Key)
	}
	cmd.Args = append(cmd.Args, command...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%q: %v: %s", command, err, output)
	}
	return strings.TrimSpace(string(output))
}

func (r *Redis) waitFor(t testing.TB, words string, command ...string) {
	t.Helper()
	r.WaitUntil(t, words, func() bool { return strings.Contains(r.Do(t, command...), words) })
}

// SentinelName is what the Sentinels of a RedisSentinels call their primary.
const SentinelName = "limits"

// RedisSentinels are a primary, its replica, and Sentinels that watch them. All have one password.
type RedisSentinels struct {
	Primary, Replica *Redis
	Sentinels        []*Redis
}

// StartRedisSentinels starts two Sentinels, which fail over only when told to. Files may be nil.
func StartRedisSentinels(t testing.TB, files *RedisTLS) RedisSentinels {
	t.Helper()
	password := rand.Text()
	s := RedisSentinels{Primary: startRedis(t, files, password)}
	s.Replica = startRedis(t, files, password, "--replicaof", "127.0.0.1", strconv.Itoa(s.Primary.port))
	s.Replica.waitFor(t, "master_link_status:up", "INFO", "replication")
	for range 2 {
		config := fmt.Sprintf("sentinel monitor %s 127.0.0.1 %d 2\nsentinel auth-pass %[1]s %[3]s\n", SentinelName, s.Primary.port, password)
		s.Sentinels = append(s.Sentinels, startRedis(t, files, password, WriteFile(t, "sentinel.conf", config), "--sentinel"))
	}
	return s
}

// FailOver has a Sentinel promote the replica, and waits until it has.
func (r *Redis) FailOver(t testing.TB) {
	t.Helper()
	r.waitFor(t, "master-link-status\nok", "SENTINEL", "REPLICAS", SentinelName)
	r.Do(t, "SENTINEL", "FAILOVER", SentinelName)
	r.WaitLine(t, "+switch-master")
}

// RedisCluster is three primaries and a replica of the first.
type RedisCluster struct {
	Primaries []*Redis
	Replica   *Redis
}

// StartRedisCluster waits until every node serves. The replica takes over only when told to. Files may be nil.
func StartRedisCluster(t testing.TB, files *RedisTLS) RedisCluster {
	t.Helper()
	password := rand.Text()
	var nodes []*Redis
	var meetings [][]string
	for i, slots := range [][]string{{"0", "5460"}, {"5461", "10922"}, {"10923", "16383"}, nil} {
		bus := strconv.Itoa(FreePort(t))
		node := startRedis(t, files, password, "--cluster-enabled", "yes", "--cluster-port", bus,
			"--cluster-config-file", filepath.Join(t.TempDir(), "nodes.conf"), "--cluster-replica-no-failover", "yes")
		node.Do(t, "CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		if slots != nil {
			node.Do(t, append([]string{"CLUSTER", "ADDSLOTSRANGE"}, slots...)...)
		}
		for _, meeting := range meetings {
			node.Do(t, meeting...)
		}
		nodes, meetings = append(nodes, node), append(meetings, []string{"CLUSTER", "MEET", "127.0.0.1", strconv.Itoa(node.port), bus})
	}
	for _, node := range nodes {
		node.waitFor(t, "cluster_state:ok", "CLUSTER", "INFO")
	}
	cluster := RedisCluster{nodes[:3], nodes[3]}
	cluster.Replica.Do(t, "CLUSTER", "REPLICATE", nodes[0].Do(t, "CLUSTER", "MYID"))
	cluster.Replica.waitFor(t, "master_link_status:up", "INFO", "replication")
	return cluster
}
