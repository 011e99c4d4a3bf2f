package peers

import (
	"crypto/tls"
	"maps"
	"path/filepath"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// Sacred is a running `amqp-gw sacred serve`.
type Sacred struct {
	*Process
	Address string
	CA      *devca.CA
	// Settings are the server's. They hold SACRED and SACRED_CA too, so they serve every `sacred` command.
	Settings Settings
}

// StartSacred starts a server with a new certificate and, unless settings name one, a new store.
func StartSacred(t testing.TB, settings Settings) *Sacred {
	t.Helper()
	s := &Sacred{Address: FreeAddress(t), CA: devca.New("SACRED test CA")}
	certFile, keyFile := CertFiles(t, s.CA.Server())
	s.Settings = Settings{
		"SACRED_LISTEN": s.Address, "SACRED_STORE": filepath.Join(t.TempDir(), "sacred.db"),
		"TLS_CERT": certFile, "TLS_KEY": keyFile, "HANDSHAKE_TIMEOUT": Patience.String(), "ADMIN": "off",
		"SACRED": "sacred://" + s.Address, "SACRED_CA": CAFile(t, s.CA),
	}
	maps.Copy(s.Settings, settings)
	s.Restart(t)
	return s
}

// Restart starts the server again after Stop or Kill.
func (s *Sacred) Restart(t testing.TB) {
	t.Helper()
	s.Process = StartCommand(t, Command(t, s.Settings, "sacred", "serve"))
	s.WaitListening(t, s.Address)
}

// ClientTLS verifies the server.
func (s *Sacred) ClientTLS() *tls.Config { return &tls.Config{RootCAs: s.CA.Pool()} }

// Run runs an `amqp-gw sacred` command that must succeed, and returns its output.
func (s *Sacred) Run(t testing.TB, stdin string, args ...string) string {
	t.Helper()
	result := Run(t, s.Settings, stdin, append([]string{"sacred"}, args...)...)
	if result.ExitCode != 0 {
		t.Fatalf("sacred %v: exit code %d: %s", args, result.ExitCode, result.Stderr)
	}
	return result.Stdout
}

// CreateAccount invites a user and creates the account.
func (s *Sacred) CreateAccount(t testing.TB, user, password string) {
	t.Helper()
	token := strings.TrimSpace(s.Run(t, "", "invite"))
	s.Run(t, password+"\n", "create", "--user", user, "--invitation", token)
}
