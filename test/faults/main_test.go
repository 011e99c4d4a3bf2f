//go:build linux

package faults

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/beep/otp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestMain(m *testing.M) { os.Exit(peers.Suite(m).Run()) }

// ca signs for every server and relay of this package.
var (
	ca        = devca.New("faults CA")
	identity  = ca.Server()
	serverTLS = &tls.Config{Certificates: []tls.Certificate{identity.TLS()}}
	clientTLS = &tls.Config{RootCAs: ca.Pool(), ServerName: "localhost"}
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// together runs subtests that mostly wait all at once, which t.Parallel would not.
func together[T any](t *testing.T, cases map[string]T, run func(*testing.T, T)) {
	var running sync.WaitGroup
	for name, c := range cases {
		running.Go(func() { t.Run(name, func(t *testing.T) { run(t, c) }) })
	}
	running.Wait()
}

// server is a gateway or a SACRED server. It keeps its ports when it starts again,
// and is found without its log, whose level and format tests change.
type server struct {
	*peers.Process
	address, admin string
	settings       peers.Settings
	command        []string
}

func newServer(t *testing.T, command ...string) *server {
	s := &server{address: peers.FreeAddress(t), admin: peers.FreeAddress(t), command: command}
	s.settings = peers.Settings{"ADMIN": s.admin, "HANDSHAKE_TIMEOUT": peers.Patience.String()}
	s.settings["TLS_CERT"], s.settings["TLS_KEY"] = peers.CertFiles(t, identity)
	return s
}

// startGateway takes clients with and without TLS on one port.
func startGateway(t *testing.T, settings peers.Settings) *server {
	t.Helper()
	s := newServer(t, "serve")
	maps.Copy(s.settings, peers.Settings{"LISTEN": "amqp://" + s.address, "ALLOW_PLAINTEXT": "true", "DRAIN_GRACE": "0s"}.With(settings))
	s.start(t)
	return s
}

// startSacred has the account alice. Its settings serve the client commands too.
func startSacred(t *testing.T, password string, settings peers.Settings) *server {
	t.Helper()
	s := newServer(t, "sacred", "serve")
	maps.Copy(s.settings, peers.Settings{
		"SACRED_LISTEN": s.address, "SACRED_STORE": t.TempDir() + "/sacred.db", "SACRED_SIGNUP": "open",
		"SACRED": "sacred://" + s.address, "SACRED_CA": peers.CAFile(t, ca),
	}.With(settings))
	s.start(t)
	s.WaitUntil(t, "an account", func() bool { return s.createAccount(t, "alice", password) == nil })
	return s
}

func (s *server) start(t *testing.T) {
	t.Helper()
	cmd := peers.Command(t, s.settings, s.command...)
	cmd.Env = append(cmd.Env, fmt.Sprint("GOGC=", gcPercent))
	s.Process = peers.StartCommand(t, cmd)
	s.WaitListening(t, s.admin) // which opens last
}

func (s *server) createAccount(t *testing.T, user, password string) error {
	client, err := sacred.Dial(t.Context(), s.address, clientTLS)
	if err != nil {
		return err
	}
	defer client.Close()
	return client.CreateAccount(t.Context(), sacred.NewAccount{User: user, Password: password})
}

// otpUser is a new account, and its next one-time password.
type otpUser struct{ name, response string }

// enrol may be called from any goroutine.
func (s *server) enrol(t *testing.T, passphrase string) otpUser {
	user, params := otpUser{name: rand.Text()}, otp.NewParams()
	state, stateErr := otp.NewState(params, passphrase)
	params.Sequence--
	response, responseErr := otp.Passphrase(passphrase)(params)
	client, err := sacred.Dial(t.Context(), s.address, clientTLS)
	if err = cmp.Or(err, stateErr, responseErr); err == nil {
		defer client.Close()
		user.response, err = response, client.CreateAccount(t.Context(), sacred.NewAccount{User: user.name, OTP: &state})
	}
	if err != nil {
		t.Error(err)
	}
	return user
}

func otpLogin(hostname string, user otpUser) []byte {
	init := saslframe.Init{Mechanism: otp.Name, InitialResponse: []byte("\x00" + user.name), Hostname: hostname}
	return append(wire.Encode(init), wire.Encode(saslframe.Response{Data: []byte(user.response)})...)
}

// session logs alice in to a SACRED server, with the password "pw".
func (s *server) session(t *testing.T) *sacred.Client {
	t.Helper()
	client, err := sacred.Dial(t.Context(), s.address, clientTLS)
	must(t, err)
	t.Cleanup(client.Close)
	must(t, client.Login(t.Context(), "alice", "pw", ""))
	return client
}

// cheapUsers writes a users file with alice, at the lowest cost.
func cheapUsers(t *testing.T, password string, flags ...string) string {
	t.Helper()
	path := t.TempDir() + "/users"
	if len(flags) == 0 {
		flags = []string{"--cost", "4"}
	}
	succeeds(t, peers.Run(t, nil, password, append([]string{"user", "add", "--file", path, "alice"}, flags...)...))
	return path
}

func succeeds(t *testing.T, result peers.Result) {
	t.Helper()
	if result.ExitCode != 0 {
		t.Fatalf("exit code %d: %.1000s", result.ExitCode, result.Stderr)
	}
}

func openPolicy(t *testing.T) string {
	return peers.WriteFile(t, "policy.yaml", "rules: [{name: all, send: '*', receive: '*', deny_send: 'closed*'}]\n")
}

// admitted is a verdict. The others are a SASL outcome, a close's condition, and an error's text.
const admitted = "admitted"

// knock connects, sends the bytes before and a whole handshake, and hangs up after the verdict.
func knock(address string, before, init, open []byte) (verdict string) {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return err.Error()
	}
	defer conn.Close()
	return enter(conn, before, init, open)
}

func knockPlain(address, user, password, hostname string) string {
	return knock(address, nil, wire.Plain(user, password, hostname), wire.Open(""))
}

func enter(conn net.Conn, before, init, open []byte) (verdict string) {
	if err := conn.SetDeadline(time.Now().Add(peers.Patience)); err != nil {
		return err.Error()
	}
	// A gateway that refuses early need not take all of it.
	_, _ = conn.Write(slices.Concat(before, wire.SASL, init, wire.AMQP, open))
	verdict, err := readVerdict(conn)
	if err != nil {
		return err.Error()
	}
	return verdict
}

func readVerdict(conn io.Reader) (string, error) {
	err := header.Expect(conn, header.SASL)
	var frame saslframe.Frame
	for done := false; err == nil && !done; _, done = frame.(saslframe.Outcome) {
		frame, err = saslframe.Read(conn, 1<<20)
	}
	if err != nil {
		return "", err
	}
	if code := frame.(saslframe.Outcome).Code; code != saslframe.OK {
		return code.String(), nil
	}
	if err := header.Expect(conn, header.AMQP); err != nil {
		return "", err
	}
	_, raw, err := amqp.ReadOpen(conn, 1<<20)
	if err != nil || !isRefusingOpen(raw) {
		return admitted, err
	}
	_, _, err = amqp.ReadOpen(conn, 1<<20)
	if reason, ok := errors.AsType[*amqp.Error](err); ok {
		return string(reason.Condition), nil
	}
	return "", cmp.Or(err, errors.New("a second open"))
}

func isRefusingOpen(frame []byte) bool {
	return bytes.Contains(frame, []byte("amqp:connection-establishment-failed"))
}

func wantVerdict(t *testing.T, got string, want ...string) {
	t.Helper()
	if !slices.Contains(want, got) {
		t.Errorf("the verdict is %q, want one of %q", got, want)
	}
}

// brokerGreeting is all that a broker says to let a PLAIN login in.
func brokerGreeting(open []byte) []byte {
	return slices.Concat(wire.SASL, wire.Encode(saslframe.Mechanisms{Names: []string{"PLAIN"}}), wire.Encode(saslframe.Outcome{}), wire.AMQP, open)
}
