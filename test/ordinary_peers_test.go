package test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pires/go-proxyproto"

	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// upgradeAs sends an upgrade request, and returns the status of the answer.
func upgradeAs(t *testing.T, c *wire.Conn, host, headers string) int {
	t.Helper()
	c.Send([]byte("GET / HTTP/1.1\r\nHost: " + host + "\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n" +
		"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n" + headers + "\r\n"))
	response, err := http.ReadResponse(bufio.NewReader(c), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode
}

func TestLibrariesThatSendTheGatewaysOwnOriginGetInOverTLS(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{
		"LISTEN": "wss://127.0.0.1:0,ws://127.0.0.1:0", "ALLOW_PLAINTEXT": "true", "UPSTREAM": wire.StartBroker(t).URL,
	})
	t.Run("Netty", func(t *testing.T) {
		if err := peers.JavaTLS.Dial(t, peers.TLSDial{URL: urlByName(g), Root: g.CA.Leaf}); err != nil {
			t.Error(err)
		}
	})
	t.Run("websocket-client", func(t *testing.T) {
		if answer := peers.DialWebSocketClient(t, urlByName(g), g.CAFile); !strings.Contains(answer, "PLAIN") {
			t.Error(answer)
		}
		if answer := peers.DialWebSocketClient(t, g.URLs[1], g.CAFile); !strings.Contains(answer, "403") {
			t.Errorf("without TLS: %s", answer)
		}
		if reason := g.WaitLog(t, "refused", "kind", "origin")["reason"]; !strings.Contains(reason, "use wss://") {
			t.Error(reason)
		}
	})
	t.Run("a reload keeps them", func(t *testing.T) {
		dial := g.Dial("alice", peers.Password("alice"))
		dial.Origin = "https://" + g.Address
		conn := peers.Rhea.MustConnect(t, dial)
		g.Signal(t, syscall.SIGHUP)
		g.WaitLog(t, "reloaded")
		conn.RoundTrip(peers.Queue(), "still here")
	})
}

func TestAnOriginIsTheGatewaysOwnOnlyWithItsHostAndPort(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{"LISTEN": "wss://127.0.0.1:0", "UPSTREAM": wire.StartBroker(t).URL, "WEBSOCKET_ORIGINS": "https://app.test:443"})
	const browser = "\r\nUser-Agent: Mozilla/5.0"
	for _, c := range []struct {
		host, origin string
		want         int
	}{
		{"gw.test:8443", "https://GW.test:8443", 101},
		{"gw.test:8443", "https://gw.test:8443" + browser, 101},
		{"gw.test:8443", "http://gw.test:8443", 101},
		{"gw.test:8443", "wss://gw.test:8443", 101},
		{"gw.test:443", "https://gw.test", 101},
		{"gw.test", "https://gw.test:443", 101},
		{"gw.test", "http://gw.test", 101},
		{"[::1]:8443", "https://[::1]:8443", 101},
		{"gw.test", "https://app.test" + browser, 101},
		{"gw.test", "http://gw.test" + browser, 403},
		{"gw.test", "http://gw.test:80", 403},
		{"gw.test:8443", "https://gw.test", 403},
		{"gw.test", "https://gw.test:8443", 403},
		{"gw.test", "https://gw.test.evil.test", 403},
		{"gw.test", "https://gw.test\r\nOrigin: https://evil.test", 403},
		{"null", "null", 403},
	} {
		conn := wire.DialTLS(t, g)
		if status := upgradeAs(t, conn, c.host, "Origin: "+c.origin+"\r\n"); status != c.want {
			t.Errorf("%+v: status %d", c, status)
		}
		conn.Close()
	}
}

// This nginx stands behind another balancer, and passes on the client's address beside its own.
const relayingNginx = `load_module /usr/lib/nginx/modules/ngx_stream_module.so;
daemon off;
master_process off;
pid nginx.pid;
events {}
stream {
	server {
		listen %s proxy_protocol;
		set_real_ip_from 127.0.0.1;
		proxy_protocol on;
		proxy_pass %s;
	}
}
`

func TestNginxMayNameAnIPv6ClientAndItsOwnIPv4Address(t *testing.T) {
	t.Parallel()
	nginx := peers.Need(t, "nginx")
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, "PROXY_FROM": "127.0.0.1"})
	front := peers.FreeAddress(t)
	config := peers.WriteFile(t, "nginx.conf", fmt.Sprintf(relayingNginx, front, g.Address))
	peers.Start(t, exec.Command(nginx, "-p", filepath.Dir(config), "-e", "stderr", "-c", config)).WaitListening(t, front)
	wire.Dial(t, front).Send(proxyHeader(t, 1, "2001:db8::9")).StartTLS(wire.Trusting(g)).Enter("alice").Close()
	g.WaitLog(t, "admitted", "address", "[2001:db8::9]:4001")
}

func TestPROXYHeadersAsBalancersWriteThem(t *testing.T) {
	t.Parallel()
	// A second gateway stands in for a broker that reads the address.
	inner := peers.StartGateway(t, peers.Settings{
		"LISTEN": "amqp://127.0.0.1:0", "ALLOW_PLAINTEXT": "true", "UPSTREAM": wire.StartBroker(t).URL, "PROXY_FROM": "127.0.0.1",
	})
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": inner.URL, "UPSTREAM_PROXY": "v1", "PROXY_FROM": "127.0.0.1"})
	v2 := string(proxyproto.SIGV2)
	for sent, address := range map[string]string{
		"PROXY TCP6 2001:db8::9 127.0.0.1 4000 5671\r\n":      "[2001:db8::9]:4000",
		"PROXY TCP4 192.0.2.1 ::1 4000 5671\r\n":              "192.0.2.1:4000",
		"PROXY TCP6 192.0.2.2 2001:db8::1 4000 5671\r\n":      "192.0.2.2:4000",
		"PROXY TCP6 ::ffff:192.0.2.3 127.0.0.1 0 5671\r\n":    "192.0.2.3:0",
		"PROXY UNKNOWN\r\n":                                   "",
		"PROXY UNKNOWN ::1 ::1 1 2\r\n":                       "",
		v2 + "\x20\x00\x00\x00":                               "", // LOCAL
		v2 + "\x21\x31\x00\xd8" + strings.Repeat("\x00", 216): "", // Unix sockets
		// With a cloud's endpoint id and padding.
		v2 + "\x21\x11\x00\x19\xc0\x00\x02\x04\xc0\x00\x02\x05\x0f\xa0\x16\x27\xea\x00\x05\x01vpce\x04\x00\x02\x00\x00": "192.0.2.4:4000",
	} {
		c := wire.Dial(t, g.Address).Send([]byte(sent)).StartTLS(wire.Trusting(g)).Enter("alice")
		if address == "" {
			address = c.LocalAddr().String()
		}
		g.WaitLog(t, "admitted", "address", address)
		inner.WaitLog(t, "admitted", "address", address)
		c.Close()
	}
}

func TestAProbeIsCountedAndNotLogged(t *testing.T) {
	t.Parallel()
	settings := peers.Settings{
		"LISTEN": "amqps://127.0.0.1:0,wss://127.0.0.1:0", "UPSTREAM": wire.StartBroker(t).URL, "HANDSHAKE_TIMEOUT": "4s", "ADMIN": "127.0.0.1:0",
	}
	direct, proxied := peers.StartGateway(t, settings), peers.StartGateway(t, settings.With(peers.Settings{"PROXY_FROM": "127.0.0.1"}))
	local := []byte(string(proxyproto.SIGV2) + "\x20\x00\x00\x00")
	for _, probe := range []func() *wire.Conn{
		func() *wire.Conn { return wire.Dial(t, direct.Address) },
		func() *wire.Conn { return wire.DialTLS(t, direct) },
		func() *wire.Conn {
			c := wire.Dial(t, peers.HostPort(t, direct.URLs[1])).StartTLS(wire.Trusting(direct))
			upgradeAs(t, c, "localhost", "")
			return c
		},
		func() *wire.Conn { return wire.Dial(t, proxied.Address) },
		func() *wire.Conn { return wire.Dial(t, proxied.Address).Send(local) },
		func() *wire.Conn { return wire.Dial(t, proxied.Address).Send(local).StartTLS(wire.Trusting(proxied)) },
	} {
		probe().Close()
		probe() // This one stays until its time runs out.
	}
	for _, g := range []*peers.Gateway{direct, proxied} {
		g.WaitUntil(t, "six probes", func() bool {
			_, page := askAdmin(t, g.Admin, "GET /metrics")
			return strings.Contains(page, "\namqp_gw_probes_total 6\n") || len(g.Logs("refused")) > 0
		})
		if refused := g.Logs("refused"); len(refused) > 0 {
			t.Errorf("logged %v", refused)
		}
	}
}

func TestASACREDServerLogsNeitherAProbeNorTheSearchForItsDialect(t *testing.T) {
	t.Parallel()
	server := peers.StartSacred(t, peers.Settings{"SACRED_DIALECT": "bxxp"})
	enrolOTP(t, server, "alice")
	impatient := peers.StartSacred(t, peers.Settings{"HANDSHAKE_TIMEOUT": "100ms"})
	if _, err := io.ReadAll(wire.Dial(t, impatient.Address)); err != nil {
		t.Fatal(err)
	}
	for _, s := range []*peers.Sacred{server, impatient} {
		if s.Stop(); len(s.Logs("SACRED session dropped")) > 0 {
			t.Errorf("logged %v", s.Logs("SACRED session dropped"))
		}
	}
}

// A client that had waited for this greeting would need only one connection.
func TestASACREDClientGreetsAtOnce(t *testing.T) {
	t.Parallel()
	var dials atomic.Int32
	address := peers.Serve(t, func(_ context.Context, conn net.Conn) {
		dials.Add(1)
		_, _ = io.WriteString(conn, "RSP . 0 0 12 +\r\n\r\n<greeting />END\r\n")
		_, _ = io.Copy(io.Discard, conn)
	})
	result := peers.Run(t, nil, "secret\n", "sacred", "list", "--server", address, "-u", "alice")
	if dials.Load() != 2 || !strings.Contains(result.Stderr, "does not offer TLS") {
		t.Errorf("after %d connections: %s", dials.Load(), result.Stderr)
	}
}

func TestAForeignProtocolGetsTheHintForItsPort(t *testing.T) {
	t.Parallel()
	settings := peers.Settings{"LISTEN": "amqps://127.0.0.1:0,wss://127.0.0.1:0", "UPSTREAM": wire.StartBroker(t).URL}
	g, proxied := peers.StartGateway(t, settings), peers.StartGateway(t, settings.With(peers.Settings{"PROXY_FROM": "127.0.0.1"}))
	const get, proxy = "GET / HTTP/1.1\r\nHost: gw\r\n\r\n", "PROXY UNKNOWN\r\n"
	webSocket := func() *wire.Conn { return wire.Dial(t, peers.HostPort(t, g.URLs[1])) }
	webSocket().Send([]byte(get)).ExpectRefusal(g, "protocol", "makes this port wss://")
	webSocket().StartTLS(wire.Trusting(g)).Send([]byte(get)).ExpectRefusal(g, "protocol", "asks for no WebSocket", "ADMIN")
	wire.Dial(t, g.Address).Send([]byte("AMQP\x00\x00\x09\x01")).ExpectRefusal(g, "protocol", "AMQP 1.0 only")
	wire.Dial(t, g.Address).Send([]byte("OPTIONS / HTTP/1.0\r\n\r\n")).ExpectRefusal(g, "protocol", "serves no HTTP")
	wire.DialTLS(t, g).Send([]byte(proxy)).ExpectRefusal(g, "protocol", "must come before TLS")
	wire.Dial(t, proxied.Address).Send([]byte(proxy+proxy)).ExpectRefusal(proxied, "protocol", "a second one")
	wire.Dial(t, proxied.Address).Send([]byte("PROXY TCP4 a b c d\r\n")).ExpectRefusal(proxied, "proxy", "cannot be read")
}
