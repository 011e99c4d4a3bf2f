package tlslayer_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"io"
	"math/big"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

var tomorrow = time.Now().Add(24 * time.Hour)

func trust(t *testing.T, cas []byte, lists ...[]byte) *tlslayer.Trust {
	t.Helper()
	var files []string
	for _, list := range lists {
		files = append(files, peers.WriteFile(t, "crl.pem", list))
	}
	return must(tlslayer.LoadTrust(peers.WriteFile(t, "ca.pem", cas), files...))
}

// handshake returns what each end learned.
func handshake(t *testing.T, server, client *tls.Config) (atServer, atClient tls.ConnectionState, err error) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	served := make(chan error)
	go func() {
		conn := tls.Server(must(listener.Accept()), server)
		_, err := conn.Write([]byte{1})
		atServer = conn.ConnectionState()
		conn.Close()
		served <- err
	}()
	conn := tls.Client(must(new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())), client)
	_, err = io.ReadFull(conn, make([]byte, 1)) // takes in the session ticket too
	conn.Close()
	err = errors.Join(err, <-served)
	return atServer, conn.ConnectionState(), err
}

func TestChoiceBySNI(t *testing.T) {
	ca := devca.New("root")
	server := tlslayer.ServerConfig([]tls.Certificate{ca.Server("default").TLS(), ca.Server("*.example").TLS(), ca.Server("a.example").TLS()}, nil)
	for name, want := range map[string]string{"": "default", "other": "default", "b.example": "*.example", "A.Example": "a.example"} {
		_, state, err := handshake(t, server, &tls.Config{ServerName: name, InsecureSkipVerify: true})
		if err != nil || state.PeerCertificates[0].DNSNames[0] != want {
			t.Errorf("%q did not get the certificate of %q: %v", name, want, err)
		}
	}
	_, _, err := handshake(t, server, &tls.Config{InsecureSkipVerify: true, MinVersion: tls.VersionTLS10, MaxVersion: tls.VersionTLS11})
	wantError(t, err, "protocol version")
}

func TestECDSAIsPreferredForTheSameNames(t *testing.T) {
	ca := devca.New("root")
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		t.Fatal(err)
	}
	slow := ca.Issue(devca.Request{Hosts: []string{"a.example"}, Key: key}).TLS()
	onlyRSA := []uint16{tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256}
	for i, c := range []struct {
		other  string
		client *tls.Config
		want   x509.PublicKeyAlgorithm
	}{
		{"a.example", &tls.Config{ServerName: "a.example"}, x509.ECDSA},
		{"a.example", &tls.Config{}, x509.ECDSA},
		{"a.example", &tls.Config{MaxVersion: tls.VersionTLS12, CipherSuites: onlyRSA}, x509.RSA},
		{"*.example", &tls.Config{ServerName: "a.example"}, x509.RSA},
		{"b.example", &tls.Config{}, x509.RSA},
	} {
		c.client.InsecureSkipVerify = true
		_, state, err := handshake(t, tlslayer.ServerConfig([]tls.Certificate{slow, ca.Server(c.other).TLS()}, nil), c.client)
		if err != nil || state.PeerCertificates[0].PublicKeyAlgorithm != c.want {
			t.Errorf("case %d did not get %v: %v", i, c.want, err)
		}
	}
}

func TestClientVerifiesTheServer(t *testing.T) {
	ca := devca.New("root")
	certificate := ca.Server()
	server := tlslayer.ServerConfig([]tls.Certificate{certificate.TLS()}, nil)
	for want, client := range map[string]*tls.Config{
		"unknown authority": tlslayer.ClientConfig("localhost", trust(t, devca.New("other").RootPEM()), nil),
		"not elsewhere":     tlslayer.ClientConfig("elsewhere", trust(t, ca.RootPEM()), nil),
		"is revoked":        tlslayer.ClientConfig("localhost", trust(t, ca.RootPEM(), ca.CRL(tomorrow, certificate)), nil),
	} {
		_, _, err := handshake(t, server, client)
		wantError(t, err, want)
	}
}

func TestClientCertificates(t *testing.T) {
	root, twin := devca.New("root"), devca.New("root")
	upper := root.Intermediate("upper")
	lower := upper.Intermediate("lower")
	alice, serverChain := lower.Client("alice"), []tls.Certificate{root.Server().TLS()}
	all := slices.Concat(root.RootPEM(), lower.CertPEM())
	yesterday := time.Now().Add(-24 * time.Hour)
	for name, c := range map[string]struct {
		trust *tlslayer.Trust
		want  string
	}{
		"trusted":              {trust(t, root.RootPEM()), ""},
		"another revoked":      {trust(t, all, lower.CRL(tomorrow, lower.Client("bob"))), ""},
		"list of a namesake":   {trust(t, slices.Concat(all, twin.RootPEM()), twin.CRL(yesterday, &upper.Certificate)), ""},
		"revoked":              {trust(t, all, root.CRL(tomorrow), lower.CRL(tomorrow, alice)), "is revoked in"},
		"list in the CA file":  {trust(t, slices.Concat(all, lower.CRL(tomorrow, alice))), "is revoked in"},
		"intermediate revoked": {trust(t, root.RootPEM(), root.CRL(tomorrow, &upper.Certificate)), `"CN=upper"`},
		"trusted but revoked":  {trust(t, all, root.CRL(tomorrow, &upper.Certificate)), `"CN=upper"`},
		"stale":                {trust(t, all, lower.CRL(yesterday)), "ran out at"},
		"other CA":             {trust(t, twin.RootPEM()), "unknown authority"},
	} {
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			t.Run(name+" "+tls.VersionName(version), func(t *testing.T) {
				current := tlslayer.ServerConfig(serverChain, trust(t, root.RootPEM()))
				front := &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return current, nil }}
				newClient := func(certificate *tls.Certificate) *tls.Config {
					config := tlslayer.ClientConfig("localhost", trust(t, root.RootPEM()), certificate)
					config.MaxVersion = version
					return config
				}
				returning := newClient(new(alice.TLS()))
				stored, _, err := handshake(t, front, returning)
				if again, _, _ := handshake(t, front, returning); err != nil || !again.DidResume {
					t.Fatalf("no session to resume: %v", err)
				}

				current = tlslayer.ServerConfig(serverChain, c.trust)
				_, _, resumedErr := handshake(t, front, returning)
				_, _, freshErr := handshake(t, front, newClient(new(alice.TLS())))
				for _, err := range []error{resumedErr, freshErr, c.trust.VerifyClient(stored)} {
					if c.want != "" {
						wantError(t, err, c.want)
					} else if err != nil {
						t.Error(err)
					}
				}
				if state, _, err := handshake(t, front, newClient(nil)); err != nil || c.trust.VerifyClient(state) != nil {
					t.Errorf("without a certificate: %v", err)
				}

				current = tlslayer.ServerConfig(serverChain, nil)
				if state, _, err := handshake(t, front, returning); err != nil || len(state.PeerCertificates) > 0 {
					t.Errorf("a server without trust saw %d certificates: %v", len(state.PeerCertificates), err)
				}
				wantError(t, (*tlslayer.Trust)(nil).VerifyClient(stored), "no CA is trusted")
			})
		}
	}
}

func TestBadTrustFiles(t *testing.T) {
	ca := devca.New("root")
	caFile := peers.CAFile(t, ca)
	delta := must(x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(2), NextUpdate: tomorrow,
		ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 27}, Critical: true, Value: []byte{2, 1, 1}}},
	}, ca.Leaf, ca.Key))
	for want, list := range map[string][]byte{
		"is not signed by a CA in": devca.New("root").CRL(tomorrow),
		"is a delta":               delta,
		"holds no revocation list, but a certificate": ca.RootPEM(),
		"PEM block 2": slices.Concat(ca.CRL(tomorrow), ca.CRL(tomorrow)[:90]),
	} {
		_, err := tlslayer.LoadTrust(caFile, peers.WriteFile(t, "list.crl", list))
		wantError(t, err, "list.crl: ", want)
	}
	_, err := tlslayer.LoadTrust(peers.WriteFile(t, "ca.key", ca.KeyPEM()))
	wantError(t, err, "ca.key: holds no CA certificate, but a private key")

	warnings := trust(t, ca.RootPEM(), ca.CRL(tomorrow)).Warnings(tomorrow.Add(time.Hour))
	if !strings.Contains(strings.Join(warnings, ""), `every certificate of "CN=root" is refused`) {
		t.Errorf("got the warnings %q", warnings)
	}
}

func TestNames(t *testing.T) {
	attribute := func(value string, oid ...int) pkix.AttributeTypeAndValue {
		return pkix.AttributeTypeAndValue{Type: oid, Value: value}
	}
	ca := devca.New("root")
	full := ca.Issue(devca.Request{
		Subject: pkix.Name{ExtraNames: []pkix.AttributeTypeAndValue{
			attribute("org", 0, 9, 2342, 19200300, 100, 1, 25), attribute("Doe, J", 2, 5, 4, 3), attribute("Acme", 2, 5, 4, 10),
		}},
		Hosts: []string{"a.example", "b.example"}, Emails: []string{"j@example.org"}, URIs: []string{"spiffe://example.org/ns/a"},
	}).Leaf
	for field, want := range map[tlslayer.NameField]string{
		"cn": "Doe, J", "subject": `O=Acme,CN=Doe\, J,DC=org`, "dns": "a.example", "email": "j@example.org", "uri": "spiffe://example.org/ns/a",
	} {
		if got, err := field.Of(full); got != want {
			t.Errorf("%s: got %q, %v; want %q", field, got, err, want)
		}
	}
	two := ca.Issue(devca.Request{Subject: pkix.Name{ExtraNames: []pkix.AttributeTypeAndValue{attribute("a", 2, 5, 4, 3), attribute("b", 2, 5, 4, 3)}}}).Leaf
	_, err := tlslayer.CommonName.Of(two)
	wantError(t, err, "2 common names")
	_, err = tlslayer.URI.Of(two)
	wantError(t, err, "has no uri name")
}
