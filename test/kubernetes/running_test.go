package kubernetes

import (
	"crypto/tls"
	"os/exec"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestPlainManifestServes(t *testing.T) {
	t.Parallel()
	c := newCluster(t, mustDecode(t, read(t, deployment)))
	stopBroker := c.startBroker()
	c.secrets["amqp-gw"]["redis-url"] = peers.StartRedis(t).URL
	gateway := c.start("amqp-gw")

	conn := peers.GoAMQP.MustConnect(t, c.alice())
	conn.RoundTrip("/queues/alice.inbox", "hello")
	if conn.Send("/queues/bob.inbox", peers.Message{Body: "hello"}) == nil {
		t.Error("the policy is not in force")
	}
	if list := mustOutput(t, gateway.exec("connections", "list")); !strings.Contains(list, "alice") {
		t.Errorf("kubectl exec would list %q", list)
	}

	c.secrets["amqp-gw-tls"] = c.issue("renewed.example.com")
	gateway.syncVolumes()
	peers.Wait(t, "the renewed certificate", func() bool {
		conn, err := tls.Dial("tcp", c.resolve("amqp-gw", 5671), &tls.Config{RootCAs: c.ca.Pool(), ServerName: "renewed.example.com"})
		return err == nil && conn.Close() == nil
	})
	conn.RoundTrip("/queues/alice.inbox", "still here")

	stopBroker()
	peers.Wait(t, "the readiness probe to fail", func() bool { return !gateway.ready() })
	if !gateway.alive() {
		t.Error("a broker that is down would have the gateway restarted")
	}
}

// startSacredExample starts every pod of that example, on a real PostgreSQL and Redis, and gives alice an account.
func startSacredExample(t *testing.T, values ...string) (c *cluster, gateway, sacred *pod, database *peers.PostgresServer) {
	c = newCluster(t, render(t, append([]string{read(t, examples+"sacred.yaml")}, values...)...))
	c.startBroker()
	database = peers.StartPostgres(t)
	c.secrets["amqp-gw-sacred"]["store"] = database.URL
	c.start("amqp-gw-redis")
	sacred, gateway = c.start("amqp-gw-sacred"), c.start("amqp-gw")

	invitation := strings.TrimSpace(mustOutput(t, sacred.exec("sacred", "invite", "--user", "alice")))
	c.sacredClient("create", "--user", "alice", "--invitation", invitation)
	return c, gateway, sacred, database
}

// sacredClient runs a command of alice's through the SACRED server's Service.
func (c *cluster) sacredClient(args ...string) {
	settings := peers.Settings{"SACRED": "sacred://" + c.resolve("amqp-gw-sacred", 1118), "SACRED_CA": peers.CAFile(c.t, c.ca)}
	cmd := peers.Command(c.t, settings, append([]string{"sacred"}, args...)...)
	cmd.Stdin = strings.NewReader(peers.Password("alice") + "\n")
	mustOutput(c.t, cmd)
}

func TestSacredExampleServes(t *testing.T) {
	t.Parallel()
	c, _, sacred, database := startSacredExample(t)
	peers.GoAMQP.MustConnect(t, c.alice()).RoundTrip("alice.inbox", "hello")
	c.failLogin()

	redis := c.resolve("amqp-gw-redis", 6379)
	if keys := redisKeys(t, redis, c.secrets["amqp-gw"]["redis-password"]); !strings.Contains(keys, "amqp-gw:") {
		t.Errorf("the failed login is not in Redis, which has %q", keys)
	}
	if keys := redisKeys(t, redis, ""); !strings.Contains(keys, "NOAUTH") {
		t.Errorf("without a password, Redis answers %q", keys)
	}

	database.Kill()
	peers.Wait(t, "the readiness probe to fail", func() bool { return !sacred.ready() })
	if !sacred.alive() {
		t.Error("a database that is down would have the server restarted")
	}
}

func redisKeys(t *testing.T, address, password string) string {
	if password != "" {
		address = "default:" + password + "@" + address
	}
	return mustOutput(t, exec.Command(peers.Need(t, "redis-cli"), "-u", "redis://"+address, "keys", "*"))
}

func TestGracePeriodOutlastsTheDrain(t *testing.T) {
	t.Parallel()
	// The gateway closes what is left after its drain within this time.
	const closing = 5 * time.Second
	for _, values := range []string{
		"{}", "settings: {drain_grace: null}", "settings: {drain_grace: 0}",
		"settings: {drain_grace: 1h0.5m1500ms}", "shutdownDelaySeconds: 300",
	} {
		t.Run(values, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, render(t, read(t, examples+"service-account.yaml"), values))
			c.startBroker()
			gateway := c.start("amqp-gw")
			gateway.Signal(t, syscall.SIGTERM)
			drain, err := time.ParseDuration(gateway.WaitLog(t, "draining")["grace"])
			must(t, err)
			left := *gateway.workload.Spec.TerminationGracePeriodSeconds - gateway.container.Lifecycle.PreStop.Sleep.Seconds
			if spare := time.Duration(left)*time.Second - drain - closing; spare < 10*time.Second || spare >= 11*time.Second {
				t.Errorf("a drain of %v leaves %v to spare, and should leave 10 s", drain, spare)
			}
		})
	}
}

// The running gateway gets each upgrade's files, and itself says whether it needs a restart.
func TestPodsAreReplacedOnlyIfTheyMustBe(t *testing.T) {
	t.Parallel()
	const base = `
image: {repository: amqp-gw, tag: local}
tls: {existingSecret: amqp-gw-tls}
existingSecret: amqp-gw
settings: {upstream_file: ../secrets/upstream, users_file: ../secrets/users}`
	before := render(t, base)
	for values, replaced := range map[string]bool{
		"policy: 'rules: [{send: [other]}]'":                   false,
		"settings: {max_connections: 100, log_links: 'off'}":   false,
		"settings: {admin_token_file: ../secrets/admin-token}": false,
		"settings: {redis_url_file: ../secrets/redis-url}":     true,
		"settings: {log_level: debug}":                         true,
		"settings: {log_format: json}":                         true,
		"settings: {reuse_port: true}":                         true,
		"{files: {other.yaml: 'rules: []'}, replicaCount: 9}":  false,
	} {
		t.Run(values, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, before)
			c.startBroker()
			gateway := c.start("amqp-gw")
			c.objects = render(t, base, values)
			gateway.syncVolumes()
			gateway.WaitLog(t, "reloaded")
			needed := strings.Contains(gateway.Output(), "takes effect at the next start")
			done := !reflect.DeepEqual(gateway.workload, c.workloads()["amqp-gw"])
			if needed != replaced || done != replaced {
				t.Errorf("the gateway asks for a restart: %t; the chart makes one: %t; want %t", needed, done, replaced)
			}
		})
	}
}

func TestSacredSettingsReplaceOnlyItsPods(t *testing.T) {
	t.Parallel()
	base := read(t, examples+"sacred.yaml")
	before, after := render(t, base).workloads(), render(t, base, "sacred: {settings: {sacred_signup: closed}}").workloads()
	for name := range before {
		if replaced := !reflect.DeepEqual(before[name], after[name]); replaced != (name == "amqp-gw-sacred") {
			t.Errorf("%s is replaced: %t", name, replaced)
		}
	}
}
