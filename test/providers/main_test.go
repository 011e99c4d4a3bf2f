// Package providers tests the built binary against real identity providers: Keycloak, and Samba as
// an Active Directory. Each is started once. The settings come from the manual's guides.
package providers

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestMain(m *testing.M) { os.Exit(peers.Suite(m).Run()) }

// recipe writes the YAML under a heading of a guide to a file. A test overrides only where its servers are.
func recipe(t *testing.T, guide, heading string) string {
	t.Helper()
	page := string(authtest.Must(os.ReadFile(filepath.Join(peers.Root(t), "docs", "guides", guide))))
	_, section, _ := strings.Cut(page, "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n#")
	_, block, _ := strings.Cut(section, "```yaml\n")
	block, _, found := strings.Cut(block, "```")
	if !found {
		t.Fatalf("%s has no settings under %q", guide, heading)
	}
	return peers.WriteFile(t, "gw.yaml", block)
}

// gateway stands before a broker that lets everybody in, so its own checks alone decide.
type gateway struct{ *peers.Gateway }

func startGateway(t *testing.T, settings peers.Settings, rules ...string) gateway {
	t.Helper()
	defaults := peers.Settings{"UPSTREAM": "amqp://s:s@" + wire.StartBroker(t).Address, "UPSTREAM_DIALECT": "plain", "HANDSHAKE_TIMEOUT": "1m"}
	if len(rules) > 0 {
		defaults["POLICY_FILE"] = peers.WriteFile(t, "policy.yaml", "rules:\n- {"+strings.Join(rules, "}\n- {")+"}\n")
	}
	return gateway{peers.StartGateway(t, defaults.With(settings))}
}

// Everybody may send anywhere, except that contractors may not send to payroll.
var contractorsDenied = []string{"name: all, send: ['*'], receive: ['*']", "name: outsiders, groups: [contractors], deny_send: [payroll]"}

// admits wants a login to get in under a name. Tests log in to one gateway one at a time.
func (g gateway) admits(t *testing.T, user, password, name string) *peers.Conn {
	t.Helper()
	before := len(g.Logs("admitted"))
	conn := peers.GoAMQP.MustConnect(t, g.Dial(user, password))
	g.WaitUntil(t, "the admission", func() bool { return len(g.Logs("admitted")) > before })
	if got := g.Logs("admitted")[before]["user"]; got != name {
		t.Errorf("%s is admitted as %q, want %q", user, got, name)
	}
	return conn
}

// refuses wants a login to get an outcome and no more, and the log to give the reason.
func (g gateway) refuses(t *testing.T, user, password string, want saslframe.Code, reason string) {
	t.Helper()
	conn := wire.DialTLS(t, g.Gateway).Try(wire.Plain(user, password, ""), want)
	conn.Close()
	if got := g.WaitLog(t, "refused", "address", conn.LocalAddr().String())["reason"]; !strings.Contains(got, reason) {
		t.Errorf("%s is refused with %q, want %q", user, got, reason)
	}
}

func wantSend(t *testing.T, conn *peers.Conn, address string, allowed bool) {
	t.Helper()
	err := conn.Send(address, peers.Message{Body: "hello"})
	failure, _ := errors.AsType[*peers.Failure](err)
	if denied := failure != nil && failure.Condition == "amqp:unauthorized-access"; allowed && err != nil || !allowed && !denied {
		t.Errorf("sending to %s gave %v; allowed: %v", address, err, allowed)
	}
}
