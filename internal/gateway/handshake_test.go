package gateway

import (
	"crypto/tls"
	"crypto/x509/pkix"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/events"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

const upgradeRequest = "GET / HTTP/1.1\r\nHost: h\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n" +
	"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"

func (g *Gateway) waitForRefusal(t *testing.T) events.Refusal {
	t.Helper()
	peers.Wait(t, "a refusal", func() bool { return len(g.Status().Refusals) > 0 })
	return g.Status().Refusals[0]
}

func TestAWebSocketThatStallsInsideAFrameIsDropped(t *testing.T) {
	const binary, text, promise = "\x82", "\x81", "\xfe\xff\xff\x00\x00\x00\x00" // of 65,535 bytes, masked with zeros
	for name, test := range map[string]struct {
		sent string
		kind refusal.Kind
	}{
		"after a wrong header": {binary + promise + strings.Repeat("nonsense", 1000), refusal.Protocol},
		"after a right one":    {binary + promise + string(wire.SASL), refusal.Timeout},
		"of text":              {text + promise, refusal.Abandoned},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := startChanging(t, peers.Settings{"LISTEN": "wss://127.0.0.1:0", "HANDSHAKE_TIMEOUT": "3s"})
			wire.DialTLS(t, g.front).Send([]byte(upgradeRequest + test.sent))
			if got := g.waitForRefusal(t); got.Kind != string(test.kind) {
				t.Errorf("refused with %+v, want the kind %s", got, test.kind)
			}
			peers.Wait(t, "its place to be given back", func() bool { return g.Status().Handshakes == 0 })
		})
	}
}

func TestARelayedPLAINHasNoSecondResponse(t *testing.T) {
	g := startChanging(t, peers.Settings{"UPSTREAM": wire.Misbehave(t, wire.SASL,
		wire.Encode(saslframe.Mechanisms{Names: []string{"PLAIN"}}), wire.Encode(saslframe.Challenge{}), wire.Encode(saslframe.Outcome{}))})
	wire.DialTLS(t, g.front).Try(wire.Plain("admin", "unknown", ""), saslframe.SysPerm).Close()
}

func TestACertificateCannotFillTheLog(t *testing.T) {
	ca := devca.New("clients")
	huge := ca.Issue(devca.Request{Subject: pkix.Name{CommonName: strings.Repeat("x", 50<<10)}})
	g := startChanging(t, peers.Settings{
		"TLS_CLIENT_CA": peers.CAFile(t, ca), "TLS_CRL": peers.WriteFile(t, "crl.pem", ca.CRL(time.Now().Add(time.Hour), huge)),
	})
	config := wire.Trusting(g.front)
	config.Certificates = []tls.Certificate{huge.TLS()}
	c := wire.Dial(t, g.front.Address)
	defer c.Close()
	_ = tls.Client(c, config).Handshake() // the alert may or may not overtake its end
	if got := g.waitForRefusal(t); got.Kind != string(refusal.TLS) || len(got.Reason) > 1<<10 {
		t.Errorf("refused as %s, with a reason of %d bytes", got.Kind, len(got.Reason))
	}
}
