package main

import (
	"context"
	"testing"
	"time"

	goamqp "github.com/Azure/go-amqp"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// sacredStore has an account for each worker, since logins in flight for the same one would share a session.
var sacredStore = peers.Once(func(t testing.TB) string {
	server := peers.StartSacred(t, nil)
	defer server.Stop()
	for worker := range loginsAtOnce {
		server.CreateAccount(t, user(worker), password)
	}
	return server.Settings["SACRED_STORE"]
})

func logins(t *trial) []float64 {
	s := startSink(t, plainMessage(smallSize), false)
	done := s.opens.Load
	if t.sacred {
		server := peers.StartSacred(t, peers.Settings{"SACRED_STORE": sacredStore(t), "ADMIN": peers.FreeAddress(t)})
		if t.binary != "" { // the server's cost counts too, so it must be the same build
			server.Stop()
			cmd := peers.Command(t, server.Settings, "sacred", "serve")
			cmd.Path = t.binary
			server.Process = peers.StartCommand(t, cmd)
			server.WaitListening(t, server.Address)
		}
		server.WaitListening(t, server.Settings["ADMIN"])
		t.settings = peers.Settings{"AUTH_CACHE": "0", "SACRED": server.Settings["SACRED"], "SACRED_CA": server.Settings["SACRED_CA"]}
		t.pids = append(t.pids, server.PID())
		done = func() int64 {
			return int64(metric(t, server.Settings["ADMIN"], `amqp_gw_sacred_logins_total{outcome="ok"}`))
		}
	}
	t.startBefore(s)
	var took timings
	e := t.carry(load{workers: loginsAtOnce, each: t.scaled(60), took: &took, done: done, work: func(worker, n int) error {
		return took.repeat(n, func() error {
			c, err := dial(t.address, t.tls, user(worker))
			if err != nil {
				return err
			}
			return c.close()
		})
	}})
	return []float64{e.cpuEach(time.Microsecond), e.perSecond(), milliseconds(e.p99)}
}

func timeToOpen(t *trial) []float64 {
	s := startSink(t, plainMessage(smallSize), false)
	t.start(startDistance(t, s.address, brokerDistance))
	const workers = 4
	var took timings
	each := t.scaled(8)
	t.each(workers, func(worker int) error {
		ctx, cancel := context.WithTimeout(context.Background(), peers.Patience)
		defer cancel()
		for range each {
			began := time.Now()
			conn, err := goamqp.Dial(ctx, "amqps://"+t.address,
				&goamqp.ConnOptions{TLSConfig: clientTLS(), SASLType: goamqp.SASLTypePlain(user(worker), password)})
			if err != nil {
				return err
			}
			took.add(time.Since(began))
			conn.Close() // fails with EOF where a proxy hangs up at close_notify sooner than go-amqp does
		}
		return nil
	})
	if got := s.opens.Load(); got != int64(workers*each) {
		t.Fatalf("through %s, the sink counted %d opens of %d", t.name, got, workers*each)
	}
	all := took.take()
	return []float64{milliseconds(quantile(all, 0.5)), milliseconds(quantile(all, 0.99))}
}
