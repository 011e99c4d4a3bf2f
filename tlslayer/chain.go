package tlslayer

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"slices"
	"strings"
)

const maxChain = 16

// canonicalName is equal for names that RFC 5280 section 7.1 takes as equal, whatever their
// string types, case and spacing. CAs do write one name in two ways, and OpenSSL and Java accept that.
func canonicalName(der []byte) string {
	var sequence pkix.RDNSequence
	if _, err := asn1.Unmarshal(der, &sequence); err != nil {
		return string(der)
	}
	var name strings.Builder
	for _, set := range sequence {
		var attributes []string
		for _, attribute := range set {
			text, ok := attribute.Value.(string)
			if !ok {
				return string(der)
			}
			attributes = append(attributes, attribute.Type.String()+"="+strings.ToLower(strings.Join(strings.Fields(text), " ")))
		}
		slices.Sort(attributes)
		fmt.Fprintf(&name, "%q", attributes)
	}
	return name.String()
}

// bySubject holds certificates under their canonical subject.
type bySubject map[string][]*x509.Certificate

func indexBySubject(certificates []*x509.Certificate) bySubject {
	index := bySubject{}
	for _, certificate := range certificates {
		name := canonicalName(certificate.RawSubject)
		index[name] = append(index[name], certificate)
	}
	return index
}

// namedIssuers returns those that have the name of a certificate's issuer.
func (b bySubject) namedIssuers(certificate *x509.Certificate) []*x509.Certificate {
	return b[canonicalName(certificate.RawIssuer)]
}

// signers also tells apart two CAs of one name, at the cost of a signature check.
func (b bySubject) signers(certificate *x509.Certificate) []*x509.Certificate {
	return slices.DeleteFunc(slices.Clone(b.namedIssuers(certificate)), func(issuer *x509.Certificate) bool { return !signedBy(certificate, issuer) })
}

func signedBy(certificate, issuer *x509.Certificate) bool {
	return canonicalName(certificate.RawIssuer) == canonicalName(issuer.RawSubject) &&
		issuer.CheckSignature(certificate.SignatureAlgorithm, certificate.RawTBSCertificate, certificate.Signature) == nil
}

// chainFrom puts each issuer after what it issued, keeps cross-signed twins, and drops the unrelated.
func chainFrom(leaf *x509.Certificate, issuersOf func(*x509.Certificate) []*x509.Certificate) []*x509.Certificate {
	chain := []*x509.Certificate{leaf}
	for i := 0; i < len(chain); i++ {
		for _, issuer := range issuersOf(chain[i]) {
			if len(chain) < maxChain && !slices.ContainsFunc(chain, issuer.Equal) {
				chain = append(chain, issuer)
			}
		}
	}
	return chain
}

// leftOut has a sentence for each of the certificates that the chain lacks.
func leftOut(chain, certificates []*x509.Certificate) (warnings []string) {
	const maxNamed = 8
	var others []*x509.Certificate
	seen := map[string]bool{}
	for _, certificate := range certificates {
		if !seen[string(certificate.Raw)] && !slices.ContainsFunc(chain, certificate.Equal) {
			others, seen[string(certificate.Raw)] = append(others, certificate), true
		}
	}
	for _, other := range others[:min(len(others), maxNamed)] {
		why := "it issued nothing in the chain; remove it, or add the certificate that links it"
		switch {
		case slices.Equal(other.RawSubjectPublicKeyInfo, chain[0].RawSubjectPublicKeyInfo):
			why = "another certificate for the same key is used; remove one of the two"
		case !other.IsCA:
			why = "it is for another key; give each certificate a file of its own"
		case len(chain) == maxChain:
			why = fmt.Sprintf("a chain has at most %d; remove those that are not needed", maxChain)
		}
		warnings = append(warnings, fmt.Sprintf("certificate %q is left out and not sent, as %s", subject(other), why))
	}
	if more := len(others) - maxNamed; more > 0 {
		warnings = append(warnings, fmt.Sprintf("further certificates are left out and not sent: %d", more))
	}
	return warnings
}
