package tlsfail

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// ServerCertificateFix returns the fix for a server's certificate that failed verification, or "" if err is
// no such failure or has none. The caller says where a user names the CA, and where the server.
func ServerCertificateFix(err error, caOption, nameOption string) string {
	unverified, ok := errors.AsType[*tls.CertificateVerificationError](err)
	if !ok {
		return ""
	}
	leaf := unverified.UnverifiedCertificates[0]
	switch problem := certificateProblem(leaf, err, "serverAuth"); {
	case problem != "":
		return "the server's certificate " + problem
	case errors.As(err, new(x509.HostnameError)) && len(leaf.DNSNames)+len(leaf.IPAddresses) == 0:
		return "the server's certificate has no subjectAltName, and its common name does not count; have it issued with one"
	case errors.As(err, new(x509.HostnameError)):
		return "use one of the certificate's names in " + nameOption
	case errors.As(err, new(x509.UnknownAuthorityError)) && differsInEncoding(unverified.UnverifiedCertificates, nil):
		return "the server's certificate " + encodingProblem
	case errors.As(err, new(x509.UnknownAuthorityError)), errors.As(err, new(x509.SystemRootsError)):
		return "name its CA with " + caOption + ", and have the server send any intermediates"
	}
	return ""
}

// certificateProblem describes a fault that no choice of CA or name would cure, or returns "".
func certificateProblem(leaf *x509.Certificate, err error, usage string) string {
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](err)
	switch {
	case isInvalid && invalid.Reason == x509.Expired && !invalid.Cert.Equal(leaf):
		return fmt.Sprintf("has the CA %.200q, which %s", invalid.Cert.Subject, cmp.Or(validityProblem(invalid.Cert), "is out of date"))
	case isInvalid && invalid.Reason == x509.Expired:
		return validityProblem(leaf)
	case isInvalid && invalid.Reason == x509.IncompatibleUsage:
		return "or its CA lacks the extended key usage " + usage + "; have it issued with that"
	case strings.Contains(err.Error(), "insecure algorithm"): // crypto/x509 reports that as an unknown authority.
		return "or its CA is signed with SHA-1 or MD5, which is not accepted; have it signed with SHA-256"
	// A self-signed certificate gets this error from an unrelated root of the same name, such as Debian's for localhost.
	case strings.Contains(err.Error(), "cannot sign this kind of certificate") && !bytes.Equal(leaf.RawIssuer, leaf.RawSubject):
		return "has an issuer that is not marked as a CA; issue that with CA:TRUE and the key usage keyCertSign"
	}
	return ""
}

func validityProblem(c *x509.Certificate) string {
	switch now := time.Now(); {
	case c.NotAfter.IsZero():
	case now.After(c.NotAfter):
		return "expired at " + stamp(c.NotAfter) + "; renew it"
	case now.Before(c.NotBefore):
		return "is not valid until " + stamp(c.NotBefore) + "; check the clocks"
	}
	return ""
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func namesOf(c *x509.Certificate) string {
	const maxNames = 5
	names := slices.Clone(c.DNSNames)
	for _, address := range c.IPAddresses {
		names = append(names, address.String())
	}
	if len(names) > maxNames {
		names = append(names[:maxNames], "and more")
	}
	return cmp.Or(strings.Join(names, ", "), "no name in its subjectAltName")
}
