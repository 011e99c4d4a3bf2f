package beep

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const echoURI = "http://xml.resource.org/profiles/NULL/ECHO"

var (
	echo = Profile{echoURI, func(_ context.Context, req *Request) (Message, error) { return req.Message, nil }}

	ca        = devca.New("test")
	serverTLS = &tls.Config{Certificates: []tls.Certificate{ca.Server().TLS()}, ClientCAs: ca.Pool(), ClientAuth: tls.VerifyClientCertIfGiven}
	clientTLS = &tls.Config{RootCAs: ca.Pool(), ServerName: "localhost"}
)

func serving(handler Handler) []Profile { return []Profile{{echoURI, handler}} }

func text(s string) Message { return Message{Body: []byte(s)} }

func eachDialect(t *testing.T, test func(*testing.T, Dialect)) {
	for _, d := range []Dialect{BEEP, BXXP} {
		t.Run(string(d), func(t *testing.T) { test(t, d) })
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func wantCode(t testing.TB, err error, code int) {
	t.Helper()
	if e, ok := errors.AsType[*Error](err); !ok || e.Code != code {
		t.Fatalf("got error %v, want code %d", err, code)
	}
}

// wantEnd waits for the session to end for the given reason, whose text must hold the given words.
func wantEnd(t testing.TB, s *Session, want error, words string) {
	t.Helper()
	<-s.Done()
	if wantErr(t, s.Err(), want); !strings.Contains(s.Err().Error(), words) {
		t.Fatalf("the session ended with %q, want %q", s.Err(), words)
	}
}

// loopback returns the two ends of a TCP connection.
func loopback(t testing.TB) (near, far net.Conn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer l.Close()
	near, err = net.Dial("tcp", l.Addr().String())
	check(t, err)
	far, err = l.Accept()
	check(t, err)
	t.Cleanup(func() { near.Close(); far.Close() })
	return near, far
}

// begin runs one side of a session until the test ends.
func begin(t testing.TB, conn net.Conn, cfg Config, initiator bool) *Session {
	s, err := newSession(context.Background(), conn, cfg, initiator)
	check(t, err)
	go s.run()
	t.Cleanup(func() {
		s.Close()
		<-s.Done()
	})
	return s
}

func joinOver(t testing.TB, near, far net.Conn, initiator, listener Config) (client, server *Session) {
	server = begin(t, far, listener, false)
	client, err := Initiate(t.Context(), near, initiator)
	check(t, err)
	t.Cleanup(func() {
		client.Close()
		<-client.Done()
	})
	return client, server
}

// join connects an initiator that offers nothing to a listener, over TCP.
func join(t testing.TB, listener Config) (client, server *Session) {
	near, far := loopback(t)
	return joinOver(t, near, far, Config{}, listener)
}

// joinInMemory is join for a synctest bubble.
func joinInMemory(t testing.TB, initiator, listener Config) (client, server *Session) {
	near, far := net.Pipe()
	return joinOver(t, near, far, initiator, listener)
}

func start(t testing.TB, s *Session) *Channel {
	t.Helper()
	ch, err := s.Start(t.Context(), Proposal{URI: echoURI})
	check(t, err)
	return ch
}

func send(t testing.TB, ch *Channel, body string) *Call {
	t.Helper()
	call, err := ch.Send(t.Context(), text(body))
	check(t, err)
	return call
}

func wantReply(t testing.TB, call *Call, body string) {
	t.Helper()
	reply, err := call.Reply(t.Context())
	if check(t, err); string(reply.Body) != body {
		t.Fatalf("got reply %.40q (%d octets), want %.40q (%d)", reply.Body, len(reply.Body), body, len(body))
	}
}

func wantEcho(t testing.TB, ch *Channel, body string) {
	t.Helper()
	wantReply(t, send(t, ch, body), body)
}

// background runs f, and returns where its error will be.
func background(f func() error) chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}

// gated is an echo profile that holds the messages which begin with "wait" until the gate is closed.
func gated(gate <-chan struct{}) []Profile {
	return serving(func(ctx context.Context, req *Request) (Message, error) {
		if strings.HasPrefix(string(req.Body), "wait") {
			select {
			case <-gate:
			case <-ctx.Done():
			}
		}
		return req.Message, nil
	})
}

func locked[T any](s *Session, field *T) T {
	s.mu.Lock()
	defer s.mu.Unlock()
	return *field
}
