//go:build linux

package test

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestNoFileThatIsEmptyForAMomentChangesAnything(t *testing.T) {
	t.Parallel()
	broker, ca, clients := wire.StartBroker(t, "alice"), devca.New("CA"), devca.New("clients")
	certFile, keyFile := peers.CertFiles(t, ca.Server())
	files := peers.Settings{
		"CONFIG":           peers.WriteFile(t, "gw.yaml", "jwt_issuer: https://issuer.test\njwt_audience: amqp-gw\n"),
		"USERS_FILE":       wire.UsersFile(t, "alice"),
		"POLICY_FILE":      peers.WriteFile(t, "policy.yaml", "rules: [{name: r, users: [alice]}]"),
		"TLS_CERT":         certFile,
		"TLS_KEY":          keyFile,
		"TLS_CLIENT_CA":    peers.CAFile(t, clients),
		"TLS_CRL":          peers.WriteFile(t, "crl.pem", clients.CRL(time.Now().Add(time.Hour))),
		"JWT_JWKS_FILE":    peers.WriteFile(t, "jwks.json", peers.StartIssuer(t).Keys(t)),
		"ADMIN_TOKEN_FILE": peers.WriteFile(t, "token", "0123456789abcdef0123"),
		"UPSTREAM_FILE":    peers.WriteFile(t, "upstream", "amqp://alice:"+peers.Password("alice")+"@"+broker.Address),
	}
	g := peers.StartGateway(t, files)
	g.CA = ca
	alice := wire.DialTLS(t, g).Enter("alice")
	for name, path := range files {
		content := authtest.Must(os.ReadFile(path))
		write := func(content []byte) {
			if err := os.WriteFile(path, content, 0o600); err != nil {
				t.Fatal(err)
			}
		}
		for _, blank := range []string{"", "\ufeff \r\n"} {
			write([]byte(blank))
			before := len(g.Logs(reloadFailed))
			g.Signal(t, syscall.SIGHUP)
			g.WaitUntil(t, "a failed reload that blames "+name, func() bool {
				return slices.ContainsFunc(g.Logs(reloadFailed)[before:], func(entry peers.LogEntry) bool {
					return strings.Contains(entry["reason"], "AMQP_GW_"+name) || strings.Contains(entry["reason"], path)
				})
			})
		}
		write(content)
	}
	afterChange(t, g, "reloaded", func() { g.Signal(t, syscall.SIGHUP) })
	alice.ExpectAlive()
}

func TestTheLastAccountCanBeRemovedOnPurpose(t *testing.T) {
	t.Parallel()
	g := startWithAccounts(t, "--cost", "4")
	alice := g.enter("alice", peers.Password("alice"))
	g.user("", "remove", "bob")
	g.user("", "remove", "alice")
	alice.ExpectClose(amqp.UnauthorizedAccess, "the account was removed")

	// With no account to lose, an empty file holds up no reload.
	rewriteAndReload(t, g.Gateway, "reloaded", g.file, "")
	afterChange(t, g.Gateway, "reloaded", func() { g.Signal(t, syscall.SIGHUP) })
}

// The first part of each file is valid, and would close the connection or lift a restriction.
func TestAFileIsNotLoadedWhileItsWriterHasItOpen(t *testing.T) {
	t.Parallel()
	accounts := string(authtest.Must(os.ReadFile(wire.UsersFile(t, "bob", "alice"))))
	for name, c := range map[string]struct{ content, rest string }{
		"USERS_FILE":  {accounts, "alice:"},
		"POLICY_FILE": {"rules:\n  - name: r\n    send: ['*']\n    deny_send: [secret]\n", "    deny_send"},
		"CONFIG":      {"auth_cache: 1m\npolicy_file: " + peers.WriteFile(t, "policy.yaml", "rules: [{name: r}]") + "\n", "policy_file"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path, cut := peers.WriteFile(t, "file", c.content), strings.Index(c.content, c.rest)
			g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, name: path})
			alice := wire.DialTLS(t, g).Enter("alice")
			file := authtest.Must(os.Create(path))
			defer file.Close()
			authtest.Must(file.WriteString(c.content[:cut]))
			if failure := g.WaitLog(t, reloadFailed); !strings.Contains(failure["reason"], path+" is still being written") {
				t.Errorf("logged %v", failure)
			}
			afterChange(t, g, reloadFailed, func() { authtest.Must(file.WriteString(c.content[cut:])) })
			if early := g.Logs("reloaded"); len(early) > 0 {
				t.Errorf("logged %v", early)
			}
			afterChange(t, g, "reloaded", func() { file.Close() }) // which changes neither its size nor its time
			alice.ExpectAlive()
		})
	}
}
