// Package wire speaks AMQP's handshake byte by byte, for tests that send what no
// client library would, or that must see exactly what comes back.
package wire

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// The three protocol headers.
var (
	AMQP = header.AMQP.Bytes()
	TLS  = header.TLS.Bytes()
	SASL = header.SASL.Bytes()
)

// Encode returns a SASL frame's bytes.
func Encode(frame saslframe.Frame) []byte {
	var b bytes.Buffer
	if err := saslframe.Write(&b, frame); err != nil {
		panic(err)
	}
	return b.Bytes()
}

// Plain returns a sasl-init for PLAIN, with a hostname unless that is "".
func Plain(user, password, hostname string) []byte {
	return Encode(saslframe.Init{Mechanism: "PLAIN", InitialResponse: []byte("\x00" + user + "\x00" + password), Hostname: hostname})
}

// Frame returns an AMQP frame on channel 0.
func Frame(performative amqp.Value) []byte {
	return amqp.AppendFrame(nil, amqp.FrameAMQP, 0, performative, nil)
}

// Open returns an open frame, with a hostname unless that is "".
func Open(hostname string) []byte {
	return Frame(amqp.Open{ContainerID: "wire", Hostname: hostname}.Encode())
}

// Begin returns a begin frame.
func Begin() []byte { return Frame(amqp.Begin{IncomingWindow: 100, OutgoingWindow: 100}.Encode()) }

// Conn is a client's connection. Its methods fail the test on anything unexpected.
type Conn struct {
	net.Conn
	t testing.TB
}

// Dial connects, until the test ends.
func Dial(t testing.TB, address string) *Conn {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	c := &Conn{conn, t}
	c.check(conn.SetDeadline(time.Now().Add(peers.Patience)))
	return c
}

// DialTLS connects to a gateway's first listener with pure TLS.
func DialTLS(t testing.TB, g *peers.Gateway) *Conn {
	t.Helper()
	return Dial(t, g.Address).StartTLS(Trusting(g))
}

// Trusting returns a client's TLS configuration for a gateway.
func Trusting(g *peers.Gateway) *tls.Config {
	return &tls.Config{RootCAs: g.CA.Pool(), ServerName: "localhost"}
}

func (c *Conn) check(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// StartTLS shakes hands and goes on inside TLS.
func (c *Conn) StartTLS(config *tls.Config) *Conn {
	c.t.Helper()
	secured := tls.Client(c.Conn, config)
	c.check(secured.Handshake())
	c.Conn = secured
	return c
}

// Send writes the parts in one write.
func (c *Conn) Send(parts ...[]byte) *Conn {
	c.t.Helper()
	_, err := c.Write(slices.Concat(parts...))
	c.check(err)
	return c
}

// Expect reads exactly these bytes.
func (c *Conn) Expect(want []byte) *Conn {
	c.t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(c, got); err != nil || !bytes.Equal(got, want) {
		c.t.Fatalf("read %.64q and %v, want %.64q", got[:n], err, want)
	}
	return c
}

// ExpectEnd wants an orderly end of the stream: no more bytes, and no reset.
func (c *Conn) ExpectEnd() {
	c.t.Helper()
	if rest, err := io.ReadAll(c); err != nil || len(rest) > 0 {
		c.t.Fatalf("read %.64q and %v, want the end", rest, err)
	}
}

// ReadSASL reads a SASL frame of type T.
func ReadSASL[T saslframe.Frame](c *Conn) T {
	c.t.Helper()
	frame, err := saslframe.Read(c, 1<<20)
	typed, ok := frame.(T)
	if !ok {
		c.t.Fatalf("read %#v and %v, want %v", frame, err, typed)
	}
	return typed
}

// Offer reads the SASL header and the mechanisms.
func (c *Conn) Offer() []string {
	c.t.Helper()
	return ReadSASL[saslframe.Mechanisms](c.Expect(SASL)).Names
}

// ExpectOutcome reads an outcome. After a failure it wants no additional data, and the end.
func (c *Conn) ExpectOutcome(want saslframe.Code) *Conn {
	c.t.Helper()
	got := ReadSASL[saslframe.Outcome](c)
	if got.Code != want || (want != saslframe.OK && got.AdditionalData != nil) {
		c.t.Fatalf("the outcome is %v with data %q, want %v", got.Code, got.AdditionalData, want)
	}
	if want != saslframe.OK {
		c.ExpectEnd()
	}
	return c
}

// Try sends the SASL header with a sasl-init, and wants an outcome.
func (c *Conn) Try(init []byte, want saslframe.Code) *Conn {
	c.t.Helper()
	c.Send(SASL, init).Offer()
	return c.ExpectOutcome(want)
}

// ExpectOpen reads header 0 and an open.
func (c *Conn) ExpectOpen() amqp.Open {
	c.t.Helper()
	open, _, err := amqp.ReadOpen(c.Expect(AMQP), 1<<20)
	c.check(err)
	return open
}

// Enter logs in as one of peers.Users, opens, and proves by a session that a broker answers.
func (c *Conn) Enter(user string) *Conn {
	c.t.Helper()
	c.Try(Plain(user, peers.Password(user), ""), saslframe.OK).Send(AMQP, Open("")).ExpectOpen()
	return c.ExpectAlive()
}

// ExpectAlive begins and ends a session.
func (c *Conn) ExpectAlive() *Conn {
	c.t.Helper()
	c.Send(Begin()).ExpectFrame(amqp.CodeBegin)
	c.Send(Frame(amqp.End{}.Encode())).ExpectFrame(amqp.CodeEnd)
	return c
}

// ExpectFrame reads the next frame that is no heartbeat.
func (c *Conn) ExpectFrame(want amqp.Code) amqp.Value {
	c.t.Helper()
	for {
		frame, err := amqp.ReadFrame(c, amqp.FrameAMQP, 1<<20)
		c.check(err)
		if len(frame.Body()) == 0 {
			continue
		}
		code, performative, _, err := amqp.CutPerformative(frame.Body())
		if err != nil || code != want {
			c.t.Fatalf("read %v (%q) and %v, want %v", code, frame.Body(), err, want)
		}
		return performative
	}
}

// ExpectClose reads a close with the condition and with words in its description, and hangs up.
func (c *Conn) ExpectClose(condition amqp.Condition, words string) {
	c.t.Helper()
	closing, err := amqp.DecodeClose(c.ExpectFrame(amqp.CodeClose))
	if e := closing.Error; err != nil || e == nil || e.Condition != condition || !strings.Contains(e.Description, words) {
		c.t.Fatalf("closed with %v (%v), want %s and %q", e, err, condition, words)
	}
	c.ExpectEnd()
	c.Close()
}

// Trickle makes each byte leave in a write of its own.
func (c *Conn) Trickle() *Conn {
	c.Conn = trickle{c.Conn}
	return c
}

type trickle struct{ net.Conn }

func (t trickle) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		_, err = t.Conn.Write(p[n : n+1])
		n++
	}
	return n, err
}

// Pipeline sends ahead in one write with whatever is written next, and
// calls answers to read the replies to it before anything else is read.
func (c *Conn) Pipeline(ahead []byte, answers func(*Conn)) *Conn {
	c.Conn = &pipeline{c.Conn, ahead, &Conn{c.Conn, c.t}, answers}
	return c
}

type pipeline struct {
	net.Conn
	ahead   []byte
	under   *Conn
	answers func(*Conn)
}

func (p *pipeline) Write(b []byte) (int, error) {
	_, err := p.Conn.Write(slices.Concat(p.ahead, b))
	p.ahead = nil
	return len(b), err
}

func (p *pipeline) Read(b []byte) (int, error) {
	if answers := p.answers; answers != nil {
		p.answers = nil
		answers(p.under)
	}
	return p.Conn.Read(b)
}
