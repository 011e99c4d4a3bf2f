package test

import (
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// faultyWriter fails or swallows what it is given, while it is told to.
type faultyWriter struct {
	io.Writer
	gone, silent *atomic.Bool
}

func (w faultyWriter) Write(p []byte) (int, error) {
	switch {
	case w.gone.Load():
		return 0, net.ErrClosed
	case w.silent.Load():
		return len(p), nil
	}
	return w.Writer.Write(p)
}

func TestSacredIsNotReadyWhileItsStoreIsDead(t *testing.T) {
	t.Parallel()
	store := peers.Postgres(t)
	postgres := peers.HostPort(t, store)
	var gone, silent atomic.Bool
	relay := peers.Serve(t, func(_ context.Context, server net.Conn) {
		database, err := net.Dial("tcp", postgres)
		if err != nil {
			t.Error(err)
			return
		}
		defer database.Close()
		go func() { _, _ = io.Copy(server, database) }()
		_, _ = io.Copy(faultyWriter{database, &gone, &silent}, server)
	})
	s := peers.StartSacred(t, peers.Settings{"ADMIN": "127.0.0.1:0", "SACRED_STORE": strings.Replace(store, postgres, relay, 1)})
	admin := s.WaitLog(t, "admin listening")["address"]
	ready := func() bool {
		status, _ := askAdmin(t, admin, "GET /readyz")
		return status == http.StatusOK
	}
	s.WaitUntil(t, "readiness", ready)
	for name, fault := range map[string]*atomic.Bool{"gone": &gone, "silent": &silent} {
		fault.Store(true)
		status, body := askAdmin(t, admin, "GET /readyz")
		if status != http.StatusServiceUnavailable || !strings.Contains(body, "store does not answer") || strings.Contains(body, relay) {
			t.Errorf("the store is %s: got %d %q", name, status, body)
		}
		expectAdmin(t, admin, "GET /healthz", http.StatusOK, "ok")
		fault.Store(false)
		s.WaitUntil(t, "readiness after the store was "+name, ready)
	}
	s.WaitLog(t, "not ready")
}
