package main

import (
	"crypto/tls"
	"errors"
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

func brieflyOnLinux(t *testing.T, workloads, only string) plan {
	if runtime.GOOS != "linux" {
		t.Skip("the benchmark reads /proc")
	}
	p, err := parsePlan([]string{"-workloads", workloads, "-only", only, "-rounds", "1", "-scale", "0.002", "-settle", "0"})
	check(t, err)
	return p
}

func TestTheWorkloadsRunThroughTheGateway(t *testing.T) {
	p := brieflyOnLinux(t, "small,roundtrip,publish,consume,both-legs,cleartext,websocket,login-rsa,login-resumed,open,rules,idle",
		"^amqp-gw(, 1,000 rules|, rabbitmq|, artemis, audit)?$")
	var report strings.Builder
	p.run(t.Context(), t, &report)
	for _, w := range p.workloads {
		if !strings.Contains(report.String(), "\n| "+w.title) {
			t.Errorf("%s has no row in:\n%s", w.name, &report)
		}
	}
}

func TestThePeersTakeTheirConfigurations(t *testing.T) {
	p := brieflyOnLinux(t, "both-legs,cleartext,login-resumed", "^(HAProxy|nginx)(, 64 KiB)?$")
	for _, w := range p.workloads {
		if best, found := p.measure(t.Context(), t, w).best(); !found || best.median(0) <= 0 {
			t.Errorf("%s measured no peer: %v", w.name, best.samples)
		}
	}
}

func TestTheSinkSpeaksAMQP(t *testing.T) {
	s := &sink{message: plainMessage(bulkSize)}
	url, ctx := "amqp://"+s.start(t), t.Context()
	if _, err := goamqp.Dial(ctx, url, &goamqp.ConnOptions{SASLType: goamqp.SASLTypePlain("ann", "wrong")}); err == nil {
		t.Error("a wrong password was let in")
	}
	conn, err := goamqp.Dial(ctx, url, &goamqp.ConnOptions{SASLType: goamqp.SASLTypePlain("ann", password), MaxFrameSize: maxFrame})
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
	own := []tls.Certificate{ecCertificate.TLS()}
	for want, config := range map[string]*tls.Config{
		"negotiated TLS_ECDHE":   {Certificates: own, MaxVersion: tls.VersionTLS12},
		"handshake failure":      {Certificates: own, CurvePreferences: []tls.CurveID{tls.CurveP256}},
		"the certificate is not": {Certificates: []tls.Certificate{authority.Server().TLS()}},
	} {
		server := listen(t, func(conn net.Conn) { _ = tls.Server(conn, config).Handshake() })
		d := dialer{address: server}
		if _, err := d.logIn(user(0)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAFullHandshakeIsRefusedWhereOneMustResume(t *testing.T) {
	s := &sink{tls: sinkTLS(), message: plainMessage(smallSize)}
	s.tls.SessionTicketsDisabled = true
	d := dialer{transport: transport{resume: true}, address: s.start(t)}
	c, err := d.logIn(user(0))
	check(t, err)
	check(t, c.close())
	if _, err := d.logIn(user(0)); err == nil || !strings.Contains(err.Error(), "resumed=false") {
		t.Errorf("the second connection gave %v", err)
	}
}

func TestTheReportComparesMediansWithTheBestPeer(t *testing.T) {
	rounds := func(costs ...float64) (samples [][]float64) {
		for _, cost := range costs {
			samples = append(samples, []float64{cost, 0})
		}
		return samples
	}
	w := workload{title: "Work", measures: []string{"Cost"}, details: []string{"Other"}}
	own := row{contender{name: "own", note: "done well"}, rounds(9, 1100, 11)}
	var report strings.Builder
	printTable(&report, []result{
		{workload: w, rows: []row{
			own,
			{contender{name: "slow", reference: true}, rounds(1, 30, 30)},
			{contender{name: "fast", reference: true}, rounds(10, 10, 10)},
		}},
		{workload: w, rows: []row{own}},
	})
	for _, line := range []string{
		"| Work, done well | Cost | 11.0 | fast | 10.0 | 1.10 | 0.90–110.00 |\n",
		"| Work, done well | Cost | 11.0 |  |  |  |  |\n",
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
