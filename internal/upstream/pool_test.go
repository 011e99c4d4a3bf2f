package upstream_test

import (
	"context"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func poolOf(connectTimeout time.Duration, addresses ...string) (_ *upstream.Pool, first *upstream.Health) {
	options := upstream.Options{ConnectTimeout: connectTimeout}
	for _, address := range addresses {
		options.Brokers = append(options.Brokers, upstream.Broker{Health: &upstream.Health{Name: address}, Address: address})
	}
	return upstream.NewPool(options), options.Brokers[0].Health
}

func TestABrokerThatStallsAfterItsHeaderIsPassedOver(t *testing.T) {
	alive := wire.StartBroker(t).Address
	pool, stalled := poolOf(2*time.Second, peers.HostPort(t, wire.Misbehave(t, wire.SASL)), alive)
	ctx, cancel := context.WithTimeout(t.Context(), peers.Patience)
	defer cancel()
	conn, err := pool.LogIn(ctx, upstream.Client{}, upstream.Plain("alice", "any"))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if conn.Broker != alive || stalled.Problem() == nil {
		t.Errorf("got %s, and the other is %+v", conn.Broker, stalled.Problem())
	}
}

// overdue is a context in the moment between its deadline and the timer that ends it.
type overdue struct{ context.Context }

func (overdue) Deadline() (time.Time, bool) { return time.Unix(1, 0), true }

func TestNoClientCanHaveABrokerMarkedDown(t *testing.T) {
	// This broker wants SASL, and holds frames to the specification's size.
	strict := peers.Serve(t, func(_ context.Context, conn net.Conn) {
		if _, err := header.Accept(conn, header.SASL); err == nil {
			if _, err := saslframe.Read(conn, 512); err != nil {
				return
			}
		}
		_, _ = io.Copy(io.Discard, conn)
	})
	for name, test := range map[string]struct {
		ctx   context.Context
		login upstream.Login
	}{
		"without SASL":       {t.Context(), upstream.Login{}},
		"a long password":    {t.Context(), upstream.Plain("alice", strings.Repeat("x", 512))},
		"at the last moment": {overdue{t.Context()}, upstream.Plain("alice", "any")},
	} {
		pool, health := poolOf(peers.Patience, strict)
		if _, err := pool.LogIn(test.ctx, upstream.Client{}, test.login); err == nil || health.Problem() != nil {
			t.Errorf("%s: got %v, and the broker is %+v", name, err, health.Problem())
		}
	}
}
