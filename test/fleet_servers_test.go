//go:build unix

package test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// startPair starts two gateways, and has alice take both of her connections at the first.
func startPair(t *testing.T, files *peers.RedisTLS, settings peers.Settings) (a, b *peers.Gateway) {
	t.Helper()
	settings = settings.With(peers.Settings{"POLICY_FILE": policyOf(t, "max_connections: 2")}).With(redisFiles(files))
	a, b = startGuarded(t, settings), startGuarded(t, settings)
	dialFrom(t, a, fleetClient).Enter("alice")
	dialFrom(t, a, fleetClient).Enter("alice")
	return a, b
}

func expectSharedUnnoticed(t *testing.T, a, b *peers.Gateway) {
	t.Helper()
	if hasRoom(t, b) {
		t.Error("a third connection got in")
	}
	if output := a.Output() + b.Output(); strings.Contains(output, "Redis is down") {
		t.Error("Redis was taken to be down")
	}
}

// waitShared empties the servers, so that only counts which reach them from now on can hold the limit.
func waitShared(t *testing.T, b *peers.Gateway, servers ...*peers.Redis) {
	t.Helper()
	for _, server := range servers {
		server.Do(t, "FLUSHALL")
	}
	peers.Wait(t, "the counts to be registered again", func() bool {
		keys := ""
		for _, server := range servers {
			keys += server.Do(t, "KEYS", "amqp-gw:slots:*")
		}
		return keys != "" && !hasRoom(t, b)
	})
	waitGauge(t, b, "amqp_gw_redis_up", 1)
}

// dataRights are those in the manual.
const dataRights = "~amqp-gw:* +eval +evalsha +time +hget +hmget +hgetall +hset +hdel +pttl +pexpire"

func addRedisUser(t *testing.T, server *peers.Redis, user, rights string) {
	t.Helper()
	server.Do(t, append([]string{"ACL", "SETUSER", user, "on", ">" + user + "-secret"}, strings.Fields(rights)...)...)
}

func asGateway(server *peers.Redis) string {
	return strings.Replace(server.URL, ":"+server.Password, "gateway:gateway-secret", 1)
}

func withAndWithoutTLS(t *testing.T, test func(*testing.T, *peers.RedisTLS)) {
	for name, files := range map[string]*peers.RedisTLS{"plain": nil, "TLS": peers.NewRedisTLS(t)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, files)
		})
	}
}

func TestLimitsHoldThroughSentinel(t *testing.T) {
	t.Parallel()
	withAndWithoutTLS(t, func(t *testing.T, files *peers.RedisTLS) {
		redis := peers.StartRedisSentinels(t, files)
		first, second := redis.Sentinels[0], redis.Sentinels[1]
		for _, pair := range [][2]*peers.Redis{{redis.Primary, first}, {redis.Replica, second}} {
			addRedisUser(t, pair[0], "gateway", dataRights)
			addRedisUser(t, pair[1], "watcher", "+sentinel +subscribe +ping &*")
		}
		query := "?timeout=1m&master_name=" + peers.SentinelName + "&addr=" + second.Address
		a, b := startPair(t, files, peers.Settings{"REDIS_URL": asGateway(first) + query + "&lease=3s&sentinel_username=watcher&sentinel_password=watcher-secret"})
		expectSharedUnnoticed(t, a, b)

		first.Kill()
		redis.Primary.Kill()
		waitGauge(t, b, "amqp_gw_redis_up", 0)
		second.FailOver(t)
		waitShared(t, b, redis.Replica)

		startPair(t, files, peers.Settings{"REDIS_URL": first.URL + "/2" + query})
		if redis.Replica.Do(t, "-n", "2", "KEYS", "amqp-gw:slots:*") == "" {
			t.Error("the URL's database is empty")
		}
	})
}

func TestAFrozenSentinelIsPassedOver(t *testing.T) {
	t.Parallel()
	redis := peers.StartRedisSentinels(t, nil)
	redis.Sentinels[0].Signal(t, syscall.SIGSTOP)
	redis.Sentinels[1].Do(t, "ACL", "SETUSER", "default", "nopass") // It must take the primary's password all the same.
	url := fmt.Sprintf("%s?master_name=%s&addr=%s&lease=3s", redis.Sentinels[0].URL, peers.SentinelName, redis.Sentinels[1].Address)
	_, b := startPair(t, nil, peers.Settings{"REDIS_URL": url})
	waitShared(t, b, redis.Primary)
}

func TestLimitsHoldThroughACluster(t *testing.T) {
	t.Parallel()
	withAndWithoutTLS(t, func(t *testing.T, files *peers.RedisTLS) {
		cluster := peers.StartRedisCluster(t, files)
		seed := cluster.Primaries[0] // The URL does not say that it is a cluster.
		for _, node := range append([]*peers.Redis{cluster.Replica}, cluster.Primaries...) {
			addRedisUser(t, node, "gateway", dataRights+" +cluster|shards +cluster|slots +asking")
		}
		a, b := startPair(t, files, peers.Settings{"REDIS_URL": asGateway(seed) + "?lease=3s&timeout=1m"})
		expectSharedUnnoticed(t, a, b)
		dialFrom(t, a, fleetClient).Try(wire.Plain("bob", "wrong", ""), saslframe.Auth)
		if !slices.ContainsFunc(cluster.Primaries, func(node *peers.Redis) bool { return node.Do(t, "KEYS", "amqp-gw:backoff") != "" }) {
			t.Error("the failed login is on no node")
		}

		seed.Kill()
		waitGauge(t, b, "amqp_gw_redis_up", 0)
		cluster.Replica.Do(t, "CLUSTER", "FAILOVER", "TAKEOVER")
		survivors := []*peers.Redis{cluster.Replica, cluster.Primaries[1], cluster.Primaries[2]}
		waitShared(t, b, survivors...)

		// From here on the cluster lists the dead node as failed.
		for _, timeout := range []string{"500", "60000"} {
			for _, node := range survivors {
				node.Do(t, "CONFIG", "SET", "cluster-node-timeout", timeout)
			}
			peers.Wait(t, "the verdict", func() bool { return strings.Contains(cluster.Replica.Do(t, "CLUSTER", "NODES"), "master,fail,") })
		}
		url := seed.URL + "?timeout=1m&addr=" + cluster.Primaries[1].Address
		late := startGuarded(t, peers.Settings{"REDIS_URL": url, "POLICY_FILE": policyOf(t, "max_connections: 2")}.With(redisFiles(files)))
		peers.Wait(t, "a gateway whose first address is dead to share the limit", func() bool { return !hasRoom(t, late) })
	})
}

func redisFiles(files *peers.RedisTLS) peers.Settings {
	if files == nil {
		return nil
	}
	return peers.Settings{"REDIS_CA": files.CA, "REDIS_CERT": files.Cert, "REDIS_KEY": files.Key}
}

func TestAFrozenNodeOfAClusterIsLeftBehind(t *testing.T) {
	t.Parallel()
	cluster := peers.StartRedisCluster(t, nil)
	_, b := startPair(t, nil, peers.Settings{"REDIS_URL": cluster.Primaries[0].URL + "?lease=3s"})
	waitShared(t, b, cluster.Primaries...)
	cluster.Primaries[0].Signal(t, syscall.SIGSTOP)
	waitGauge(t, b, "amqp_gw_redis_up", 0)
	cluster.Replica.Do(t, "CLUSTER", "FAILOVER", "TAKEOVER")
	waitShared(t, b, cluster.Replica, cluster.Primaries[1], cluster.Primaries[2])
}

func TestRedisIsFoundAmongTheAddressesOfItsName(t *testing.T) {
	t.Parallel()
	dns, primary, port, admin := peers.StartDNS(t), peers.StartRedis(t), peers.FreePort(t), peers.FreeAddress(t)
	replica := peers.StartRedis(t, "--replicaof", "127.0.0.1", fmt.Sprint(peers.FreePort(t)))
	replica.Do(t, "CONFIG", "SET", "requirepass", primary.Password)
	peers.StartFront(t, fmt.Sprint("127.0.0.2:", port), primary.Address).HangsUp.Store(true)
	peers.StartFront(t, fmt.Sprint("127.0.0.3:", port), replica.Address)
	peers.StartFront(t, fmt.Sprint("127.0.0.4:", port), primary.Address)
	dns.Set("redis.test", "127.0.0.2", "127.0.0.3", "127.0.0.4")
	dns.KeepOrder()
	g := peers.StartCommand(t, dns.Command(t, peers.Settings{
		"LISTEN": "amqp://127.0.0.1:0", "ALLOW_PLAINTEXT": "true", "ADMIN": admin, "UPSTREAM": wire.StartBroker(t).URL,
		"REDIS_URL": strings.Replace(primary.URL, primary.Address, fmt.Sprint("redis.test:", port), 1) + "?timeout=1m",
	}, "serve"))
	g.WaitUntil(t, "a write at the primary", func() bool { return strings.Contains(primary.Do(t, "INFO", "commandstats"), "cmdstat_hset") })
	g.WaitLog(t, "ready")
	waitForSeries(t, admin, "amqp_gw_redis_up 1")
}

func TestIdleTLSConnectionsToRedisAreReplacedUnnoticed(t *testing.T) {
	t.Parallel()
	files := peers.NewRedisTLS(t)
	redis := files.StartRedis(t)
	a, b := startPair(t, files, peers.Settings{"REDIS_URL": redis.URL + "?lease=1h&timeout=1m&pool_size=20"})
	var logins []*wire.Conn
	for range 20 {
		logins = append(logins, dialFrom(t, b, fleetClient).Send(wire.SASL))
	}
	for i, c := range logins {
		c.Send(wire.Plain(fmt.Sprint("user", i), "wrong", ""))
	}
	for _, c := range logins {
		c.Offer()
		c.ExpectOutcome(saslframe.Auth)
	}
	redis.Do(t, "CONFIG", "SET", "timeout", "1")
	peers.Wait(t, "Redis to close them", func() bool { return strings.Contains(redis.Do(t, "INFO", "clients"), "connected_clients:1\r") })
	expectSharedUnnoticed(t, a, b)
}

func TestAReloadReplacesRedisAndItsPassword(t *testing.T) {
	t.Parallel()
	const query = "?lease=1h&timeout=1m"
	old, next := peers.StartRedis(t), peers.StartRedis(t)
	file := peers.WriteFile(t, "redis-url", old.URL+query)
	a, b := startPair(t, nil, peers.Settings{"REDIS_URL_FILE": file})
	if err := os.WriteFile(file, []byte(next.URL+query), 0o600); err != nil {
		t.Fatal(err)
	}
	a.WaitLog(t, "reloaded")
	b.WaitLog(t, "reloaded")
	old.Kill()
	peers.Wait(t, "the new server to hold the limit", func() bool { return !hasRoom(t, b) })
	expectSharedUnnoticed(t, a, b)
}

func TestRedisTLSSettingsThatWouldHaveNoEffect(t *testing.T) {
	t.Parallel()
	files := peers.NewRedisTLS(t)
	for want, settings := range map[string]peers.Settings{
		"REDIS_CA: has no effect without REDIS_URL":   {"REDIS_CA": files.CA},
		"REDIS_KEY: has no effect without REDIS_CERT": {"REDIS_URL": "rediss://localhost", "REDIS_KEY": files.Key},
		"use rediss://":   {"REDIS_URL": "redis://localhost", "REDIS_CA": files.CA},
		"has skip_verify": {"REDIS_URL": "rediss://localhost?skip_verify=true", "REDIS_CA": files.CA},
	} {
		result := peers.Run(t, settings.With(peers.Settings{"UPSTREAM": "amqp://localhost", "TLS_CERT": files.Cert, "TLS_KEY": files.Key}), "", "check")
		if result.ExitCode != 1 || !strings.Contains(result.Stderr, want) {
			t.Errorf("got %+v, want %q", result, want)
		}
	}
}
