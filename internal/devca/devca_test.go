package devca

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"testing"
	"time"
)

func TestWrittenChainVerifiesAgainstTheRoot(t *testing.T) {
	root := New("root")
	certFile, keyFile, err := root.Intermediate("middle").Server().Write(t.TempDir(), "server")
	if err != nil {
		t.Fatal(err)
	}
	pair, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil || len(pair.Certificate) != 2 {
		t.Fatalf("got %d certificates, %v; want the leaf and one intermediate", len(pair.Certificate), err)
	}
	middle := x509.NewCertPool()
	middle.AddCert(must(x509.ParseCertificate(pair.Certificate[1])))
	for _, host := range []string{"localhost", "127.0.0.1", "::1"} {
		if _, err := pair.Leaf.Verify(x509.VerifyOptions{DNSName: host, Roots: root.Pool(), Intermediates: middle}); err != nil {
			t.Error(err)
		}
	}
}

func TestExpiredCertificateWasOnceValid(t *testing.T) {
	end := time.Now().Add(-48 * time.Hour)
	leaf := New("root").Issue(Request{NotAfter: end}).Leaf
	if !leaf.NotBefore.Before(leaf.NotAfter) || leaf.NotAfter.After(end) {
		t.Errorf("valid from %v to %v", leaf.NotBefore, leaf.NotAfter)
	}
}

func TestCRLNamesTheRevoked(t *testing.T) {
	ca := New("root")
	alice := ca.Client("alice")
	block, _ := pem.Decode(ca.CRL(time.Now().Add(time.Hour), alice))
	list := must(x509.ParseRevocationList(block.Bytes))
	if err := list.CheckSignatureFrom(ca.Leaf); err != nil {
		t.Error(err)
	}
	if got := list.RevokedCertificateEntries; len(got) != 1 || got[0].SerialNumber.Cmp(alice.Leaf.SerialNumber) != 0 {
		t.Errorf("revoked: %v", got)
	}
}
