package test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func pemOf(der []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}) }

// spelled returns a CA that writes its name as a UTF8String in what it issues. Its own certificate has a PrintableString.
func spelled(t *testing.T, ca *devca.CA, name string) *devca.CA {
	raw, err := asn1.Marshal(pkix.RDNSequence{{{Type: asn1.ObjectIdentifier{2, 5, 4, 3}, Value: asn1.RawValue{Tag: asn1.TagUTF8String, Bytes: []byte(name)}}}})
	if err != nil {
		t.Fatal(err)
	}
	other := new(*ca)
	other.Leaf = new(*ca.Leaf)
	other.Leaf.RawSubject = raw
	return other
}

// changed returns a server's certificate with a change that devca does not offer, in DER.
func changed(t *testing.T, ca *devca.CA, key crypto.Signer, change func(*x509.Certificate)) []byte {
	template := new(*ca.Issue(devca.Request{Subject: pkix.Name{CommonName: "odd"}, Hosts: []string{"localhost"}, Key: key}).Leaf)
	change(template)
	der, err := x509.CreateCertificate(rand.Reader, template, ca.Leaf, key.Public(), ca.Key)
	if err != nil {
		t.Fatal(err)
	}
	return der
}

// runOpenSSL runs commands in a new folder, which it returns.
func runOpenSSL(t *testing.T, commands ...string) string {
	t.Helper()
	dir := t.TempDir()
	for _, command := range commands {
		cmd := exec.Command(peers.Need(t, "openssl"), strings.Fields(command)...)
		cmd.Dir = dir
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("openssl %s: %v\n%s", command, err, output)
		}
	}
	return dir
}

func TestAnIntermediateIsSentHoweverItsNameIsSpelled(t *testing.T) {
	t.Parallel()
	root := devca.New("root")
	for _, name := range []string{"Issuing CA", "issuing  ca"} {
		server := spelled(t, root.Intermediate("Issuing CA"), name).Server()
		g := gatewayWith(t, server, nil)
		if warnings := g.Logs("check the settings"); len(warnings) > 0 {
			t.Errorf("warned: %v", warnings)
		}
		for _, client := range []peers.TLSClient{peers.OpenSSL, peers.JavaTLS} {
			t.Run(client.Name, func(t *testing.T) {
				if err := client.Dial(t, peers.TLSDial{URL: urlByName(g), Root: root.Leaf}); err != nil {
					t.Errorf("%q: %v", name, err)
				}
			})
		}
	}
}

func TestARevocationListCountsHoweverItsIssuerIsSpelled(t *testing.T) {
	t.Parallel()
	clients := devca.New("clients")
	alice := clients.Client("alice")
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": wire.StartBroker(t).URL, "TLS_CLIENT_CA": peers.CAFile(t, clients),
		"TLS_CRL": peers.WriteFile(t, "crl", spelled(t, clients, "clients").CRL(time.Now().Add(time.Hour), alice)),
	})
	tlsFailure{g, peers.TLSDial{Root: g.CA.Leaf, Certificate: alice}, "is revoked", ""}.check(t, peers.OpenSSL)
}

func TestARootWithANegativeSerialNumberIsTrusted(t *testing.T) {
	t.Parallel()
	const newKey = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes "
	dir := runOpenSSL(t, newKey+"-subj /CN=old -set_serial -5 -keyout ca.key -out ca.pem",
		newKey+"-subj /CN=alice -set_serial -6 -CA ca.pem -CAkey ca.key -keyout alice.key -out alice.pem")
	old, err := os.ReadFile(filepath.Join(dir, "ca.pem"))
	if err != nil {
		t.Fatal(err)
	}
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": wire.StartBroker(t).URL, "UPSTREAM_LOGIN": "none", "TLS_CLIENT_CA": peers.WriteFile(t, "bundle", append(devca.New("new").RootPEM(), old...)),
	})
	result := peers.Run(t, nil, "", "probe", g.URL, "--timeout", "1m", "--ca", g.CAFile, "--cert", filepath.Join(dir, "alice.pem"), "--key", filepath.Join(dir, "alice.key"))
	if !strings.Contains(result.Stdout, "EXTERNAL: outcome ok") {
		t.Errorf("%+v", result)
	}
}

// manyCAs returns a bundle whose names take about so many KiB.
func manyCAs(t *testing.T, kib int) string {
	var bundle []byte
	for i := range kib {
		bundle = append(bundle, devca.New(fmt.Sprintf("%01000d", i)).RootPEM()...)
	}
	return peers.WriteFile(t, "bundle", bundle)
}

func TestCheckTellsOfCertificatesThatWillNotWork(t *testing.T) {
	t.Parallel()
	root := devca.New("root")
	issuer := root.Intermediate("issuer")
	good := issuer.Server()
	bundle := func(parts ...[]byte) string { return peers.WriteFile(t, "bundle", slices.Concat(parts...)) }
	file := func(c *devca.Certificate) string { return bundle(c.CertPEM(), c.KeyPEM()) }
	odd := func(change func(*x509.Certificate)) []byte { return pemOf(changed(t, issuer, good.Key, change)) }
	p224, err := ecdsa.GenerateKey(elliptic.P224(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	unreadable := odd(func(c *x509.Certificate) {
		c.ExtraExtensions = slices.Repeat([]pkix.Extension{{Id: asn1.ObjectIdentifier{1, 2, 3}}}, 2)
	})
	logged := odd(func(c *x509.Certificate) {
		c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, 2}}}
	})
	routes := func(hostnames string) string {
		return peers.WriteFile(t, "gw.yaml", fmt.Sprintf("routes: [{name: a, hostnames: '%s', upstream: 'amqp://b', tls_cert: %q}]", hostnames, file(issuer.Server("a.test", "*.b.test"))))
	}
	type settings = peers.Settings
	for name, c := range map[string]struct {
		settings settings
		exitCode int
		want     string // in the only line of standard error, or "" for none
	}{
		"all is well":         {settings{"TLS_CERT": bundle(root.RootPEM(), good.CertPEM(), good.CertPEM(), good.KeyPEM()), "TLS_CLIENT_CA": peers.CAFile(t, root)}, 0, ""},
		"chain with the key":  {settings{"TLS_CERT": bundle(pemOf(good.Leaf.Raw)), "TLS_KEY": bundle(good.KeyPEM(), issuer.CertPEM())}, 0, ""},
		"another CA":          {settings{"TLS_CERT": bundle(good.CertPEM(), good.KeyPEM(), devca.New("other").RootPEM())}, 0, `"CN=other" is left out`},
		"a gap in the chain":  {settings{"TLS_CERT": bundle(pemOf(good.Leaf.Raw), good.KeyPEM(), root.RootPEM())}, 0, `"CN=root" is left out`},
		"a second leaf":       {settings{"TLS_CERT": bundle(good.CertPEM(), good.KeyPEM(), issuer.Server("b").CertPEM())}, 0, `"CN=b" is left out and not sent, as it is for another key`},
		"the CA's old key":    {settings{"TLS_CERT": bundle(pemOf(good.Leaf.Raw), good.KeyPEM(), root.Intermediate("issuer").CertPEM())}, 0, "does not verify with the CA"},
		"no intermediate":     {settings{"TLS_CERT": bundle(logged, good.KeyPEM())}, 0, `without its intermediate "CN=issuer"`},
		"for clients":         {settings{"TLS_CERT": file(issuer.Issue(devca.Request{Hosts: []string{"a"}, Usage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}))}, 0, "serverAuth"},
		"for servers":         {settings{"UPSTREAM_CERT": file(good)}, 0, "clientAuth"},
		"not for signing":     {settings{"TLS_CERT": bundle(odd(func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageKeyAgreement }), good.KeyPEM())}, 0, "digitalSignature"},
		"SHA-1":               {settings{"TLS_CERT": bundle(odd(func(c *x509.Certificate) { c.SignatureAlgorithm = x509.ECDSAWithSHA1 }), good.KeyPEM())}, 0, "SHA1"},
		"no names":            {settings{"TLS_CERT": file(issuer.Issue(devca.Request{}))}, 0, "subjectAltName"},
		"a short key":         {settings{"TLS_CERT": file(issuer.Issue(devca.Request{Hosts: []string{"a"}, Key: rsaKey(t, 1024)}))}, 0, "1024 bits"},
		"P-224":               {settings{"TLS_CERT": file(good) + "," + file(issuer.Issue(devca.Request{Key: p224}))}, 1, "no TLS handshake succeeds with a key on the curve P-224"},
		"P-224 to the broker": {settings{"UPSTREAM_CERT": file(issuer.Issue(devca.Request{Key: p224}))}, 1, "P-224"},
		"P-224 for SACRED":    {settings{"UPSTREAM": "", "SACRED_STORE": "s.db", "TLS_CERT": file(issuer.Issue(devca.Request{Key: p224}))}, 1, "P-224"},
		"an unreadable root":  {settings{"UPSTREAM_CA": bundle(unreadable, root.RootPEM())}, 0, `"CN=odd" cannot be read`},
		"and no other":        {settings{"UPSTREAM_CA": bundle(unreadable)}, 1, `"CN=odd" cannot be read`},
		"a leaf as the CA":    {settings{"TLS_CLIENT_CA": bundle(pemOf(good.Leaf.Raw))}, 0, "is no CA"},
		"many CAs":            {settings{"TLS_CLIENT_CA": manyCAs(t, 40)}, 0, "Java"},
		"too many CAs":        {settings{"TLS_CLIENT_CA": manyCAs(t, 70)}, 1, "no TLS handshake succeeds"},
		"a route's names":     {settings{"UPSTREAM": "", "CONFIG": routes("A.test:5671, x.b.test, *.b.test, vhost:a.b, *")}, 0, ""},
		"another name":        {settings{"UPSTREAM": "", "CONFIG": routes("a.test, c.test")}, 0, `covers its hostname "c.test"`},
	} {
		all := settings{"UPSTREAM": "amqp://b", "TLS_CERT": file(good)}.With(c.settings)
		if all["TLS_CLIENT_CA"] != "" {
			all["TLS_REQUIRE_CLIENT_CERT"] = "true"
		}
		result := peers.Run(t, all, "", "check")
		if result.ExitCode != c.exitCode || !strings.Contains(result.Stderr, c.want) || strings.Count(result.Stderr, "\n") != min(1, len(c.want)) {
			t.Errorf("%s: exit code %d, want %d and %q in:\n%s", name, result.ExitCode, c.exitCode, c.want, result.Stderr)
		}
	}
}

func TestAReloadKeepsTheCertificateIfTheNewOneCannotSign(t *testing.T) {
	t.Parallel()
	dir := runOpenSSL(t, "req -x509 -newkey rsa:512 -nodes -subj /CN=weak -keyout weak.pem -out weak.pem")
	ca := devca.New("root")
	good := ca.Server()
	file := peers.WriteFile(t, "bundle", append(good.CertPEM(), good.KeyPEM()...))
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": wire.StartBroker(t).URL, "TLS_CERT": file})
	if err := os.Rename(filepath.Join(dir, "weak.pem"), file); err != nil {
		t.Fatal(err)
	}
	g.Signal(t, syscall.SIGHUP)
	g.WaitLine(t, "reload failed", "512 bits")
	g.CA = ca
	wire.DialTLS(t, g).Enter("alice").Close()
}
