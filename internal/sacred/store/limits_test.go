package store

import (
	"strings"
	"sync"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestTheLimitOnAKey(t *testing.T) {
	peers.TryLimit(t, "the shortest", 32, 1, "32", func(_ *testing.T, n int) error { return CheckKey(strings.Repeat("k", n)) })
}

func TestTheLimitOnConnectionsToPostgres(t *testing.T) {
	const limit, more = 8, 100
	s := mustOpen(t, peers.Postgres(t), "")
	var waiting sync.WaitGroup
	defer waiting.Wait()
	for range limit {
		conn, err := s.db.Conn(t.Context())
		want(t, err, nil)
		defer conn.Close()
	}
	for range more {
		waiting.Go(func() {
			if err := s.Ping(t.Context()); err != nil {
				t.Error(err)
			}
		})
	}
	peers.Wait(t, "the others to wait for a connection", func() bool { return s.db.Stats().WaitCount >= more })
	if open := s.db.Stats().OpenConnections; open != limit {
		t.Errorf("%d connections are open", open)
	}
}
