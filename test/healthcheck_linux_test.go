package test

import (
	"net"
	"strings"
	"syscall"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/memqueue"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestHealthcheckPassesFromTheStartThroughTheDrain(t *testing.T) {
	t.Parallel()
	if got := peers.Run(t, nil, "", "healthcheck"); got.ExitCode != 1 || !strings.Contains(got.Stderr, "/healthz") {
		t.Errorf("outside the image: %+v", got)
	}
	variable := "HEALTHCHECK_SOCKET=" + peers.Queue()
	start := func(settings peers.Settings, command string) *peers.Process {
		cmd := peers.Command(t, settings, command)
		cmd.Env = append(cmd.Env, variable)
		return peers.StartCommand(t, cmd)
	}
	healthy := func() bool {
		return start(peers.Settings{"CONFIG": "no such file"}, "healthcheck").WaitExit(t) == 0
	}
	if healthy() {
		t.Error("it passes without a server")
	}
	address := peers.FreeAddress(t)
	broker := "amqp://" + peers.Serve(t, new(memqueue.Broker).ServeConn)
	g := start(peers.Settings{"LISTEN": "amqp://" + address, "ALLOW_PLAINTEXT": "true", "ADMIN": "off", "UPSTREAM": broker, "DRAIN_GRACE": "1h"}, "serve")
	g.WaitUntil(t, "a passing health check", healthy)
	conn := peers.GoAMQP.MustConnect(t, peers.Dial{URL: "amqp://" + address, User: "alice", Password: "secret"})
	g.Signal(t, syscall.SIGTERM)
	g.WaitUntil(t, "the drain", func() bool {
		late, err := net.Dial("tcp", address)
		return err != nil || late.Close() != nil
	})
	if !healthy() {
		t.Error("it fails during the drain")
	}
	conn.Close()
	if g.WaitExit(t); healthy() {
		t.Error("it passes after the end")
	}
}
