package gateway

import (
	"bytes"
	"io"
	"net"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest/observer"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(peers.Suite(m)) }

// startInProcess returns a gateway that takes plaintext, its address, and its log.
func startInProcess(t testing.TB, settings ...string) (*Gateway, *peers.Gateway, *observer.ObservedLogs) {
	t.Helper()
	ca := devca.New("CA")
	cert, key := peers.CertFiles(t, ca.Server())
	var environ []string
	for _, setting := range append(settings, "ALLOW_PLAINTEXT=true", "TLS_CERT="+cert, "TLS_KEY="+key, "DRAIN_GRACE=0",
		"LISTEN=amqp://127.0.0.1:0,ws://127.0.0.1:0", "UPSTREAM="+wire.StartBroker(t, "alice").URL) {
		environ = append(environ, config.Prefix+setting)
	}
	loaded, err := config.Load(environ)
	if err != nil {
		t.Fatal(err)
	}
	core, logs := observer.New(zapcore.ErrorLevel)
	g, err := Start(loaded, zap.New(core))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(g.Stop)
	return g, &peers.Gateway{Address: peers.HostPort(t, g.URLs()[0]), CA: ca}, logs
}

func TestEveryWayOutGivesEverythingBack(t *testing.T) {
	policy := peers.WriteFile(t, "policy.yaml", "rules: [{name: one, users: [alice], max_connections: 1}]")
	g, front, _ := startInProcess(t, "POLICY_FILE="+policy)
	idle := func() bool {
		connections, _ := g.admission.Counts()
		return connections == 0 && g.Status().Upstreams[0].Connections == 0 && g.Status().Connections == 0
	}
	whole := bytes.Join([][]byte{wire.SASL, wire.Plain("alice", peers.Password("alice"), ""), wire.AMQP, wire.Open(""), wire.Begin()}, nil)
	for cut := range whole {
		c := wire.Dial(t, front.Address).Send(whole[:cut])
		if err := c.Conn.(*net.TCPConn).CloseWrite(); err != nil {
			t.Fatal(err)
		}
		if _, err := io.ReadAll(c); err != nil {
			t.Fatalf("cut at %d: %v", cut, err)
		}
		c.Close()
	}
	wire.DialTLS(t, front).Try(wire.Plain("alice", "wrong", ""), saslframe.Auth).Close()
	peers.Wait(t, "every ticket and broker connection to be given back", idle)
	wire.DialTLS(t, front).Enter("alice").Close() // the user's one slot is free too
}

type panickingConn struct{ net.Conn }

func (panickingConn) Read([]byte) (int, error) { panic("a bug") }

func TestAPanicInAHandshakeEndsOnlyThatConnection(t *testing.T) {
	g, front, logs := startInProcess(t)
	bystander := wire.DialTLS(t, front).Enter("alice")
	client, server := net.Pipe()
	g.begin(g.listeners[0].Listener, panickingConn{server})
	if _, err := io.ReadAll(client); err != nil || logs.FilterMessage("panic").Len() != 1 {
		t.Errorf("read %v, logged %v", err, logs.All())
	}
	bystander.ExpectAlive().Close()
}

// scriptedConn is a client that has said all it will.
type scriptedConn struct {
	net.Conn
	input io.Reader
}

func (c scriptedConn) Read(p []byte) (int, error) { return c.input.Read(p) }
func (scriptedConn) Write(p []byte) (int, error)  { return len(p), nil }
func (scriptedConn) SetDeadline(time.Time) error  { return nil }

func scripted(input []byte) net.Conn {
	conn, _ := net.Pipe()
	return scriptedConn{conn, bytes.NewReader(input)}
}

func FuzzHandshake(f *testing.F) {
	g, _, logs := startInProcess(f, "UPSTREAM_HEALTH_INTERVAL=0", "ALLOW_ANONYMOUS=true", "HANDSHAKE_TIMEOUT=1s")
	f.Add(false, bytes.Join([][]byte{wire.SASL, wire.Plain("alice", peers.Password("alice"), "h"), wire.AMQP, wire.Open("h"), wire.Begin()}, nil))
	f.Add(false, bytes.Join([][]byte{wire.TLS, {0x16, 3, 1, 0, 0}}, nil))
	f.Add(true, append([]byte(upgradeRequest+"\x82\x88\x00\x00\x00\x00"), wire.SASL...))
	f.Fuzz(func(t *testing.T, webSocket bool, input []byte) {
		g.begin(g.listeners[oneIf(webSocket)].Listener, scripted(input))
		g.connections.Wait()
		if logs.Len() > 0 {
			t.Fatal(logs.TakeAll())
		}
	})
}
