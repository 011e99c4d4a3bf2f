package test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"maps"
	"os"
	"slices"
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

// gatewayWith starts a gateway that presents the certificate.
func gatewayWith(t *testing.T, certificate *devca.Certificate, more peers.Settings) *peers.Gateway {
	cert, key := peers.CertFiles(t, certificate)
	return peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, "TLS_CERT": cert, "TLS_KEY": key}.With(more))
}

func urlByName(g *peers.Gateway) string { return strings.Replace(g.URL, "127.0.0.1", "localhost", 1) }

// A tlsFailure is a dial that must fail, and the words that its log line must have and must lack.
type tlsFailure struct {
	g         *peers.Gateway
	dial      peers.TLSDial
	want, not string
}

func (f tlsFailure) check(t *testing.T, client peers.TLSClient) {
	t.Helper()
	before := len(f.g.Logs("refused", "kind", "tls"))
	if f.dial.URL == "" {
		f.dial.URL = urlByName(f.g)
	}
	if client.Dial(t, f.dial) == nil {
		t.Fatal("the client got in")
	}
	f.g.WaitUntil(t, "the refusal", func() bool { return len(f.g.Logs("refused", "kind", "tls")) > before })
	reason := f.g.Logs("refused", "kind", "tls")[before]["reason"]
	t.Log(reason)
	if !strings.Contains(reason, f.want) || slices.ContainsFunc([]string{f.not, "record MAC"}, func(not string) bool { return not != "" && strings.Contains(reason, not) }) {
		t.Errorf("want %q and not %q", f.want, f.not)
	}
}

func TestATLSFailureIsLoggedWithItsOwnCause(t *testing.T) {
	t.Parallel()
	ca, clients, other := devca.New("servers"), devca.New("clients"), devca.New("other")
	yesterday, tomorrow := time.Now().Add(-24*time.Hour), time.Now().Add(24*time.Hour)
	alice, revoked := pkix.Name{CommonName: "alice"}, clients.Client("alice")
	good := gatewayWith(t, ca.Server("localhost"), peers.Settings{
		"TLS_CLIENT_CA": peers.CAFile(t, clients), "TLS_CRL": peers.WriteFile(t, "crl", clients.CRL(tomorrow, revoked)),
	})
	expired := gatewayWith(t, ca.Issue(devca.Request{Hosts: []string{"localhost"}, NotAfter: yesterday}), nil)
	// Neither client sends localhost as a server name, so this one must be told from the certificate alone.
	misnamed := gatewayWith(t, ca.Server("elsewhere.test"), nil)
	forClients := gatewayWith(t, ca.Issue(devca.Request{Hosts: []string{"localhost"}, Usage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}), nil)
	modern := gatewayWith(t, ca.Server(), peers.Settings{"TLS_MIN_VERSION": "1.3"})
	showing := func(c *devca.Certificate) peers.TLSDial { return peers.TLSDial{Root: ca.Leaf, Certificate: c} }

	inEitherVersion := map[string]tlsFailure{
		"untrusted gateway":  {good, peers.TLSDial{Root: other.Leaf}, `does not trust "CN=servers"`, "expired"},
		"expired gateway":    {expired, showing(nil), "TLS_CERT expired at", "trust"},
		"another name":       {misnamed, showing(nil), "elsewhere.test", "expired"},
		"by address":         {good, peers.TLSDial{URL: good.URL, Root: ca.Leaf}, "other than localhost", "expired"},
		"gateway's usage":    {forClients, showing(nil), "serverAuth", "trust"},
		"expired client":     {good, showing(clients.Issue(devca.Request{Subject: alice, NotAfter: yesterday})), `"CN=alice" expired at`, "TLS_CLIENT_CA"},
		"future client":      {good, showing(clients.Issue(devca.Request{Subject: alice, NotBefore: tomorrow})), "is not valid until", "TLS_CLIENT_CA"},
		"client's usage":     {good, showing(clients.Server("alice")), "clientAuth", "TLS_CLIENT_CA"},
		"revoked client":     {good, showing(revoked), "is revoked in", "TLS_CLIENT_CA"},
		"namesake of the CA": {good, showing(devca.New("clients").Client("alice")), "whose key did not sign it", "expired"},
	}
	in12 := map[string]tlsFailure{
		"below the minimum": {modern, showing(nil), "TLS_MIN_VERSION is 1.3", ""},
		"RSA suites":        {good, peers.TLSDial{Root: ca.Leaf, CipherSuite: tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256}, "add an RSA certificate", ""},
		"old suites":        {good, peers.TLSDial{Root: ca.Leaf, CipherSuite: tls.TLS_RSA_WITH_AES_128_GCM_SHA256}, "no cipher suite", "TLS_CERT"},
	}
	maps.Copy(in12, inEitherVersion)
	for _, client := range []peers.TLSClient{peers.OpenSSL, peers.JavaTLS} {
		for version, failures := range map[uint16]map[string]tlsFailure{tls.VersionTLS12: in12, tls.VersionTLS13: inEitherVersion} {
			t.Run(client.Name+" "+tls.VersionName(version), func(t *testing.T) {
				if err := client.Dial(t, peers.TLSDial{URL: urlByName(good), Root: ca.Leaf, Certificate: clients.Client("alice"), Version: version}); err != nil {
					t.Fatalf("with nothing wrong: %v", err)
				}
				for name, failure := range failures {
					failure.dial.Version = version
					t.Run(name, func(t *testing.T) { failure.check(t, client) })
				}
			})
		}
	}

	// Java would not send these certificates, or make these offers.
	flags := func(flags ...string) peers.TLSDial { return peers.TLSDial{Root: ca.Leaf, OpenSSLFlags: flags} }
	for name, failure := range map[string]tlsFailure{
		"untrusted client": {good, showing(other.Client("alice")), `comes from "CN=other", which leads to no CA in TLS_CLIENT_CA`, ""},
		"self-signed":      {good, showing(&other.Certificate), "is self-signed", ""},
		"respelled root":   {good, showing(spelled(t, clients, "clients").Client("alice")), "encoded in two ways", "TLS_CLIENT_CA"},
		"respelled issuer": {good, showing(spelled(t, clients.Intermediate("team"), "team").Client("alice")), "encoded in two ways", "TLS_CLIENT_CA"},
		"name by SNI":      {misnamed, flags("-servername", "localhost"), `asked for the name "localhost"`, "trust"},
		"TLS 1.1":          {good, flags("-tls1_1", "-cipher", "DEFAULT:@SECLEVEL=0"), "up to TLS 1.1", "TLS_MIN_VERSION"},
		"curves":           {good, flags("-tls1_3", "-groups", "X448"), "no key exchange", ""},
		"curves in 1.2":    {good, flags("-tls1_2", "-groups", "X448"), "no curve", ""},
		"signatures":       {good, flags("-tls1_3", "-sigalgs", "rsa_pss_rsae_sha256"), "ECDSA key can make", ""},
	} {
		t.Run("openssl "+name, func(t *testing.T) { failure.check(t, peers.OpenSSL) })
	}
}

func TestAHangUpInTLSIsBlamedOnTheCertificateOnlyIfThatWasSeen(t *testing.T) {
	t.Parallel()
	g := startLayeredGateway(t, "", "")
	early := wire.Dial(t, g.Address).Send([]byte("\x16\x03\x01"))
	early.Close()
	if reason := early.ExpectRefusal(g, "tls", "before it had sent its TLS ClientHello")["reason"]; strings.Contains(reason, "TLS_CERT") {
		t.Errorf("logged %s", reason)
	}
	late := wire.Dial(t, g.Address).StartTLS(&tls.Config{ServerName: "elsewhere.test", InsecureSkipVerify: true})
	late.Close()
	late.ExpectRefusal(g, "tls", "after the handshake", `"elsewhere.test"`)
}

func TestTheLowestTLSVersionHoldsHoweverARouteIsChosen(t *testing.T) {
	t.Parallel()
	broker := wire.StartBroker(t)
	settings := func(top string) string {
		return fmt.Sprintf("%s\nupstream: %s\nroutes:\n- {name: new, hostnames: new, upstream: '%[2]s', tls_min_version: 1.3}\n"+
			"- {name: plain, hostnames: plain, upstream: '%[2]s'}", top, broker.URL)
	}
	file := peers.WriteFile(t, "gw.yaml", settings(""))
	g := peers.StartGateway(t, peers.Settings{"CONFIG": file})
	upTo := func(version uint16, name string) *tls.Config {
		return &tls.Config{ServerName: name, InsecureSkipVerify: true, MaxVersion: version}
	}
	wantRefused := func(name string) {
		t.Helper()
		c := wire.Dial(t, g.Address)
		if tls.Client(c, upTo(tls.VersionTLS12, name)).Handshake() == nil {
			t.Fatalf("TLS 1.2 was accepted for %q", name)
		}
		c.ExpectRefusal(g, "tls", "TLS_MIN_VERSION")
	}
	wantRefused("new")
	wire.Dial(t, g.Address).StartTLS(upTo(tls.VersionTLS12, "")).Try(wire.Plain("alice", peers.Password("alice"), "new"), saslframe.Auth).
		ExpectRefusal(g, "tls", "TLS_MIN_VERSION")
	older := wire.Dial(t, g.Address).StartTLS(upTo(tls.VersionTLS12, "plain")).Enter("alice")
	newer := wire.Dial(t, g.Address).StartTLS(upTo(tls.VersionTLS13, "new")).Enter("alice")

	if err := os.WriteFile(file, []byte(settings("tls_min_version: 1.3")), 0o600); err != nil {
		t.Fatal(err)
	}
	g.Signal(t, syscall.SIGHUP)
	older.ExpectClose(amqp.UnauthorizedAccess, "TLS 1.3")
	newer.ExpectAlive().Close()
	wantRefused("plain")
	wantRefused("")
}

func rsaKey(t *testing.T, bits int) *rsa.PrivateKey {
	t.Helper()
	key, err := rsa.GenerateKey(rand.Reader, bits)
	if err != nil {
		t.Fatal(err)
	}
	return key
}
