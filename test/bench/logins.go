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

// startSacred starts the server that checks the gateway's logins, and returns a count of those that it has let in.
func (t *trial) startSacred() (logins func() int64) {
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
	return func() int64 {
		return int64(metric(t, server.Settings["ADMIN"], `amqp_gw_sacred_logins_total{outcome="ok"}`))
	}
}

// logins connects, logs in with PLAIN, opens and closes.
func logins(t *trial) []float64 {
	l := load{workers: loginsAtOnce, each: t.scaled(50), took: new(timings)}
	if t.sacred {
		l.done = t.startSacred()
	}
	s := t.startWithSink(plainMessage(smallSize), false)
	if !t.sacred {
		l.done = s.opens.Load
	}
	var dialers []*dialer
	for range l.workers {
		dialers = append(dialers, t.dialer())
	}
	l.work = func(worker, n int) error {
		return l.took.repeat(n, func() error {
			c, err := dialers[worker].logIn(user(worker))
			if err != nil {
				return err
			}
			return c.close()
		})
	}
	e := t.carry(l)
	if t.upstreamTLS { // one that does not resume does more work than the others
		t.Logf("%s resumed %d of %d sessions with the broker", t.name, s.resumed.Load(), s.opens.Load())
	}
	return []float64{e.cpuEach(time.Microsecond), e.perSecond(), milliseconds(e.p99)}
}

func timeToOpen(t *trial) []float64 {
	s := &sink{message: plainMessage(smallSize)}
	t.start(startDistance(t, s.start(t), brokerDistance))
	const workers = 4
	var took timings
	each := t.scaled(8)
	t.each(workers, func(worker int) error {
		ctx, cancel := context.WithTimeout(context.Background(), peers.Patience)
		defer cancel()
		for range each {
			began := time.Now()
			conn, err := goamqp.Dial(ctx, "amqps://"+t.address,
				&goamqp.ConnOptions{TLSConfig: t.dialer().tlsConfig(), SASLType: goamqp.SASLTypePlain(user(worker), password)})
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
