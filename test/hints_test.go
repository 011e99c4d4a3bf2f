package test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// wantHint wants the words in a message, and none of the hints for other causes.
func wantHint(t *testing.T, message, want string, others ...string) {
	t.Helper()
	if !strings.Contains(message, want) {
		t.Errorf("no %q in: %s", want, message)
	}
	for _, other := range others {
		if strings.Contains(message, other) {
			t.Errorf("%q is in: %s", other, message)
		}
	}
}

func TestARefusedLoginNamesTheSettingThatWouldAllowIt(t *testing.T) {
	t.Parallel()
	clients, broker := devca.New("clients"), wire.StartBroker(t)
	file := fmt.Sprintf("upstream: %s\nroutes: [{name: strict, hostnames: strict, upstream: '%[1]s', tls_client_ca: %q, tls_require_client_cert: true}]",
		broker.URL, peers.CAFile(t, clients))
	g := peers.StartGateway(t, peers.Settings{"CONFIG": peers.WriteFile(t, "gw.yaml", file)})
	reason := func(name string, init []byte) string {
		c := wire.Dial(t, g.Address).StartTLS(&tls.Config{ServerName: name, InsecureSkipVerify: true})
		return c.Try(init, saslframe.Auth).ExpectRefusal(g, "")["reason"]
	}
	choosing := func(mechanism string) []byte { return wire.Encode(saslframe.Init{Mechanism: mechanism}) }
	wantHint(t, reason("", choosing("ANONYMOUS")), "ALLOW_ANONYMOUS")
	wantHint(t, reason("", choosing("EXTERNAL")), "TLS_CLIENT_CA")
	wantHint(t, reason("", choosing("SCRAM-SHA-256")), "MECHANISMS", "ALLOW_ANONYMOUS", "TLS_CLIENT_CA")
	wantHint(t, reason("", []byte("\x7f\x00\x00\x00\x02\x01\x00\x00")), "above any possible MAX_SASL_FRAME")
	wantHint(t, reason("", wire.Plain("alice", "x", "strict")), "SNI", "sent none")
	wantHint(t, reason("strict", aliceInit), "sent none", "SNI")
}

func TestAFaultOfASACREDServerGetsItsOwnHint(t *testing.T) {
	t.Parallel()
	ca := devca.New("root")
	serving := func(certificate *devca.Certificate) peers.Settings {
		cert, key := peers.CertFiles(t, certificate)
		server := peers.StartSacred(t, peers.Settings{"TLS_CERT": cert, "TLS_KEY": key})
		return peers.Settings{"SACRED": "sacred://" + server.Address, "SACRED_CA": peers.CAFile(t, ca)}
	}
	good := serving(ca.Server())
	for _, c := range []struct {
		settings                  peers.Settings
		ofGateway, ofCommand, not string
	}{
		{serving(ca.Issue(devca.Request{NotAfter: time.Now().Add(-time.Hour)})), "renew it", "renew it", "its CA with"},
		{serving(ca.Server("elsewhere.test")), "names in SACRED", "names in --server", "its CA with"},
		{serving(ca.Issue(devca.Request{Hosts: []string{"127.0.0.1"}, Usage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})), "serverAuth", "serverAuth", "its CA with"},
		{good.With(peers.Settings{"SACRED_CA": peers.CAFile(t, devca.New("other"))}), "its CA with SACRED_CA", "Name its CA with --ca", "SACRED_REALM"},
		{good.With(peers.Settings{"SACRED_REALM": "other"}), "SACRED_REALM", "realm", "SACRED_CA"},
	} {
		g := peers.StartGateway(t, c.settings.With(peers.Settings{"UPSTREAM": wire.StartBroker(t).URL}))
		wantHint(t, wire.DialTLS(t, g).Try(aliceInit, saslframe.SysPerm).ExpectRefusal(g, "")["reason"], c.ofGateway, c.not, "MECHANISMS")
		wantHint(t, peers.Run(t, c.settings, "pw\n", "sacred", "list", "-u", "alice").Stderr, c.ofCommand, c.not)
	}

	certFile, _ := peers.CertFiles(t, ca.Client("alice"))
	wantHint(t, peers.Run(t, good, "", "sacred", "list", "-u", "alice", "--cert", certFile).Stderr, "--key", "--password-file")
	wantHint(t, peers.Run(t, good, "", "sacred", "list", "-u", "alice", "--cert", "missing").Stderr, "no such file", "--key", "--password-file")
}

func TestAUsersCredentialIsNotBlamedForAnUntrustedBroker(t *testing.T) {
	t.Parallel()
	server := peers.StartSacred(t, nil)
	server.CreateAccount(t, "alice", peers.Password("alice"))
	server.Run(t, peers.Password("alice")+"\n", "put", "-u", "alice", "broker", "--broker-user", "bob", "--broker-password-file", peers.WriteFile(t, "pw", "pw"))
	untrusted := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL})
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": untrusted.URL, "UPSTREAM_LOGIN": "sacred", "SACRED": server.Settings["SACRED"], "SACRED_CA": server.Settings["SACRED_CA"],
	})
	wantHint(t, wire.DialTLS(t, g).Try(aliceInit, saslframe.SysPerm).ExpectRefusal(g, "")["reason"], "UPSTREAM_CA", "sacred put")
}
