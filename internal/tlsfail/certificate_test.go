package tlsfail

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"strings"
	"testing"
	"time"
)

func selfSigned(t *testing.T, name string) *x509.Certificate {
	t.Helper()
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(time.Hour), BasicConstraintsValid: true}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		t.Fatal(err)
	}
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		t.Fatal(err)
	}
	return certificate
}

func TestAnUnrelatedRootOfTheSameNameIsNotBlamed(t *testing.T) {
	leaf, roots := selfSigned(t, "localhost"), x509.NewCertPool()
	roots.AddCert(selfSigned(t, "localhost"))
	_, err := leaf.Verify(x509.VerifyOptions{Roots: roots})
	failure := &tls.CertificateVerificationError{UnverifiedCertificates: []*x509.Certificate{leaf}, Err: err}
	if fix := ServerCertificateFix(failure, "--ca", "--server-name"); !strings.Contains(fix, "--ca") {
		t.Errorf("for %q the fix is %q", err, fix)
	}
}
