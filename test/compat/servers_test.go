//go:build unix

package compat

import (
	"io"
	"net"
	"net/http"
	"syscall"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// patient keeps a busy machine from failing a login.
var patient = peers.Settings{"HANDSHAKE_TIMEOUT": peers.Patience.String(), "UPSTREAM_CONNECT_TIMEOUT": peers.Patience.String()}

// observeGateway takes a gateway through all that it logs, and asks its admin port.
func observeGateway(t *testing.T, r release) facts {
	accounts, broker := peers.StartSacred(t, nil), wire.StartBroker(t)
	accounts.CreateAccount(t, "alice", "pw")
	policy := peers.WriteFile(t, "policy.yaml", "rules: [{name: all, send: '*', deny_send: closed}]")
	g := peers.StartGateway(t, patient.With(peers.Settings{
		"ADMIN": "127.0.0.1:0", "DRAIN_GRACE": "0s", "LOG_LEVEL": "debug", madeUpSetting: "1", "POLICY_FILE": policy,
		"UPSTREAM": broker.URL, "UPSTREAM_HEALTH_INTERVAL": "100ms", "AUTH_CACHE": "0",
		"SACRED": accounts.Settings["SACRED"], "SACRED_CA": accounts.Settings["SACRED_CA"], "SACRED_TIMEOUT": peers.Patience.String(),
	}))
	f, log := facts{}, &logWatcher{t: t, process: g.Process}

	peers.GoAMQP.MustConnect(t, g.Dial("alice", "pw"))
	id := log.wait("admitted")["id"]
	if peers.GoAMQP.MustConnect(t, g.Dial("alice", "pw")).Send("closed", peers.Message{Body: "no"}) == nil {
		t.Fatal("the policy denied nothing")
	}
	log.wait("denied")
	// A page with one of the two connections has a next page, and so every key.
	_, _, page := request(t, g.Admin, http.MethodGet, "/api/connections?filter=alice&limit=1")
	f.addKeys("GET /api/connections ", page)
	f.addAdminPort(t, g.Admin, r.lines(t, "names", "routes"), id)
	if f["DELETE /api/connections/{id} answers 204"] {
		log.wait("closed by an operator")
		log.wait("left")
	}

	accounts.Stop()
	if _, err := peers.GoAMQP.Connect(t, g.Dial("alice", "pw")); err == nil {
		t.Fatal("alice got in while SACRED was down")
	}
	log.wait("refused")
	log.wait("SACRED server is down")
	accounts.Restart(t)
	g.WaitUntil(t, "a login", func() bool {
		_, err := peers.GoAMQP.Connect(t, g.Dial("alice", "pw"))
		return err == nil
	})
	log.wait("SACRED server is up")

	broker.Down.Store(true)
	log.wait("upstream is down")
	broker.Down.Store(false)
	log.wait("upstream is up")

	g.Signal(t, syscall.SIGHUP)
	log.wait("reloaded")
	writeFile(t, policy, "no policy")
	log.wait("reload failed; the previous settings stay in force")
	log.stop(f, "check the settings", "listening", "admin listening", "ready", "draining", "stopped")
	return f
}

func observeRedis(t *testing.T, _ release) facts {
	redis := peers.StartRedis(t)
	redis.Kill()
	g := peers.StartGateway(t, peers.Settings{"ADMIN": "127.0.0.1:0", "UPSTREAM": wire.StartBroker(t).URL, "REDIS_URL": redis.URL + "?timeout=5s"})
	f, log := facts{}, &logWatcher{t: t, process: g.Process}
	log.wait("Redis is down; limits are local to this gateway")
	redis.Start(t)
	log.wait("Redis is up; limits hold across gateways")
	_, _, page := request(t, g.Admin, http.MethodGet, "/metrics")
	f.addMetrics(page)
	log.stop(f)
	return f
}

// observeSacredServer does the same for `sacred serve`.
func observeSacredServer(t *testing.T, r release) facts {
	ca := devca.New("release CA")
	certFile, keyFile := peers.CertFiles(t, ca.Server())
	s := peers.StartSacred(t, peers.Settings{
		"ADMIN": "127.0.0.1:0", "LOG_LEVEL": "debug", madeUpSetting: "1", "SACRED_SIGNUP": "open", "SACRED_MAX_SESSIONS": "4",
		"TLS_CERT": certFile, "TLS_KEY": keyFile, "SACRED_CA": peers.CAFile(t, ca),
	})
	f, log := facts{}, &logWatcher{t: t, process: s.Process}

	s.Run(t, "pw\n", "create", "--user", "alice")
	fail(t, "", s.Settings, "pw\n", "sacred", "get", "--user", "alice", "nothing")
	log.wait("SACRED login")
	log.wait("SACRED request", "code", "550")
	fail(t, "", s.Settings, "wrong\n", "sacred", "list", "--user", "alice")
	log.wait("SACRED login refused")
	f.addAdminPort(t, log.wait("admin listening")["address"], r.lines(t, "names", "routes"), "1")

	// A reset gives the line its error field.
	leaving := wire.Dial(t, s.Address).Expect([]byte("RPY"))
	must(t, leaving.Conn.(*net.TCPConn).SetLinger(0))
	leaving.Close()
	log.wait("SACRED session ended", "address", leaving.LocalAddr().String())
	_, _ = io.Copy(io.Discard, wire.Dial(t, s.Address).Send([]byte("no BEEP at all\r\n"))) // The server may reset it.
	log.wait("SACRED session dropped")
	fillSessions(t, s)
	log.wait("SACRED session refused")

	expired := ca.Issue(devca.Request{Hosts: []string{"localhost"}, NotAfter: time.Now().Add(-time.Hour)})
	writeFile(t, keyFile, string(expired.KeyPEM()))
	log.wait("reload failed; the previous certificate stays in force")
	writeFile(t, certFile, string(expired.CertPEM()))
	log.wait("check the certificate")
	log.wait("reloaded")
	log.stop(f, "check the settings", "created the store", "serving SACRED", "stopped",
		"signup is open: whoever reaches this port can create an account, and with it pass a gateway that trusts this server")
	return f
}

// fillSessions logs alice in until the server has no room. A session without a login would only make way for the next.
func fillSessions(t *testing.T, s *peers.Sacred) {
	t.Helper()
	roots, err := tlslayer.LoadTrust(s.Settings["SACRED_CA"])
	must(t, err)
	bridge, err := beepbridge.New(beepbridge.Options{Servers: []string{s.Address}, Roots: roots, Timeout: peers.Patience})
	must(t, err)
	s.WaitUntil(t, "a session to be refused", func() bool {
		session, err := bridge.Open(t.Context(), "alice", "pw")
		if err == nil {
			t.Cleanup(session.Close)
		}
		return err != nil
	})
}
