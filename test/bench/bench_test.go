package main

import (
	"crypto/tls"
	"errors"
	"math"
	"net"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	goamqp "github.com/Azure/go-amqp"
	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(peers.Suite(m)) }

func TestTheWorkloadsRunThroughTheGateway(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the benchmark reads /proc")
	}
	p, err := parsePlan([]string{
		"-workloads", "small,publish,consume,cleartext,roundtrip,login,idle,open,rules",
		"-only", "^amqp-gw(, policy|, 100 rules|, artemis, audit)?$", "-rounds", "1", "-scale", "0.002", "-settle", "0",
	})
	check(t, err)
	var report strings.Builder
	p.run(t.Context(), t, &report)
	for _, w := range p.workloads {
		_, table, _ := strings.Cut(report.String(), w.title+"\n\n")
		if table, _, _ = strings.Cut(table, "\n\n"); !strings.Contains(table, "\n| amqp-gw") {
			t.Errorf("%s has no row for the gateway in:\n%s", w.name, &report)
		}
	}
}

func TestTheSinkSpeaksAMQP(t *testing.T) {
	s, ctx := startSink(t, plainMessage(bulkSize), false), t.Context()
	if _, err := goamqp.Dial(ctx, "amqp://"+s.address, &goamqp.ConnOptions{SASLType: goamqp.SASLTypePlain("ann", "wrong")}); err == nil {
		t.Error("a wrong password was let in")
	}
	conn, err := goamqp.Dial(ctx, "amqp://"+s.address, &goamqp.ConnOptions{SASLType: goamqp.SASLTypePlain("ann", password), MaxFrameSize: maxFrame})
	check(t, err)
	session, err := conn.NewSession(ctx, nil)
	check(t, err)
	_, err = session.NewSender(ctx, address, nil)
	check(t, err)
	receiver, err := session.NewReceiver(ctx, address, &goamqp.ReceiverOptions{Credit: 2})
	check(t, err)
	for range 5 {
		message, err := receiver.Receive(ctx, nil)
		check(t, err)
		if len(message.GetData()) != bulkSize {
			t.Fatalf("a message of %d bytes", len(message.GetData()))
		}
	}
	check(t, conn.Close())
}

func TestAnyChangeToAMessageIsNoticed(t *testing.T) {
	m := jmsMessage(user(0), address)
	sender, receiver := series{template: m}, series{template: m}
	first := slices.Clone(sender.next())
	for i := range first {
		altered := slices.Clone(first)
		altered[i] ^= 1
		if err := receiver.accept(altered); !errors.Is(err, errAltered) {
			t.Errorf("a change to byte %d gave %v", i, err)
		}
	}
	if receiver.accept(sender.next()) == nil {
		t.Error("a lost message went unnoticed")
	}
	check(t, receiver.accept(first))
	if receiver.accept(first) == nil {
		t.Error("a repeated message went unnoticed")
	}
}

func TestAnotherHandshakeIsRefused(t *testing.T) {
	own := []tls.Certificate{certificate.TLS()}
	for want, config := range map[string]*tls.Config{
		"negotiated TLS_ECDHE":   {Certificates: own, MaxVersion: tls.VersionTLS12},
		"handshake failure":      {Certificates: own, CurvePreferences: []tls.CurveID{tls.CurveP256}},
		"the certificate is not": {Certificates: []tls.Certificate{authority.Server().TLS()}},
	} {
		server := listen(t, func(conn net.Conn) { _ = tls.Server(conn, config).Handshake() })
		if _, err := dial(server, clientTLS(), user(0)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTheReportComparesMediansWithTheBestPeer(t *testing.T) {
	rounds := func(costs ...float64) (samples [][]float64) {
		for _, cost := range costs {
			samples = append(samples, []float64{cost, math.NaN()})
		}
		return samples
	}
	r := result{workload: workload{title: "Work", columns: []string{"Cost", "Other"}}, rows: []row{
		{contender{name: "own", target: 1}, rounds(9, 1100, 11)},
		{contender{name: "more", target: 1.1, over: "own"}, rounds(9, 1199, 12)},
		{contender{name: "slow", reference: true}, rounds(1, 30, 30)},
		{contender{name: "fast", reference: true}, rounds(10, 10, 10)},
	}}
	var report strings.Builder
	r.print(&report)
	printTargets(&report, []result{r})
	for _, line := range []string{
		"| own | 11.0 | 9.00–1,100 | 1.10 |  |",
		"| Work | own | fast | 1.10 | 1.00 | **no** |",
		"| Work | more | own | 1.09 | 1.10 | yes |",
	} {
		if !strings.Contains(report.String(), line) {
			t.Errorf("no line %s in:\n%s", line, &report)
		}
	}
	if got := quantile([]time.Duration{100, 0}, 0.99); got != 99 {
		t.Errorf("p99 is %d", got)
	}
}

func TestTrialsTakeTurnsAndAllCleanUpWhenOneFails(t *testing.T) {
	var steps []string
	job := func(name string, pauses int, end func()) func(func()) {
		return func(pause func()) {
			defer func() { steps = append(steps, name+" cleans up") }()
			for range pauses {
				steps = append(steps, name)
				pause()
			}
			end()
		}
	}
	var running sync.WaitGroup
	running.Go(func() {
		err := takeTurns(t.Context(), []func(func()){job("a", 9, t.Fail), job("b", 1, func() {}), job("c", 2, runtime.Goexit)})
		t.Errorf("the round went on, and returned %v", err)
	})
	running.Wait()
	if got := strings.Join(steps, ", "); got != "a, b, c, a, b cleans up, c, a, c cleans up, a cleans up" {
		t.Error(got)
	}
}

func TestWrongFlagsAreExplained(t *testing.T) {
	for want, args := range map[string][]string{
		"choose from small": {"-workloads", "publsh"},
		"must be positive":  {"-rounds", "0"},
		"only flags":        {"publish"},
		"missing closing":   {"-only", "("},
	} {
		if _, err := parsePlan(args); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v gave %v", args, err)
		}
	}
}
