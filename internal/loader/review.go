package loader

import (
	"bytes"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"
	"time"
)

// minRSABits is what OpenSSL asks of a peer at its usual security level.
const minRSABits = 2048

// oidTimestamps is the extension in which public CAs prove that they logged a certificate (RFC 6962, 3.3).
var oidTimestamps = asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, 2}

func chainOf(certificate tls.Certificate) (chain []*x509.Certificate) {
	for _, der := range certificate.Certificate {
		if parsed, err := x509.ParseCertificate(der); err == nil {
			chain = append(chain, parsed)
		}
	}
	return chain
}

func rsaBits(c *x509.Certificate) int {
	if key, ok := c.PublicKey.(*rsa.PublicKey); ok {
		return key.N.BitLen()
	}
	return 0
}

func isSelfIssued(c *x509.Certificate) bool { return bytes.Equal(c.RawIssuer, c.RawSubject) }

// reviewChain says why peers would refuse a chain even if they trust its root. These are
// warnings, since a peer may verify less, or hold what the chain lacks.
func reviewChain(chain []*x509.Certificate, usage x509.ExtKeyUsage) (warnings []string) {
	warn := func(c *x509.Certificate, format string) {
		warnings = append(warnings, fmt.Sprintf("certificate %q %s", c.Subject, format))
	}
	for i, c := range chain {
		if bits := rsaBits(c); bits > 0 && bits < minRSABits {
			warn(c, fmt.Sprintf("has an RSA key of %d bits, which many peers refuse; use at least 2,048", bits))
		} else if exceedsGo(chain[i : i+1]) {
			warn(c, fmt.Sprintf("has an RSA key of %d bits, which peers written in Go refuse; use at most 8,192", bits))
		}
		if slices.Contains([]x509.SignatureAlgorithm{x509.MD5WithRSA, x509.SHA1WithRSA, x509.ECDSAWithSHA1}, c.SignatureAlgorithm) && !isSelfIssued(c) {
			warn(c, fmt.Sprintf("is signed with %v, which most peers refuse; have it signed with SHA-256", c.SignatureAlgorithm))
		}
	}
	leaf := chain[0]
	if len(warnings) == 0 { // Or verification would find the same in other words.
		if problem := verifyChain(chain, usage); problem != "" {
			warn(leaf, problem)
		}
	}
	if leaf.KeyUsage != 0 && leaf.KeyUsage&x509.KeyUsageDigitalSignature == 0 {
		warn(leaf, "lacks the key usage digitalSignature, so Java and other peers refuse it; have it issued with that")
	}
	if usage == x509.ExtKeyUsageServerAuth && len(leaf.DNSNames)+len(leaf.IPAddresses) == 0 {
		warn(leaf, "has no DNS name or IP address in its subjectAltName, and many clients ignore the common name; have it issued with one")
	}
	if len(chain) == 1 && slices.ContainsFunc(leaf.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(oidTimestamps) }) {
		warn(leaf, fmt.Sprintf("comes from a public CA without its intermediate %q; give the full chain, such as fullchain.pem", leaf.Issuer))
	}
	return warnings
}

// verifyChain verifies as a peer would that trusts the top of the chain. It returns the problem, or "".
func verifyChain(chain []*x509.Certificate, usage x509.ExtKeyUsage) string {
	options := x509.VerifyOptions{Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{usage}}
	var leaf *x509.Certificate
	for i, original := range chain {
		c := new(*original)
		c.NotBefore, c.NotAfter = time.Time{}, time.Now().Add(time.Hour) // Expiry has warnings of its own.
		issuer := slices.IndexFunc(chain[i+1:], func(other *x509.Certificate) bool { return other.Subject.String() == c.Issuer.String() })
		if issuer >= 0 && !isSelfIssued(c) {
			c.RawIssuer = chain[i+1+issuer].RawSubject // Other libraries overlook how a name is encoded, and crypto/x509 does not.
			options.Intermediates.AddCert(c)
		} else {
			options.Roots.AddCert(c)
		}
		if i == 0 {
			leaf = c
		}
	}
	_, err := leaf.Verify(options)
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](err)
	switch {
	case err == nil:
		return ""
	case isInvalid && invalid.Reason == x509.IncompatibleUsage:
		name := map[x509.ExtKeyUsage]string{x509.ExtKeyUsageServerAuth: "serverAuth", x509.ExtKeyUsageClientAuth: "clientAuth"}[usage]
		return "or its CA lacks the extended key usage " + name + ", so peers refuse it in this role; have it issued with that"
	case errors.As(err, new(x509.UnknownAuthorityError)):
		return fmt.Sprintf("does not verify with the CA certificates beside it (%v); give the chain that came with it", err)
	}
	return fmt.Sprintf("does not verify, so peers refuse it: %v", err)
}
