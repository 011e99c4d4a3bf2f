package tlslayer

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"slices"
	"strings"
)

// NameField is the part of a certificate that names its holder.
type NameField string

// The fields that a name can come from. Of several alternative names of one kind, the first counts.
const (
	CommonName NameField = "cn"
	Subject    NameField = "subject" // the whole subject, as RFC 4514 writes it
	DNS        NameField = "dns"
	Email      NameField = "email"
	URI        NameField = "uri" // such as a SPIFFE ID
)

var oidCommonName = asn1.ObjectIdentifier{2, 5, 4, 3}

// Of returns the name in this field of a certificate, which the caller must have verified.
func (f NameField) Of(certificate *x509.Certificate) (string, error) {
	var names []string
	switch f {
	case CommonName:
		for _, attribute := range certificate.Subject.Names {
			if name, ok := attribute.Value.(string); ok && attribute.Type.Equal(oidCommonName) {
				names = append(names, name)
			}
		}
		if len(names) > 1 { // software disagrees on which one counts
			return "", fmt.Errorf("certificate %q has %d common names; take the name from another field", subject(certificate), len(names))
		}
	case Subject:
		names = []string{subject(certificate)}
	case DNS:
		names = certificate.DNSNames
	case Email:
		names = certificate.EmailAddresses
	case URI:
		for _, uri := range certificate.URIs {
			names = append(names, uri.String())
		}
	}
	if len(names) == 0 || names[0] == "" {
		return "", fmt.Errorf("certificate %q has no %s name; take the name from another field", subject(certificate), f)
	}
	return names[0], nil
}

// attributeNames are the usual attributes that package pkix prints as numbers.
var attributeNames = map[string]string{
	"0.9.2342.19200300.100.1.25": "DC",
	"0.9.2342.19200300.100.1.1":  "UID",
	"1.2.840.113549.1.9.1":       "emailAddress",
}

// subject keeps the certificate's own order and repeats. Name.String does neither,
// so two subjects could read alike.
func subject(certificate *x509.Certificate) string {
	var sequence pkix.RDNSequence
	if _, err := asn1.Unmarshal(certificate.RawSubject, &sequence); err != nil {
		return ""
	}
	var parts []string
	for _, set := range slices.Backward(sequence) {
		var attributes []string
		for _, attribute := range set {
			text := pkix.RDNSequence{{attribute}}.String()
			if name, ok := attributeNames[attribute.Type.String()]; ok {
				attribute.Type = oidCommonName
				text = name + strings.TrimPrefix(pkix.RDNSequence{{attribute}}.String(), "CN")
			}
			attributes = append(attributes, text)
		}
		parts = append(parts, strings.Join(attributes, "+"))
	}
	return strings.Join(parts, ",")
}
