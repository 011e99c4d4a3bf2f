package test

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"io"
	"net"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/memqueue"
	"github.com/amqp-gw/amqp-gw/internal/probe"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

type probeCase struct {
	args     []string
	exitCode int
	want     string // a pattern for standard output
}

func runProbes(t *testing.T, password string, cases map[string]probeCase) {
	for name, test := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			result := peers.Run(t, nil, password+"\n", append([]string{"probe", "--timeout", "1m"}, test.args...)...)
			if result.ExitCode != test.exitCode || !regexp.MustCompile("(?s)"+test.want).MatchString(result.Stdout) {
				t.Errorf("exit code %d, want %d and %s in:\n%s", result.ExitCode, test.exitCode, test.want, result.Stdout)
			}
			if output := result.Stdout + result.Stderr; strings.Contains(output, password) || strings.Contains(output, "\x1b") {
				t.Errorf("the output holds the password or an escape: %q", output)
			}
		})
	}
}

func TestProbeOfTheGateway(t *testing.T) {
	t.Parallel()
	users := peers.WriteFile(t, "users", "")
	peers.Run(t, nil, "hunter2\n", "user", "add", "alice", "--file", users, "--scram", "--iterations", "4096")
	clientCA := devca.New("clients")
	cert, key := peers.CertFiles(t, clientCA.Client("carol"))
	g := peers.StartGateway(t, peers.Settings{
		"LISTEN":         "amqps://127.0.0.1:0,amqp://127.0.0.1:0,wss://127.0.0.1:0",
		"UPSTREAM":       "amqp://" + peers.Serve(t, new(memqueue.Broker).ServeConn),
		"UPSTREAM_LOGIN": "none",
		"USERS_FILE":     users,
		"TLS_CLIENT_CA":  peers.CAFile(t, clientCA),
	})
	ca := "--ca=" + g.CAFile
	runProbes(t, "hunter2", map[string]probeCase{
		"PLAIN":          {[]string{g.URL, ca, "-u", "alice"}, 0, `TLS 1\.3.*CN=localhost.*PLAIN as alice: outcome ok.*in-memory queue.*ok +close`},
		"SCRAM":          {[]string{g.URL, ca, "-u", "alice", "--mechanism", "scram-sha-512"}, 0, `SCRAM-SHA-512 as alice: outcome ok`},
		"EXTERNAL":       {[]string{g.URL, ca, "--cert", cert, "--key", key}, 0, `EXTERNAL: outcome ok`},
		"header id 2":    {[]string{g.URLs[1], ca, "-u", "alice", "--header-tls"}, 0, `ok +header.*ok +tls.*ok +close`},
		"WebSocket":      {[]string{g.URLs[2] + "/any/path", ca, "-u", "alice"}, 0, `subprotocol amqp.*ok +close`},
		"no credentials": {[]string{g.URL, ca}, 0, `offers .*PLAIN.*not tried; give --user`},
		"unknown user":   {[]string{g.URL, ca, "-u", "mallory"}, 1, `FAILED login.*outcome auth`},
		"not offered":    {[]string{g.URL, ca, "--mechanism", "anonymous"}, 1, `FAILED login.*does not offer ANONYMOUS.*--mechanism`},
		"without SASL":   {[]string{g.URL, ca, "--mechanism", "none"}, 1, `FAILED open.*requires a successful SASL login`},
		"unknown CA":     {[]string{g.URL}, 1, `FAILED tls.*certificate CN=localhost.*--ca`},
		"another name":   {[]string{g.URL, ca, "--server-name", "elsewhere.test"}, 1, `FAILED tls.*--server-name`},
		"without TLS":    {[]string{g.URLs[1]}, 1, `FAILED sasl.*--header-tls`},
	})
}

func TestProbeNamesAFixOnlyForTheCauseThatItCures(t *testing.T) {
	t.Parallel()
	ca, yesterday := devca.New("root"), time.Now().Add(-24*time.Hour)
	serve := func(certificate *devca.Certificate, config *tls.Config) string {
		config.Certificates, config.ClientCAs = []tls.Certificate{certificate.TLS()}, ca.Pool()
		return "amqps://" + peers.Serve(t, func(_ context.Context, conn net.Conn) {
			_ = tls.Server(conn, config).Handshake()
			_, _ = io.Copy(io.Discard, conn)
		})
	}
	showing := func(url string, certificate *devca.Certificate) []string {
		cert, key := peers.CertFiles(t, certificate)
		return []string{url, "--ca", peers.CAFile(t, ca), "--cert", cert, "--key", key}
	}
	trusting := func(url string) []string { return []string{url, "--ca", peers.CAFile(t, ca)} }
	strict := serve(ca.Server(), &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert})
	strict12 := serve(ca.Server(), &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert, MaxVersion: tls.VersionTLS12})
	rsaOnly := &tls.Config{MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256}}
	plain := peers.Serve(t, new(memqueue.Broker).ServeConn)
	runProbes(t, "hunter2", map[string]probeCase{
		"expired server": {trusting(serve(ca.Issue(devca.Request{NotAfter: yesterday}), new(tls.Config))), 1, `server's certificate expired at \S+ renew it\n$`},
		"respelled":      {trusting(serve(spelled(t, ca.Intermediate("team"), "team").Server(), new(tls.Config))), 1, `encoded in two ways`},
		"no names":       {trusting(serve(ca.Issue(devca.Request{}), new(tls.Config))), 1, `no subjectAltName`},
		"old version":    {trusting(serve(ca.Server(), &tls.Config{MinVersion: tls.VersionTLS10, MaxVersion: tls.VersionTLS11})), 1, `neither TLS 1.2 nor 1.3`},
		"no suite":       {trusting(serve(ca.Server(), rsaOnly)), 1, `shares no cipher suite`},
		"none":           {trusting(strict), 1, `wants a client certificate`},
		"none in 1.2":    {trusting(strict12), 1, `wants a client certificate`},
		"expired client": {showing(strict, ca.Issue(devca.Request{NotAfter: yesterday})), 1, `--cert, or one of its CAs, has expired`},
		"another CA":     {showing(strict, devca.New("other").Client("alice")), 1, `does not trust the CA`},
		"wss, no TLS":    {[]string{"wss://" + plain}, 1, `(try|use) ws://\n$`},
	})
}

func TestProbeSuggestsNoMechanismThatItLacks(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": "amqp://" + peers.Serve(t, new(memqueue.Broker).ServeConn), "MECHANISMS": "OTP"})
	runProbes(t, "hunter2", map[string]probeCase{
		"OTP alone": {[]string{g.URL, "--ca", g.CAFile, "-u", "alice"}, 1, `offers OTP.*FAILED login.*speaks none`},
	})
}

func TestProbeOfRabbitMQ(t *testing.T) {
	t.Parallel()
	broker := peers.SharedRabbitMQ(t)
	runProbes(t, peers.Password("bob"), map[string]probeCase{
		"plain":           {[]string{broker.URL, "-u", "bob", "--allow-plaintext"}, 0, `RabbitMQ \d.*ok +close`},
		"guarded login":   {[]string{broker.URL, "-u", "bob"}, 1, `FAILED login.*not sent.*--allow-plaintext`},
		"forbidden vhost": {[]string{broker.TLSURL, "--ca", broker.CAFile, "-u", "bob", "--vhost", peers.OtherVHost}, 1, `FAILED session`},
		"TLS port":        {[]string{"amqp://" + broker.TLSAddress}, 1, `FAILED sasl.*(scheme|amqps://)`},
		"plain port":      {[]string{"amqps://" + broker.Address}, 1, `FAILED tls.*amqp://`},
	})
}

// sayAndListen is a peer that sends the same whatever it hears.
func sayAndListen(t *testing.T, greeting string, frames ...saslframe.Frame) string {
	return "amqp://" + peers.Serve(t, func(_ context.Context, conn net.Conn) {
		_, _ = io.WriteString(conn, greeting)
		for _, frame := range frames {
			_ = saslframe.Write(conn, frame)
		}
		_, _ = io.Copy(io.Discard, conn)
	})
}

func TestProbeOfPeersThatMisbehave(t *testing.T) {
	t.Parallel()
	sasl := string(header.SASL.Bytes())
	scram := saslframe.Mechanisms{Names: []string{"SCRAM-SHA-256", "\x1b[2J"}}
	login := []string{"-u", "alice", "--allow-plaintext"}
	runProbes(t, "hunter2", map[string]probeCase{
		"nobody":     {[]string{"amqp://" + peers.FreeAddress(t)}, 1, `FAILED connect.*nothing listens`},
		"silent":     {[]string{sayAndListen(t, ""), "--timeout", "200ms"}, 1, `FAILED.*no answer in time`},
		"web server": {[]string{sayAndListen(t, "HTTP/1.1 400 Bad Request\r\n\r\n")}, 1, `FAILED sasl.*HTTP`},
		"AMQP 0-9-1": {[]string{sayAndListen(t, "AMQP\x00\x00\x09\x01")}, 1, `FAILED sasl.*0-9-1.*turned on`},
		"no SASL":    {[]string{sayAndListen(t, string(header.AMQP.Bytes()))}, 1, `--mechanism none`},
		"impostor":   {append(login, sayAndListen(t, sasl, scram, saslframe.Outcome{})), 1, `FAILED login.*did not prove`},
		"costly SCRAM": {append(login, sayAndListen(t, sasl, scram, saslframe.Challenge{Data: []byte("r=x,s=eA==,i=2000000000")})),
			1, `FAILED login.*iterations`},
	})
}

func TestProbeAsJSON(t *testing.T) {
	t.Parallel()
	result := peers.Run(t, nil, "", "probe", "--json", "amqp://"+peers.Serve(t, new(memqueue.Broker).ServeConn))
	var report struct {
		OK    bool
		Steps []probe.Step
	}
	if err := json.Unmarshal([]byte(result.Stdout), &report); err != nil || !report.OK || len(report.Steps) != 6 {
		t.Fatalf("%v in %+v", err, result)
	}
	if sasl, login, open := report.Steps[1], report.Steps[2], report.Steps[3]; len(sasl.Mechanisms) != 2 || login.Outcome != "ok" || open.Open.MaxFrameSize != 64<<10 {
		t.Errorf("got %s", result.Stdout)
	}
}
