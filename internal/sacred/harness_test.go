package sacred

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"path/filepath"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/digestmd5"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var testCA = devca.New("test CA")

func serverTLS(ca *devca.CA) *tls.Config {
	return tlslayer.ServerConfig([]tls.Certificate{ca.Server().TLS()}, nil)
}

func clientTLS() *tls.Config { return &tls.Config{RootCAs: testCA.Pool()} }

func admitting(sessions int) func(netip.Addr, func()) (Ticket, error) {
	admission := guard.NewAdmission(sessions, 0)
	return func(source netip.Addr, evict func()) (Ticket, error) { return admission.Enter(source, evict) }
}

type testServer struct {
	*Server
	address string
	store   *store.Store
	stop    func()
}

// startServer runs a server with open signup, unless configure says otherwise.
func startServer(t *testing.T, configure ...func(*ServerOptions)) *testServer {
	t.Helper()
	accounts, err := store.Open(t.Context(), store.Options{Location: filepath.Join(t.TempDir(), "sacred.db"), Create: true})
	want(t, err, nil)
	t.Cleanup(func() { accounts.Close() })
	config := serverTLS(testCA)
	options := ServerOptions{
		Store: accounts, TLS: func() *tls.Config { return config }, Throttle: new(guard.Backoff), Admit: admitting(100),
		Signup: SignupOpen, LoginTimeout: peers.Patience,
	}
	for _, change := range configure {
		change(&options)
	}
	server, err := NewServer(t.Context(), options)
	want(t, err, nil)
	listener := listen(t)
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- server.Serve(ctx, listener) }()
	stop := sync.OnceFunc(func() {
		cancel()
		want(t, <-served, nil)
	})
	t.Cleanup(stop)
	return &testServer{server, listener.Addr().String(), accounts, stop}
}

func listen(t *testing.T) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	want(t, err, nil)
	return listener
}

func want(t *testing.T, got, expected error) {
	t.Helper()
	if !errors.Is(got, expected) {
		t.Fatalf("got error %v, want %v", got, expected)
	}
}

func wantCode(t *testing.T, err error, code int) {
	t.Helper()
	if Code(classify(err)) != code {
		t.Fatalf("got error %v, want code %d", err, code)
	}
}

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), peers.Patience)
	t.Cleanup(cancel)
	return ctx
}

func mustDial(t *testing.T, address string) *Client {
	t.Helper()
	client, err := Dial(patient(t), address, clientTLS())
	want(t, err, nil)
	t.Cleanup(client.Close)
	return client
}

// signUp creates an account whose password is "pw", and logs in.
func (s *testServer) signUp(t *testing.T, user string) *Client {
	t.Helper()
	client := mustDial(t, s.address)
	want(t, client.CreateAccount(t.Context(), NewAccount{User: user, Password: "pw"}), nil)
	want(t, client.Login(t.Context(), user, "pw", ""), nil)
	return client
}

// cleartext returns a session that is not tuned at all.
func (s *testServer) cleartext(t *testing.T) *beep.Session {
	t.Helper()
	conn, err := net.Dial("tcp", s.address)
	want(t, err, nil)
	session, err := beep.Initiate(t.Context(), conn, beep.Config{ServerName: "localhost", HandshakeTimeout: peers.Patience})
	want(t, err, nil)
	t.Cleanup(func() {
		session.Close()
		<-session.Done()
	})
	return session
}

func digest(service, host string, credentials digestmd5.Credentials) *digestmd5.Client {
	credentials.Realm = DefaultRealm
	return digestmd5.NewClient(service, host, func([]string) (digestmd5.Credentials, error) { return credentials, nil })
}

func file(selector, content string) Credential {
	return Credential{Selector: selector, Payload: FilePayload([]byte(content))}
}

// wantFile checks the credential "k".
func wantFile(t *testing.T, client *Client, content string) Credential {
	const selector = "k"
	t.Helper()
	credential, err := client.Download(t.Context(), selector)
	want(t, err, nil)
	if got, err := credential.Payload.File(); err != nil || string(got) != content {
		t.Fatalf("%s holds %.50q, %v; want %.50q", selector, got, err, content)
	}
	return credential
}
