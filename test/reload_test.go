//go:build unix

package test

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

const reloadFailed = "reload failed; the previous settings stay in force"

// afterChange returns the log line that a change brings.
func afterChange(t *testing.T, g *peers.Gateway, msg string, change func()) peers.LogEntry {
	t.Helper()
	before := len(g.Logs(msg))
	change()
	g.WaitUntil(t, msg, func() bool { return len(g.Logs(msg)) > before })
	return g.Logs(msg)[before]
}

func rewriteAndReload(t *testing.T, g *peers.Gateway, msg, path, content string) peers.LogEntry {
	t.Helper()
	return afterChange(t, g, msg, func() {
		if err := os.WriteFile(path+".new", []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := os.Rename(path+".new", path); err != nil {
			t.Fatal(err)
		}
	})
}

func TestAKubernetesSymlinkSwapRotatesTheCertificate(t *testing.T) {
	t.Parallel()
	ca, volume := devca.New("CA"), t.TempDir()
	link := func(target, name string) {
		path := filepath.Join(volume, name)
		if err := os.Symlink(target, path+"_tmp"); err != nil {
			t.Fatal(err)
		}
		if err := os.Rename(path+"_tmp", path); err != nil {
			t.Fatal(err)
		}
	}
	publish := func() *devca.Certificate {
		certificate, folder := ca.Server(), t.TempDir()
		if _, _, err := certificate.Write(folder, "tls"); err != nil {
			t.Fatal(err)
		}
		link(folder, "..data")
		return certificate
	}
	publish()
	link("..data/tls.pem", "tls.pem")
	link("..data/tls.key", "tls.key")
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, "TLS_CERT": volume + "/tls.pem", "TLS_KEY": volume + "/tls.key"})
	g.CA = ca
	old := wire.DialTLS(t, g).Enter("alice")

	var rotated *devca.Certificate
	afterChange(t, g, "reloaded", func() { rotated = publish() })
	if got := wire.DialTLS(t, g).Conn.(*tls.Conn).ConnectionState().PeerCertificates[0]; !got.Equal(rotated.Leaf) {
		t.Error("a new client got the old certificate")
	}
	afterChange(t, g, "reloaded", func() { g.Signal(t, syscall.SIGHUP) })
	old.ExpectAlive()
}

func TestAReloadClosesOnlyThoseThatTheNewUsersFileRefuses(t *testing.T) {
	t.Parallel()
	users := wire.UsersFile(t, "alice", "bob")
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, "USERS_FILE": users})
	alice, bob := wire.DialTLS(t, g).Enter("alice"), wire.DialTLS(t, g).Enter("bob")
	halfWay := wire.DialTLS(t, g).Try(wire.Plain("bob", peers.Password("bob"), ""), saslframe.OK)
	content, err := os.ReadFile(users)
	if err != nil {
		t.Fatal(err)
	}
	onlyAlice, _, _ := strings.Cut(string(content), "bob:")

	failure := rewriteAndReload(t, g, reloadFailed, users, onlyAlice+"mallory:{SHA}x\n")
	if !strings.Contains(failure["reason"], "AMQP_GW_USERS_FILE") {
		t.Errorf("logged %v", failure)
	}
	bob.ExpectAlive()

	rewriteAndReload(t, g, "reloaded", users, onlyAlice)
	bob.ExpectClose(amqp.UnauthorizedAccess, "settings have changed")
	halfWay.Send(wire.AMQP, wire.Open("")).ExpectOpen()
	halfWay.ExpectClose(amqp.UnauthorizedAccess, "settings have changed")
	wire.DialTLS(t, g).Try(wire.Plain("bob", peers.Password("bob"), ""), saslframe.Auth)
	alice.ExpectAlive()
}

func TestAReloadedPolicyHoldsForOpenConnections(t *testing.T) {
	t.Parallel()
	const rules = "rules:\n  - {name: r, users: [%s], send: [%s], receive: ['*'], max_connections: %d}\n"
	policy := peers.WriteFile(t, "policy.yaml", fmt.Sprintf(rules, "alice, bob", "kept, lost", 5))
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, "POLICY_FILE": policy})
	keeps := peers.GoAMQP.MustConnect(t, g.Dial("alice", "any"))
	keeps.RoundTrip("kept", "before")
	loses := peers.GoAMQP.MustConnect(t, g.Dial("alice", "any"))
	loses.RoundTrip("lost", "before")
	second, third, bob := wire.DialTLS(t, g).Enter("alice"), wire.DialTLS(t, g).Enter("alice"), wire.DialTLS(t, g).Enter("bob")

	rewriteAndReload(t, g, "reloaded", policy, fmt.Sprintf(rules, "alice", "kept, new", 2))
	if failure := loses.WaitClosed(); !strings.Contains(failure.Description, "lost") {
		t.Errorf("closed with %v", failure)
	}
	third.ExpectClose(amqp.ResourceLimitExceeded, "limit of 2")
	bob.ExpectClose(amqp.UnauthorizedAccess, "bob")
	second.ExpectAlive()
	keeps.RoundTrip("new", "after")
	if err := keeps.Send("lost", peers.Message{}); err == nil {
		t.Error("an open connection kept a right that the policy dropped")
	}
}

func TestAReloadedCRLClosesTheRevoked(t *testing.T) {
	t.Parallel()
	ca, until := devca.New("clients"), time.Now().Add(time.Hour)
	crl := peers.WriteFile(t, "crl.pem", ca.CRL(until))
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": wire.StartBroker(t).URL, "TLS_CLIENT_CA": peers.CAFile(t, ca), "TLS_CRL": crl, "TLS_REQUIRE_CLIENT_CERT": "true",
	})
	stolen := ca.Client("stolen")
	good, bad := dialByName(t, g, "", ca.Client("good").TLS()).Enter("alice"), dialByName(t, g, "", stolen.TLS()).Enter("alice")
	rewriteAndReload(t, g, "reloaded", crl, string(ca.CRL(until, stolen)))
	bad.ExpectClose(amqp.UnauthorizedAccess, "revoked")
	good.ExpectAlive()
}

func TestReloadedRoutes(t *testing.T) {
	t.Parallel()
	oldBroker, newBroker := wire.StartBroker(t), wire.StartBroker(t)
	route := func(name string, broker *wire.Broker) string {
		return fmt.Sprintf("  - {name: %s, hostnames: %[1]s.test, upstream: %q}\n", name, broker.URL)
	}
	file := peers.WriteFile(t, "gw.yaml", "routes:\n"+route("moves", oldBroker)+route("goes", oldBroker))
	g := peers.StartGateway(t, peers.Settings{"CONFIG": file})
	moves, goes := dialByName(t, g, "moves.test").Enter("alice"), dialByName(t, g, "goes.test").Enter("alice")

	rewriteAndReload(t, g, reloadFailed, file, "routes: [")
	dialByName(t, g, "goes.test").Enter("alice").Close()
	rewriteAndReload(t, g, "reloaded", file, "reuse_port: true\nroutes:\n"+route("moves", newBroker)+route("comes", newBroker))
	g.WaitLine(t, "reuse_port", "next start")
	goes.ExpectClose(amqp.ConnectionForced, "no longer leads")
	moves.ExpectAlive()
	for _, name := range []string{"moves", "comes"} {
		dialByName(t, g, name+".test").Enter("alice").Close()
		g.WaitLog(t, "admitted", "route", name, "upstream", newBroker.URL)
	}
}

func TestDrainWaitsAndThenClosesWithAReason(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{
		"LISTEN": "amqp://127.0.0.1:0", "ALLOW_PLAINTEXT": "true", "UPSTREAM": wire.StartBroker(t).URL, "DRAIN_GRACE": "4s",
	})
	secured, plain, silent := wire.DialTLS(t, g).Enter("alice"), wire.Dial(t, g.Address).Enter("alice"), wire.DialTLS(t, g)
	g.Signal(t, syscall.SIGTERM)
	g.WaitLog(t, "draining")
	if conn, err := net.Dial("tcp", g.Address); err == nil {
		conn.Close()
		t.Error("the gateway still accepts")
	}
	secured.ExpectAlive().ExpectClose(amqp.ConnectionForced, "shutting down")
	silent.ExpectEnd()
	plain.Close()
	if code := g.WaitExit(t); code != 0 || len(g.Logs("left")) != 2 {
		t.Errorf("exit code %d after %d departures", code, len(g.Logs("left")))
	}
}

func TestANewGatewayTakesThePortBeforeTheOldOneLeaves(t *testing.T) {
	t.Parallel()
	ca := devca.New("CA")
	settings := peers.Settings{"LISTEN": "amqps://" + peers.FreeAddress(t), "UPSTREAM": wire.StartBroker(t).URL, "REUSE_PORT": "true", "DRAIN_GRACE": "1h"}
	settings["TLS_CERT"], settings["TLS_KEY"] = peers.CertFiles(t, ca.Server())
	old := peers.StartGateway(t, settings)
	old.CA = ca
	staying := wire.DialTLS(t, old).Enter("alice")

	replacement := peers.StartGateway(t, settings)
	old.Signal(t, syscall.SIGTERM)
	old.WaitLog(t, "draining")
	wire.DialTLS(t, old).Enter("bob").Close()
	replacement.WaitLog(t, "admitted", "user", "bob")
	staying.ExpectAlive().Close()
	if code := old.WaitExit(t); code != 0 {
		t.Errorf("exit code %d", code)
	}

	settings["REUSE_PORT"], settings["ADMIN"] = "false", "off"
	if result := peers.Run(t, settings, "", "serve"); result.ExitCode != 1 || !strings.Contains(result.Stderr, "AMQP_GW_LISTEN") {
		t.Errorf("without REUSE_PORT: %+v", result)
	}
}

func TestAHandshakeUnderWayCountsAgainstALoweredLimit(t *testing.T) {
	t.Parallel()
	const rules = "rules: [{name: r, max_connections: %d}]"
	policy := peers.WriteFile(t, "policy.yaml", fmt.Sprintf(rules, 5))
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, "POLICY_FILE": policy, "HANDSHAKE_TIMEOUT": "2m"})
	first, late := wire.DialTLS(t, g).Enter("alice"), wire.DialTLS(t, g).Try(aliceInit, saslframe.OK)
	rewriteAndReload(t, g, "reloaded", policy, fmt.Sprintf(rules, 1))
	late.Send(wire.AMQP, wire.Open("")).ExpectOpen()
	late.ExpectClose(amqp.ResourceLimitExceeded, "limit of 1")
	first.ExpectAlive()
}

func TestAReloadClosesARemoteGuestThatIsNoLongerAllowed(t *testing.T) {
	t.Parallel()
	file := peers.WriteFile(t, "gw.yaml", "allow_remote_guest: true")
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, "PROXY_FROM": "127.0.0.1", "CONFIG": file})
	enter := func(user string) *wire.Conn {
		return wire.Dial(t, g.Address).Send(proxyHeader(t, 1, "192.0.2.7")).StartTLS(wire.Trusting(g)).Enter(user)
	}
	guest, alice := enter("guest"), enter("alice")
	rewriteAndReload(t, g, "reloaded", file, "allow_remote_guest: false")
	guest.ExpectClose(amqp.UnauthorizedAccess, "guest")
	alice.ExpectAlive()
}
