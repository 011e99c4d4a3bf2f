package beepbridge_test

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

var (
	ca        = devca.New("test CA")
	serverTLS = tlslayer.ServerConfig([]tls.Certificate{ca.Server().TLS()}, nil)

	// A real server, on which alice has the password "secret" and a broker credential.
	serverAddress string
	roots         *tlslayer.Trust
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(withServer{m}) }

type withServer struct{ m *testing.M }

func (w withServer) Run() int {
	dir := must(os.MkdirTemp("", "beepbridge"))
	defer os.RemoveAll(dir)
	roots = must(tlslayer.LoadTrust(must(ca.WriteRoot(dir, "ca"))))
	ctx, stop := context.WithCancel(context.Background())
	accounts := must(store.Open(ctx, store.Options{Location: filepath.Join(dir, "sacred.db"), Create: true}))
	defer accounts.Close()
	admission := guard.NewAdmission(1000, 0)
	server := must(sacred.NewServer(ctx, sacred.ServerOptions{
		Store: accounts, TLS: func() *tls.Config { return serverTLS }, Throttle: new(guard.Backoff), Signup: sacred.SignupOpen,
		Admit: func(source netip.Addr, evict func()) (sacred.Ticket, error) { return admission.Enter(source, evict) },
	}))
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	serverAddress = listener.Addr().String()
	served := make(chan error)
	go func() { served <- server.Serve(ctx, listener) }()
	defer func() {
		stop()
		check(<-served)
	}()
	signUp("alice", stored("broker", must(beepbridge.Credential{User: "orders", Password: "for the broker"}.Encode())))
	return w.m.Run()
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func stored(selector string, file []byte) sacred.Credential {
	return sacred.Credential{Selector: selector, Payload: sacred.FilePayload(file)}
}

// signUp makes an account with the password "secret".
func signUp(user string, credentials ...sacred.Credential) string {
	ctx := context.Background()
	client := must(sacred.Dial(ctx, serverAddress, &tls.Config{RootCAs: ca.Pool()}))
	defer client.Close()
	check(client.CreateAccount(ctx, sacred.NewAccount{User: user, Password: "secret"}))
	check(client.Login(ctx, user, "secret", ""))
	for _, credential := range credentials {
		check(client.Upload(ctx, credential))
	}
	return user
}

func bridgeTo(servers ...string) *beepbridge.Bridge {
	return must(beepbridge.New(beepbridge.Options{Servers: servers, Roots: roots}))
}

func want(t *testing.T, got, expected error) {
	t.Helper()
	if !errors.Is(got, expected) {
		t.Fatalf("got error %v, want %v", got, expected)
	}
}
