package test

import (
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

const fleetClient = "192.0.2.1"

func startReplicas(t *testing.T, redis *peers.Redis, lease string) (a, b *peers.Gateway) {
	t.Helper()
	settings := peers.Settings{"REDIS_URL": redis.URL + "?timeout=1m&lease=" + lease, "POLICY_FILE": policyOf(t, "max_connections: 2")}
	return startGuarded(t, settings), startGuarded(t, settings)
}

// hasRoom reports whether alice gets in, and leaves again.
func hasRoom(t *testing.T, g *peers.Gateway) bool {
	t.Helper()
	c := dialFrom(t, g, fleetClient)
	defer c.Close()
	left := len(g.Logs("left"))
	open := c.Try(wire.Plain("alice", peers.Password("alice"), ""), saslframe.OK).Send(wire.AMQP, wire.Open("")).ExpectOpen()
	if open.ContainerID == "amqp-gw" && strings.Contains(string(open.Properties), "connection-establishment-failed") {
		c.ExpectClose(amqp.ResourceLimitExceeded, "limit of 2 connections")
		return false
	}
	c.Close()
	g.WaitUntil(t, "the client to leave", func() bool { return len(g.Logs("left")) > left })
	return true
}

func TestReplicasShareAUsersLimit(t *testing.T) {
	t.Parallel()
	a, b := startReplicas(t, peers.StartRedis(t), "1h")
	first := dialFrom(t, a, fleetClient).Enter("alice")
	dialFrom(t, b, fleetClient).Enter("alice")
	if hasRoom(t, a) || hasRoom(t, b) {
		t.Fatal("a third connection got in")
	}
	dialFrom(t, b, fleetClient).Enter("bob")
	first.Close()
	peers.Wait(t, "the slot to be free at the other replica", func() bool { return hasRoom(t, b) })
}

func TestReplicasShareTheBackoff(t *testing.T) {
	t.Parallel()
	a, b := startReplicas(t, peers.StartRedis(t), "1h")
	// Each on its own would check eight guesses, more together than are tried.
	guessUntilBlocked(t, fleetClient, a, b)
	dialFrom(t, a, fleetClient).Enter("bob")
}

func TestAKilledReplicasSlotsExpire(t *testing.T) {
	t.Parallel()
	a, b := startReplicas(t, peers.StartRedis(t), "1500ms")
	dialFrom(t, a, fleetClient).Enter("alice")
	dialFrom(t, a, fleetClient).Enter("alice")
	peers.Wait(t, "the limit to hold", func() bool { return !hasRoom(t, b) })
	a.Kill()
	peers.Wait(t, "the slots to expire", func() bool { return hasRoom(t, b) })
}

func TestLimitsAreLocalWhileRedisIsDown(t *testing.T) {
	t.Parallel()
	redis := peers.StartRedis(t)
	a, b := startReplicas(t, redis, "3s")
	waitGauge(t, a, "amqp_gw_redis_up", 1)
	redis.Kill()
	dialFrom(t, a, fleetClient).Enter("alice")
	dialFrom(t, a, fleetClient).Enter("alice")
	if hasRoom(t, a) || !hasRoom(t, b) {
		t.Error("each replica must apply the limit by itself")
	}
	waitGauge(t, a, "amqp_gw_redis_up", 0)

	redis.Start(t)
	waitGauge(t, a, "amqp_gw_redis_up", 1)
	peers.Wait(t, "the slots to be registered again", func() bool { return !hasRoom(t, b) })
	for line := range strings.Lines(a.Output()) {
		if !strings.HasPrefix(line, "{") || strings.Contains(line, redis.Password) {
			t.Errorf("a line that is not the gateway's, or has the password: %s", line)
		}
	}
}
