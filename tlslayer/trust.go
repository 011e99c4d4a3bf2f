package tlslayer

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"
	"time"
)

const (
	maxCABytes  = 8 << 20
	maxCRLBytes = 64 << 20
)

// Trust is a set of certificate authorities and their revocation lists.
type Trust struct {
	authorities []*x509.Certificate
	bySubject   bySubject
	unreadable  []error
	pool        *x509.CertPool
	lists       []revocationList
}

type revocationList struct {
	file         string
	issuer       *x509.Certificate
	issued, next time.Time
	serials      map[string]bool
}

// LoadTrust reads CA certificates (at most 8 MiB) and revocation lists (64 MiB a file), as PEM or DER.
// Each list must be signed by a certificate in caFile. Once a list is past its next
// update, every certificate of its issuer is refused. A certificate that cannot be
// read is left out, with one of [Trust.Warnings], so that one odd root does not spoil a bundle.
func LoadTrust(caFile string, crlFiles ...string) (*Trust, error) {
	c, err := readContents(caFile, maxCABytes)
	if err != nil {
		return nil, err
	}
	switch {
	case len(c.archives) > 0:
		return nil, fmt.Errorf("%s: is PKCS #12; extract the CA certificates with openssl pkcs12 -nokeys", caFile)
	case len(c.certificates) == 0:
		return nil, fmt.Errorf("%s: %w", caFile, c.lacks("CA certificate"))
	}
	t := &Trust{authorities: c.certificates, bySubject: indexBySubject(c.certificates), unreadable: c.unreadable, pool: x509.NewCertPool()}
	for _, authority := range t.authorities {
		t.pool.AddCert(authority)
	}
	// Lists kept beside their CAs count too: ignoring them would admit the revoked.
	if err := t.addLists(caFile, caFile, c.lists); err != nil {
		return nil, err
	}
	for _, file := range crlFiles {
		c, err := readContents(file, maxCRLBytes)
		if err != nil {
			return nil, err
		}
		if len(c.lists) == 0 {
			return nil, fmt.Errorf("%s: %w", file, c.lacks("revocation list"))
		}
		if err := t.addLists(file, caFile, c.lists); err != nil {
			return nil, err
		}
	}
	return t, nil
}

func (t *Trust) addLists(file, caFile string, lists []*x509.RevocationList) error {
	for _, list := range lists {
		named := t.bySubject[canonicalName(list.RawIssuer)]
		i := slices.IndexFunc(named, func(authority *x509.Certificate) bool { return list.CheckSignatureFrom(authority) == nil })
		if i < 0 {
			return fmt.Errorf("%s: the revocation list of %q is not signed by a CA in %s that may sign lists; %s", file, list.Issuer, caFile, listFix(named))
		}
		if !isComplete(list) {
			return fmt.Errorf("%s: is a delta or indirect revocation list, or has an unknown critical extension; give the CA's complete list", file)
		}
		serials := make(map[string]bool, len(list.RevokedCertificateEntries))
		for _, entry := range list.RevokedCertificateEntries {
			serials[entry.SerialNumber.Text(16)] = true
		}
		t.lists = append(t.lists, revocationList{file, named[i], list.ThisUpdate, list.NextUpdate, serials})
	}
	return nil
}

// listFix takes the CAs that have the name of a list's issuer.
func listFix(named []*x509.Certificate) string {
	switch {
	case len(named) == 0:
		return "add its issuer there"
	case !slices.ContainsFunc(named, func(ca *x509.Certificate) bool { return ca.KeyUsage&x509.KeyUsageCRLSign != 0 }):
		return "issue that CA's certificate with the key usage cRLSign"
	}
	return "the CA of that name there has another key, so add the one that signed, or fetch the list again"
}

// isComplete reports whether the serial numbers are all there is to understand (RFC 5280 section 5.2).
func isComplete(list *x509.RevocationList) bool {
	distributionPoint := asn1.ObjectIdentifier{2, 5, 29, 28}
	for _, extension := range list.Extensions {
		if extension.Critical && !extension.Id.Equal(distributionPoint) {
			return false
		}
	}
	for _, entry := range list.RevokedCertificateEntries {
		for _, extension := range entry.Extensions {
			if extension.Critical {
				return false
			}
		}
	}
	return true
}

// VerifyClient checks the client certificate of a connection, however long ago it was made: it
// must chain to one of the authorities, be valid now and not be revoked. A connection without
// a client certificate passes. A nil Trust accepts no certificate.
func (t *Trust) VerifyClient(state tls.ConnectionState) error {
	if len(state.PeerCertificates) == 0 {
		return nil
	}
	if t == nil {
		return errors.New("no CA is trusted for client certificates")
	}
	intermediates := x509.NewCertPool()
	for _, certificate := range state.PeerCertificates[1:] {
		intermediates.AddCert(certificate)
	}
	leaf := state.PeerCertificates[0]
	chains, err := leaf.Verify(x509.VerifyOptions{
		Roots:         t.pool,
		Intermediates: intermediates,
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
	if err != nil {
		return fmt.Errorf("certificate %q: %w", subject(leaf), err)
	}
	return t.checkRevocation(chains)
}

// checkRevocation fails if any path holds a revoked certificate. A chain may end at an
// intermediate from the CA file, so it is followed upward through that file too.
func (t *Trust) checkRevocation(chains [][]*x509.Certificate) error {
	if len(t.lists) == 0 {
		return nil
	}
	now := time.Now()
	for _, chain := range chains {
		for _, certificate := range slices.Concat(chain[:len(chain)-1], chainFrom(chain[len(chain)-1], t.bySubject.signers)) {
			for _, list := range t.lists {
				if err := list.check(certificate, now); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (l revocationList) check(certificate *x509.Certificate, now time.Time) error {
	serial := certificate.SerialNumber.Text(16)
	if (!l.serials[serial] && !l.stale(now)) || !signedBy(certificate, l.issuer) {
		return nil
	}
	if l.serials[serial] {
		return fmt.Errorf("certificate %q (serial %s) is revoked in %s", subject(certificate), serial, l.file)
	}
	return fmt.Errorf("certificate %q cannot be checked: the revocation list in %s ran out at %s; fetch a new one", subject(certificate), l.file, stamp(l.next))
}

func (l revocationList) stale(now time.Time) bool { return !l.next.IsZero() && now.After(l.next) }

// Warnings is [ExpiryWarnings] for the authorities and their revocation lists. It also
// names the certificates that were left out, and tells of a file that holds no authority.
func (t *Trust) Warnings(now time.Time) []string {
	warnings := expiryWarnings(t.authorities, now, "replace it with its successor, or remove it")
	for _, problem := range t.unreadable {
		warnings = append(warnings, problem.Error()+", so it is left out and what it issued is not trusted")
	}
	if len(t.authorities) > 0 && !slices.ContainsFunc(t.authorities, func(c *x509.Certificate) bool { return c.IsCA || slices.Equal(c.RawSubject, c.RawIssuer) }) {
		warnings = append(warnings, fmt.Sprintf("certificate %q is no CA, so only this very certificate is trusted and a renewed one will be refused; give the certificate of its issuer %q",
			subject(t.authorities[0]), t.authorities[0].Issuer))
	}
	for _, l := range t.lists {
		switch {
		case l.stale(now):
			warnings = append(warnings, fmt.Sprintf("the revocation list in %s ran out at %s, so every certificate of %q is refused; fetch a new one", l.file, stamp(l.next), subject(l.issuer)))
		case !l.next.IsZero() && nearEnd(l.issued, l.next, now):
			warnings = append(warnings, fmt.Sprintf("the revocation list in %s runs out at %s; fetch a new one", l.file, stamp(l.next)))
		}
	}
	return warnings
}
