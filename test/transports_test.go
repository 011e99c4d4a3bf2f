package test

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/pires/go-proxyproto"

	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func proxyHeader(t *testing.T, version byte, source string) []byte {
	t.Helper()
	from := &net.TCPAddr{IP: net.ParseIP(source), Port: 4000 + int(version)}
	raw, err := proxyproto.HeaderProxyFromAddrs(version, from, &net.TCPAddr{IP: from.IP, Port: 5671}).Format()
	if err != nil {
		t.Fatal(err)
	}
	return raw
}

func TestPROXYHeadersAreTakenFromListedNetworksOnly(t *testing.T) {
	t.Parallel()
	broker := wire.StartBroker(t)
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": broker.URL, "PROXY_FROM": "127.0.0.0/8"})
	for version := byte(1); version <= 2; version++ {
		wire.Dial(t, g.Address).Trickle().Send(proxyHeader(t, version, "2001:db8::7")).StartTLS(wire.Trusting(g)).Enter("alice").Close()
		g.WaitLog(t, "admitted", "address", fmt.Sprint("[2001:db8::7]:400", version))
		wire.Dial(t, g.Address).Pipeline(proxyHeader(t, version, "192.0.2.7"), nil).StartTLS(wire.Trusting(g)).Enter("alice").Close()
		g.WaitLog(t, "admitted", "address", fmt.Sprint("192.0.2.7:400", version))
	}
	for words, sent := range map[string]string{
		"the SASL header": string(wire.SASL),
		"is too long":     "PROXY " + strings.Repeat("x", 200),
		"too long":        string(proxyproto.SIGV2) + "\x21\x11\xff\xff",
		"invalid":         "PROXY TCP4 nonsense 127.0.0.1 1 2\r\n",
	} {
		c := wire.Dial(t, g.Address).Send([]byte(sent))
		c.ExpectEnd()
		c.ExpectRefusal(g, "proxy", "PROXY_FROM", words)
	}

	unlisted := peers.StartGateway(t, peers.Settings{"UPSTREAM": broker.URL, "PROXY_FROM": "192.0.2.0/24"})
	c := wire.Dial(t, unlisted.Address).Send(proxyHeader(t, 2, "192.0.2.7")).Expect(wire.TLS)
	c.ExpectRefusal(unlisted, "protocol", "PROXY_FROM")
	wire.DialTLS(t, unlisted).Enter("alice").Close()
}

func TestAClientsAddressTravelsFromHAProxyToRabbitMQ(t *testing.T) {
	t.Parallel()
	haproxy := peers.Need(t, "haproxy")
	rabbit := peers.StartRabbitMQ(t, "proxy_protocol = true")
	for version, option := range map[string]string{"v1": "send-proxy", "v2": "send-proxy-v2"} {
		g := peers.StartGateway(t, peers.Settings{"UPSTREAM": rabbit.URL, "PROXY_FROM": "127.0.0.1", "UPSTREAM_PROXY": version})
		front := peers.FreeAddress(t)
		balancer := peers.Start(t, exec.Command(haproxy, "-db", "-f", peers.WriteFile(t, "haproxy.cfg", fmt.Sprintf(
			"listen amqps\n mode tcp\n timeout connect 1m\n timeout client 2m\n timeout server 2m\n bind %s\n server gw %s %s check inter 100\n",
			front, g.Address, option))))
		balancer.WaitListening(t, front)

		c := wire.Dial(t, front).StartTLS(wire.Trusting(g)).Enter("alice")
		address := c.LocalAddr().String()
		g.WaitLog(t, "admitted", "address", address)
		peers.Wait(t, "RabbitMQ to log "+address, func() bool { return strings.Contains(rabbit.Log(), address+" ->") })
		c.Close()
		if noise := append(g.Logs("refused"), g.Logs("upstream is down")...); len(noise) > 0 {
			t.Errorf("health checks were taken amiss: %v", noise)
		}
	}
}

func TestRheaOverWebSockets(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{
		"LISTEN": "wss://127.0.0.1:0,ws://127.0.0.1:0", "ALLOW_PLAINTEXT": "true", "UPSTREAM": peers.SharedRabbitMQ(t).URL,
		"WEBSOCKET_ORIGINS": "https://app.test",
	})
	var last *peers.Conn
	for _, url := range g.URLs {
		dial := g.Dial("alice", peers.Password("alice"))
		dial.URL, dial.Origin = url+"/$servicebus/websocket/", "https://app.test"
		last = peers.Rhea.MustConnect(t, dial)
		last.RoundTrip(peers.Queue(), strings.Repeat("large ", 50_000))

		dial.Origin = "https://evil.test"
		if failure := peers.Rhea.Refusal(t, dial); !strings.Contains(failure.Description, "403") {
			t.Errorf("from another origin: %v", failure)
		}
	}
	g.Stop()
	if failure := last.WaitClosed(); failure.Condition != "amqp:connection:forced" {
		t.Errorf("at shutdown: %v", failure)
	}
}

func TestWebSocketUpgrades(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{
		"LISTEN": "wss://127.0.0.1:0", "UPSTREAM": wire.StartBroker(t).URL, "WEBSOCKET_ORIGINS": "https://App.test,https://*.apps.test",
	})
	upgrade := func(headers string) (*wire.Conn, int, string) {
		c := wire.DialTLS(t, g).Send([]byte("GET /any HTTP/1.1\r\nHost: gw.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n" +
			"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n" + headers + "\r\n"))
		response, err := http.ReadResponse(bufio.NewReader(c), nil)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		return c, response.StatusCode, response.Header.Get("Sec-WebSocket-Protocol")
	}
	for origin, want := range map[string]int{
		"https://app.test": 101, "https://a.apps.test": 101,
		"http://app.test": 403, "https://app.test:8443": 403, "https://evilapps.test": 403, "https://gw.test:8443": 403, "null": 403,
		"https://evil.test\r\nOrigin: https://a.apps.test": 403,
	} {
		c, status, _ := upgrade("Origin: " + origin + "\r\n")
		if c.Close(); status != want {
			t.Errorf("origin %q: status %d, want %d", origin, status, want)
		}
	}
	for _, name := range []string{"amqp", "AMQPWSB10", "binary"} {
		c, status, chosen := upgrade("Sec-WebSocket-Protocol: other, " + name + "\r\n")
		if c.Close(); status != 101 || chosen != name {
			t.Errorf("subprotocol %s: status %d, chose %q", name, status, chosen)
		}
	}
	c, status, _ := upgrade("Cookie: " + strings.Repeat("x", 40<<10) + "\r\n")
	if c.ExpectRefusal(g, "protocol", "above 32 KiB"); status != 400 {
		t.Errorf("a huge request: status %d", status)
	}
	wire.DialTLS(t, g).Send(wire.SASL).ExpectRefusal(g, "protocol", "the SASL header", "wss://")

	// A refusal inside a WebSocket still delivers its outcome: one masked binary message each way.
	c, _, _ = upgrade("")
	request := append(append([]byte{}, wire.SASL...), wire.Encode(saslframe.Init{Mechanism: "NONE"})...)
	c.Send([]byte{0x82, 0x80 | byte(len(request)), 0, 0, 0, 0}, request)
	c.Expect([]byte{0x82, byte(len(wire.SASL) + len(wire.Encode(saslframe.Mechanisms{Names: []string{"PLAIN"}})) + len(wire.Encode(saslframe.Outcome{})))}).Offer()
	c.Expect(wire.Encode(saslframe.Outcome{Code: saslframe.Auth})).Close()
}
