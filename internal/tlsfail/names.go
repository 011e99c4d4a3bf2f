package tlsfail

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"slices"
	"strings"
)

// differsInEncoding reports whether a chain breaks only because a certificate spells its
// issuer's name otherwise than the issuer does. Most libraries overlook that, and crypto/x509 does not.
func differsInEncoding(chain []*x509.Certificate, roots *x509.CertPool) bool {
	for i, c := range chain[1:] {
		if issued := chain[i]; !bytes.Equal(c.RawSubject, issued.RawIssuer) && strings.EqualFold(c.Subject.String(), issued.Issuer.String()) {
			return true
		}
	}
	last := chain[len(chain)-1]
	return roots != nil && slices.ContainsFunc([]int{asn1.TagPrintableString, asn1.TagUTF8String}, func(tag int) bool {
		respelled := new(*last)
		if respelled.RawIssuer = withStringType(last.RawIssuer, tag); bytes.Equal(respelled.RawIssuer, last.RawIssuer) {
			return false
		}
		chains, _ := respelled.Verify(x509.VerifyOptions{Roots: roots, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}})
		return len(chains) > 0 && len(chains[0]) > 1 // One that is itself in the pool proves nothing.
	})
}

const encodingProblem = "has an issuer whose name is encoded in two ways, such as UTF8String and PrintableString, " +
	"which Go cannot match; have it issued with the name exactly as the CA's certificate has it"

var oidCountry = asn1.ObjectIdentifier{2, 5, 4, 6}

// withStringType encodes a name again. A country is always a PrintableString.
func withStringType(name []byte, tag int) []byte {
	var sequence pkix.RDNSequence
	if _, err := asn1.Unmarshal(name, &sequence); err != nil {
		return name
	}
	for _, set := range sequence {
		for i, attribute := range set {
			if text, ok := attribute.Value.(string); ok && !attribute.Type.Equal(oidCountry) {
				set[i].Value = asn1.RawValue{Tag: tag, Bytes: []byte(text)}
			}
		}
	}
	encoded, err := asn1.Marshal(sequence)
	if err != nil {
		return name
	}
	return encoded
}
