package test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/memqueue"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func upstreamUp(url string, value int) string {
	return fmt.Sprintf(`amqp_gw_upstream_up{route="default",upstream=%q} %d`, url, value)
}

func waitReadiness(t *testing.T, admin string, want int) {
	t.Helper()
	peers.Wait(t, fmt.Sprint("/readyz to answer ", want), func() bool {
		status, _ := askAdmin(t, admin, "GET /readyz")
		return status == want
	})
}

func TestTheServiceAccountIsReplacedWhileTrafficFlows(t *testing.T) {
	t.Parallel()
	rabbit, first, second := peers.SharedRabbitMQ(t), "first-"+peers.Queue(), "second-"+peers.Queue()
	const awkward = `p^ss, /w%41#rd?@`
	setPassword := func(user, password string) {
		rabbit.Eval(t, fmt.Sprintf(`ok = rabbit_auth_backend_internal:change_password(<<%q>>, <<%q>>, <<"test">>), []`, user, password))
	}
	rabbit.AddUser(t, first, "/")
	rabbit.AddUser(t, second, "/")
	setPassword(second, awkward)
	userFile, passwordFile := peers.WriteFile(t, "user", first+"\n"), peers.WriteFile(t, "password", peers.Password(first)+"\n")
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": rabbit.URL, "UPSTREAM_USER_FILE": userFile, "UPSTREAM_PASSWORD_FILE": passwordFile, "USERS_FILE": wire.UsersFile(t, "alice"),
		"ADMIN": "127.0.0.1:0", "UPSTREAM_HEALTH_INTERVAL": "200ms", "DRAIN_GRACE": "0", "HANDSHAKE_TIMEOUT": "1m", "UPSTREAM_CONNECT_TIMEOUT": "1m",
	})
	write := func(path, text string) {
		if err := os.WriteFile(path, []byte(text+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	connect := func() *peers.Conn { return peers.GoAMQP.MustConnect(t, g.Dial("alice", peers.Password("alice"))) }
	old, oldQueue := connect(), peers.Queue()

	write(userFile, second)
	write(passwordFile, awkward)
	g.WaitUntil(t, "the second account to be in use", func() bool {
		old.RoundTrip(oldQueue, "during the change")
		queue := peers.Queue()
		connect().RoundTrip(queue, "from a new client")
		return slices.Equal(rabbit.Consumers(t, "/", queue), []string{second})
	})
	if refused := g.Logs("refused"); len(refused) > 0 {
		t.Errorf("clients were refused: %v", refused)
	}

	setPassword(second, "changed at the broker")
	waitReadiness(t, g.Admin, http.StatusServiceUnavailable)
	waitForSeries(t, g.Admin, upstreamUp(rabbit.URL, 0))
	g.WaitLine(t, "upstream is down", "refused the gateway's PLAIN login", "UPSTREAM_PASSWORD")
	tryPlain(t, g, "alice", peers.Password("alice"), saslframe.SysPerm)
	if ups := g.Logs("upstream is up"); len(ups) > 0 {
		t.Errorf("a dial that ended in a refusal counted as healthy: %v", ups)
	}
	write(passwordFile, "changed at the broker")
	waitReadiness(t, g.Admin, http.StatusOK)
	connect().RoundTrip(peers.Queue(), "with the new password")
	old.RoundTrip(oldQueue, "after both changes")
	if strings.Contains(g.Output(), awkward) || strings.Contains(g.Output(), "changed at the broker") {
		t.Error("a password is in the log")
	}
}

func TestAHealthCheckLogsInOpensNoSessionAndClosesInOrder(t *testing.T) {
	t.Parallel()
	sent := make(chan []byte, 1)
	broker := peers.Serve(t, func(ctx context.Context, conn net.Conn) {
		var heard strings.Builder
		near, far := net.Pipe()
		go new(memqueue.Broker).ServeConn(ctx, far)
		go func() { _, _ = io.Copy(conn, near) }()
		_, _ = io.Copy(io.MultiWriter(&heard, near), conn)
		near.Close()
		sent <- []byte(heard.String())
	})
	peers.StartGateway(t, peers.Settings{
		"UPSTREAM": withServiceAccount("amqp://" + broker), "UPSTREAM_VHOST": "vhost:orders", "ALLOW_ANONYMOUS": "true", "UPSTREAM_HEALTH_INTERVAL": "1h",
	})
	_, rest, _ := strings.Cut(string(<-sent), peers.Password("service"))
	_, rest, _ = strings.Cut(rest, string(wire.AMQP))
	frames := strings.NewReader(rest)
	open, _, err := amqp.ReadOpen(frames, 512)
	last, _ := io.ReadAll(frames)
	if err != nil || open.Hostname != "vhost:orders" || !slices.Equal(last, wire.Frame(amqp.Close{}.Encode())) {
		t.Errorf("after the login came %+v (%v), and then %q", open, err, last)
	}
}

func TestAGatewayIsNotReadyBeforeItsFirstCheck(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.Misbehave(t), "UPSTREAM_CONNECT_TIMEOUT": "1h", "ADMIN": "127.0.0.1:0"})
	expectAdmin(t, g.Admin, "GET /readyz", http.StatusServiceUnavailable, "every upstream is down")
	expectAdmin(t, g.Admin, "GET /api/status", http.StatusOK, "first check has not finished")
}

func TestARefusedServiceLoginCountsWithoutChecks(t *testing.T) {
	t.Parallel()
	refuses, admits := wire.StartBroker(t, "bob"), wire.StartBroker(t, "service")
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": refuses.URL + "," + admits.URL, "UPSTREAM_USER": "service", "UPSTREAM_PASSWORD": peers.Password("service"),
		"USERS_FILE": wire.UsersFile(t, "alice"), "UPSTREAM_HEALTH_INTERVAL": "0", "HANDSHAKE_TIMEOUT": "1m", "UPSTREAM_CONNECT_TIMEOUT": "1m",
	})
	for range 3 {
		wire.DialTLS(t, g).Enter("alice").Close()
	}
	if g.WaitLog(t, "upstream is down", "upstream", refuses.URL); refuses.Dials.Load() != 1 {
		t.Errorf("the broker that refuses was dialled %d times", refuses.Dials.Load())
	}
}

func TestABrokerWithoutTheRoutesMechanismsIsDown(t *testing.T) {
	t.Parallel()
	url := wire.Misbehave(t, wire.SASL, wire.Encode(saslframe.Mechanisms{Names: []string{"EXTERNAL"}}))
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": url, "ADMIN": "127.0.0.1:0"})
	g.WaitLine(t, "upstream is down", "EXTERNAL", "MECHANISMS")
	wire.DialTLS(t, g).Try(aliceInit, saslframe.SysPerm)
	expectAdmin(t, g.Admin, "GET /readyz", http.StatusServiceUnavailable, "")
}

func TestEachAddressOfANameIsABroker(t *testing.T) {
	t.Parallel()
	dns, rabbit, port := peers.StartDNS(t), peers.SharedRabbitMQ(t), peers.FreePort(t)
	ips := []string{"127.0.0.2", "127.0.0.3", "127.0.0.4", "127.0.0.5"}
	var fronts []*peers.Front
	for _, ip := range ips {
		fronts = append(fronts, peers.StartFront(t, fmt.Sprintf("%s:%d", ip, port), rabbit.Address))
	}
	fronts[0].HangsUp.Store(true)
	dns.Set("brokers.test", ips[:3]...)
	url, address, admin := fmt.Sprintf("amqp://brokers.test:%d", port), peers.FreeAddress(t), peers.FreeAddress(t)
	g := peers.StartCommand(t, dns.Command(t, peers.Settings{
		"LISTEN": "amqp://" + address, "ALLOW_PLAINTEXT": "true", "ADMIN": admin, "DRAIN_GRACE": "0",
		"UPSTREAM": url, "UPSTREAM_BALANCE": "least-connections", "UPSTREAM_HEALTH_INTERVAL": "200ms", "UPSTREAM_CONNECT_TIMEOUT": "1m",
	}, "serve"))
	g.WaitLog(t, "ready")
	addressUp := func(ip string, value int) string {
		return fmt.Sprintf(`amqp_gw_upstream_address_up{ip=%q,route="default",upstream=%q} %d`, ip, url, value)
	}
	enter := func() *peers.Conn {
		return peers.GoAMQP.MustConnect(t, peers.Dial{URL: "amqp://" + address, User: "alice", Password: peers.Password("alice")})
	}
	early := enter()
	for range 3 {
		enter()
	}
	waitForSeries(t, admin, upstreamUp(url, 1), addressUp(ips[0], 0), addressUp(ips[1], 1), addressUp(ips[2], 1))
	g.WaitLog(t, "an address of the upstream is down", "ip", ips[0])
	for _, ip := range ips[1:3] {
		expectAdmin(t, admin, "GET /api/status", http.StatusOK, fmt.Sprintf(`{"ip":%q,"connections":2}`, ip))
	}

	dns.Set("brokers.test", ips[3])
	waitForSeries(t, admin, addressUp(ips[3], 1))
	enter()
	expectAdmin(t, admin, "GET /api/status", http.StatusOK, fmt.Sprintf(`"addresses":[{"ip":%q,"connections":1}]`, ips[3]))
	early.RoundTrip(peers.Queue(), "on an address that is no longer listed")

	dns.Set("brokers.test")
	waitReadiness(t, admin, http.StatusServiceUnavailable)
	g.WaitLine(t, "upstream is down", "no such host")
}

func TestEachTLSFailureTowardABrokerGetsItsOwnHint(t *testing.T) {
	t.Parallel()
	ca, other := devca.New("broker CA"), devca.New("another CA")
	elsewhere := ca.Server("elsewhere.test").TLS()
	serving := func(certificate tls.Certificate) *tls.Config {
		return &tls.Config{Certificates: []tls.Certificate{certificate}}
	}
	mutual := func(version uint16) *tls.Config {
		config := serving(ca.Server().TLS())
		config.ClientAuth, config.ClientCAs, config.MaxVersion = tls.RequireAndVerifyClientCert, ca.Pool(), version
		return config
	}
	bySNI := &tls.Config{GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		if hello.ServerName != "elsewhere.test" {
			return nil, nil
		}
		return &elsewhere, nil
	}}
	old, noSuite := serving(ca.Server().TLS()), serving(ca.Server().TLS())
	old.MinVersion, old.MaxVersion = tls.VersionTLS10, tls.VersionTLS11
	noSuite.MaxVersion, noSuite.CipherSuites = tls.VersionTLS12, []uint16{tls.TLS_RSA_WITH_RC4_128_SHA}
	foreignCert, foreignKey := peers.CertFiles(t, other.Client("gateway"))
	for name, c := range map[string]struct {
		broker   *tls.Config
		settings peers.Settings
		want     string
	}{
		"the server name":         {bySNI, peers.Settings{"UPSTREAM_SERVER_NAME": "elsewhere.test"}, ""},
		"no server name":          {bySNI, nil, "UPSTREAM_SERVER_NAME"},
		"another name":            {serving(elsewhere), nil, "UPSTREAM_SERVER_NAME"},
		"a wrong server name":     {serving(ca.Server().TLS()), peers.Settings{"UPSTREAM_SERVER_NAME": "elsewhere.test"}, "UPSTREAM_SERVER_NAME"},
		"another CA":              {serving(other.Server().TLS()), nil, "UPSTREAM_CA"},
		"expired":                 {serving(ca.Issue(devca.Request{Hosts: []string{"127.0.0.1"}, NotAfter: time.Now().Add(-time.Minute)}).TLS()), nil, "renew"},
		"TLS 1.1":                 {old, nil, "TLS 1.2 or later"},
		"no cipher suite":         {noSuite, nil, "shares no cipher suite"},
		"no certificate, TLS 1.2": {mutual(tls.VersionTLS12), nil, "set UPSTREAM_CERT"},
		"no certificate, TLS 1.3": {mutual(tls.VersionTLS13), nil, "set UPSTREAM_CERT"},
		"a foreign certificate":   {mutual(tls.VersionTLS13), peers.Settings{"UPSTREAM_CERT": foreignCert, "UPSTREAM_KEY": foreignKey}, "the CA of UPSTREAM_CERT"},
	} {
		broker := peers.Serve(t, func(ctx context.Context, conn net.Conn) {
			if secured := tls.Server(conn, c.broker); secured.HandshakeContext(ctx) == nil {
				new(memqueue.Broker).ServeConn(ctx, secured)
			}
			_, _ = io.Copy(io.Discard, conn) // or a reset could overtake the alert
		})
		g := peers.StartGateway(t, c.settings.With(peers.Settings{"UPSTREAM": "amqps://" + broker, "UPSTREAM_CA": peers.CAFile(t, ca)}))
		if c.want == "" {
			wire.DialTLS(t, g).Enter("alice").Close()
			continue
		}
		reason := wire.DialTLS(t, g).Try(aliceInit, saslframe.SysPerm).ExpectRefusal(g, "upstream", c.want)["reason"]
		if strings.Count(reason, "UPSTREAM_") != strings.Count(c.want, "UPSTREAM_") {
			t.Errorf("%s: a setting that would not help is named in %q", name, reason)
		}
	}
}

func TestPlaintextToABrokersTLSPortSaysSo(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": "amqp://" + peers.SharedRabbitMQ(t).TLSAddress})
	g.WaitLine(t, "upstream is down", "use amqps://")
}
