package test

import (
	"bytes"
	"crypto/tls"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

var aliceInit = wire.Plain("alice", peers.Password("alice"), "")

func startLayeredGateway(t *testing.T, plaintext, anonymous string) *peers.Gateway {
	return peers.StartGateway(t, peers.Settings{
		"LISTEN": "amqp://127.0.0.1:0,amqps://127.0.0.1:0", "UPSTREAM": wire.StartBroker(t).URL,
		"ALLOW_PLAINTEXT": plaintext, "ALLOW_ANONYMOUS": anonymous,
	})
}

// walkLayers goes through layers in lockstep: "hello" is TLS without a header.
func walkLayers(c *wire.Conn, g *peers.Gateway, layers string) *wire.Conn {
	for layer := range strings.FieldsSeq(layers) {
		switch layer {
		case "tls":
			c.Send(wire.TLS).Expect(wire.TLS).StartTLS(wire.Trusting(g))
		case "hello":
			c.StartTLS(wire.Trusting(g))
		case "sasl":
			c.Send(wire.SASL).Offer()
			c.Send(aliceInit).ExpectOutcome(saslframe.OK)
		}
	}
	return c
}

func TestEveryAllowedOrderOfLayersReachesTheBroker(t *testing.T) {
	t.Parallel()
	for g, orders := range map[*peers.Gateway][]string{
		startLayeredGateway(t, "", ""):         {"tls sasl", "hello sasl"},
		startLayeredGateway(t, "true", ""):     {"tls sasl", "hello sasl", "sasl", "sasl tls"},
		startLayeredGateway(t, "", "true"):     {"tls sasl", "tls", "hello"},
		startLayeredGateway(t, "true", "true"): {"", "tls", "sasl", "sasl tls"},
	} {
		for _, order := range orders {
			for _, c := range []*wire.Conn{wire.Dial(t, g.Address), wire.Dial(t, g.Address).Trickle()} {
				walkLayers(c, g, order).Send(wire.AMQP, wire.Open("")).ExpectOpen()
				c.ExpectAlive().Close()
			}
		}
	}
}

func TestInputMayBePipelinedAcrossEveryLayer(t *testing.T) {
	t.Parallel()
	g := startLayeredGateway(t, "true", "")
	amqpLayer := slices.Concat(wire.AMQP, wire.Open(""), wire.Begin())
	saslAnswers := func(c *wire.Conn) {
		c.Offer()
		c.ExpectOutcome(saslframe.OK)
	}

	tlsFirst := wire.Dial(t, g.Address).Pipeline(wire.TLS, func(c *wire.Conn) { c.Expect(wire.TLS) })
	saslAnswers(tlsFirst.StartTLS(wire.Trusting(g)).Send(wire.SASL, aliceInit, amqpLayer))

	saslFirst := wire.Dial(t, g.Address).Pipeline(slices.Concat(wire.SASL, aliceInit, wire.TLS), func(c *wire.Conn) {
		saslAnswers(c)
		c.Expect(wire.TLS)
	})
	saslFirst.StartTLS(wire.Trusting(g)).Send(amqpLayer)

	inTheClear := wire.Dial(t, g.Address).Send(wire.SASL, aliceInit, amqpLayer)
	saslAnswers(inTheClear)

	for _, c := range []*wire.Conn{tlsFirst, saslFirst, inTheClear} {
		c.ExpectOpen()
		c.ExpectFrame(amqp.CodeBegin)
	}
}

func TestClearTextAfterTheTLSHeaderNeverCountsAsTLS(t *testing.T) {
	t.Parallel()
	g := startLayeredGateway(t, "", "")
	c := wire.Dial(t, g.Address).Send(wire.TLS, wire.SASL, aliceInit).Expect(wire.TLS)
	c.ExpectEnd()
	c.ExpectRefusal(g, "tls", "does not look like a TLS handshake")
}

func TestAWrongHeaderGetsTheRightOneAndALogLine(t *testing.T) {
	t.Parallel()
	strict, lax := startLayeredGateway(t, "", ""), startLayeredGateway(t, "true", "")
	certless := peers.StartGateway(t, peers.Settings{"LISTEN": "amqp://127.0.0.1:0", "TLS_CERT": "", "ALLOW_PLAINTEXT": "true", "UPSTREAM": wire.StartBroker(t).URL})
	for _, test := range []struct {
		g              *peers.Gateway
		after          string
		sent, answer   []byte
		looks, setting string
	}{
		{strict, "", wire.SASL, wire.TLS, "the SASL header", "ALLOW_PLAINTEXT"},
		{strict, "", wire.AMQP, wire.TLS, "the AMQP header", "ALLOW_PLAINTEXT"},
		{strict, "", []byte("AMQP\x02\x01\x01\x00"), wire.TLS, "version 1.1.0", "LISTEN"},
		{strict, "", []byte("AMQP\x00\x00\x09\x01"), wire.TLS, "AMQP 0-9-1", "LISTEN"},
		{strict, "", []byte("GET / HTTP/1.1\r\n\r\n"), wire.TLS, "HTTP", "LISTEN"},
		{strict, "", []byte("PROXY UNKNOWN\r\n"), wire.TLS, "PROXY", "PROXY_FROM"},
		{strict, "tls", wire.AMQP, wire.SASL, "the AMQP header", "ALLOW_ANONYMOUS"},
		{strict, "tls", wire.TLS, wire.SASL, "the TLS header", "twice"},
		{strict, "hello", wire.TLS, wire.SASL, "the TLS header", "twice"},
		{strict, "tls sasl", wire.SASL, wire.AMQP, "the SASL header", "twice"},
		{strict, "tls sasl", wire.TLS, wire.AMQP, "the TLS header", "twice"},
		{lax, "", wire.AMQP, wire.SASL, "the AMQP header", "ALLOW_ANONYMOUS"},
		{lax, "sasl tls", wire.SASL, wire.AMQP, "the SASL header", "twice"},
		{certless, "", wire.TLS, wire.SASL, "the TLS header", "TLS_CERT"},
		{certless, "", []byte("\x16\x03\x01\x00\x10\x01\x00\x00"), wire.SASL, "a TLS handshake", "TLS_CERT"},
	} {
		c := walkLayers(wire.Dial(t, test.g.Address), test.g, test.after)
		c.Send(test.sent).Expect(test.answer).ExpectEnd()
		c.ExpectRefusal(test.g, "protocol", test.looks, test.setting)
	}

	c := wire.Dial(t, peers.HostPort(t, lax.URLs[1]))
	c.Send(wire.SASL).Expect(wire.TLS).ExpectEnd()
	c.ExpectRefusal(lax, "protocol", "the SASL header", "amqps://")
}

func TestOldTLSIsRefused(t *testing.T) {
	t.Parallel()
	g := startLayeredGateway(t, "", "")
	config := wire.Trusting(g)
	config.MinVersion, config.MaxVersion = tls.VersionTLS10, tls.VersionTLS11
	c := wire.Dial(t, g.Address)
	if err := tls.Client(c, config).Handshake(); err == nil {
		t.Fatal("TLS 1.1 was accepted")
	}
	c.ExpectRefusal(g, "tls", "unsupported versions")
	config.MaxVersion = tls.VersionTLS12
	wire.Dial(t, g.Address).StartTLS(config).Enter("alice").Close()
}

func TestAProbeLogsNothing(t *testing.T) {
	t.Parallel()
	g := startLayeredGateway(t, "", "")
	for _, url := range g.URLs {
		address := peers.HostPort(t, url)
		wire.Dial(t, address).Close()
		wire.Dial(t, address).StartTLS(wire.Trusting(g)).Close()
		reset := wire.Dial(t, address)
		if err := reset.Conn.(*net.TCPConn).SetLinger(0); err != nil {
			t.Fatal(err)
		}
		reset.Close()
	}
	wire.DialTLS(t, g).Enter("alice").Close()
	g.Stop()
	if refused := g.Logs("refused"); len(refused) > 0 || len(g.Logs("admitted")) != 1 {
		t.Errorf("logged %v", refused)
	}
}

func TestAResetNeverEatsTheOutcome(t *testing.T) {
	t.Parallel()
	g := startLayeredGateway(t, "true", "")
	// Unread input at close is what makes a kernel send a reset.
	unread := bytes.Repeat([]byte{0}, 200<<10)
	c := wire.Dial(t, g.Address).Send(wire.SASL, wire.Encode(saslframe.Init{Mechanism: "NONE"}), unread)
	c.ExpectRefusal(g, "credentials", "NONE")
	c.Offer()
	c.ExpectOutcome(saslframe.Auth)
	// The draining is bounded: a client that stays is cut off.
	peers.Wait(t, "the gateway to close", func() bool {
		_, err := c.Write([]byte{0})
		return err != nil
	})
}

func TestTheHandshakeHasOneDeadlineAndTheTunnelNone(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, "HANDSHAKE_TIMEOUT": "4s"})
	admitted := wire.DialTLS(t, g).Enter("alice")
	silent, inSASL := wire.Dial(t, g.Address), wire.DialTLS(t, g).Send(wire.SASL)
	beforeOpen := wire.DialTLS(t, g).Try(aliceInit, saslframe.OK).Send(wire.AMQP)

	silent.ExpectEnd()
	inSASL.Offer()
	inSASL.ExpectOutcome(saslframe.SysTemp)
	beforeOpen.ExpectOpen()
	beforeOpen.ExpectClose(amqp.ResourceLimitExceeded, "too long")
	for _, c := range []*wire.Conn{inSASL, beforeOpen} {
		c.ExpectRefusal(g, "timeout", "HANDSHAKE_TIMEOUT")
	}
	admitted.ExpectAlive().Close()
}

func TestABadOpenIsRefusedWithOpenAndClose(t *testing.T) {
	t.Parallel()
	g := startLayeredGateway(t, "", "")
	for words, frame := range map[string][]byte{
		"found begin":    wire.Begin(),
		"channel 1":      amqp.AppendFrame(nil, amqp.FrameAMQP, 1, amqp.Open{ContainerID: "c"}.Encode(), nil),
		"max-frame-size": wire.Frame(amqp.Open{ContainerID: "c", MaxFrameSize: amqp.Some[uint32](8)}.Encode()),
		"too large":      []byte("\xff\xff\xff\xff\x02\x00\x00\x00"),
	} {
		c := wire.DialTLS(t, g).Try(aliceInit, saslframe.OK).Send(wire.AMQP, frame)
		c.ExpectOpen()
		c.ExpectClose(amqp.DecodeError, words)
	}
}

func TestCapturedClientsGetThrough(t *testing.T) {
	t.Parallel()
	g := startLayeredGateway(t, "true", "true")
	sent := map[string][]byte{}
	for _, capture := range peers.Captures(t) {
		if slices.Contains([]string{"go-amqp", "proton-python", "rhea"}, capture.Source) && capture.Kind != "" {
			name := capture.Source + "/" + capture.Scenario
			sent[name] = append(sent[name], capture.Bytes...)
		}
	}
	if len(sent) < 15 {
		t.Fatalf("only %d captured handshakes", len(sent))
	}
	for name, handshake := range sent {
		t.Run(name, func(t *testing.T) {
			c := wire.Dial(t, g.Address).Send(handshake)
			defer c.Close()
			if !strings.Contains(name, "no SASL") {
				c.Offer()
				if bytes.Equal(handshake, wire.SASL) {
					return // this client had none of the mechanisms
				}
				if !strings.Contains(name, "PLAIN") && !strings.Contains(name, "ANONYMOUS") {
					c.ExpectOutcome(saslframe.Auth)
					return
				}
				c.ExpectOutcome(saslframe.OK)
			}
			c.ExpectOpen()
			c.ExpectAlive()
		})
	}
}
