package tlslayer

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"
)

const maxKeyPairBytes = 1 << 20

// An error of [LoadKeyPair] wraps one of these if a further argument would cure it.
var (
	ErrNoKey      = errors.New("holds a certificate but no private key; give the key's file too, or add the key to this one")
	ErrNoPassword = errors.New("is encrypted; give its password")
)

// LoadKeyPair reads a certificate with its chain, in any order, and its private key.
// Each file may be PEM, DER or PKCS #12, of at most 1 MiB. With an empty keyFile the
// key is taken from certFile. The password opens encrypted PKCS #8 and PKCS #12.
// An error names the file, the cause and the fix.
func LoadKeyPair(certFile, keyFile, password string) (tls.Certificate, error) {
	certificate, _, err := LoadKeyPairWithWarnings(certFile, keyFile, password)
	return certificate, err
}

// LoadKeyPairWithWarnings is [LoadKeyPair], with a sentence for each certificate
// in the files that is no part of the chain and so is left out.
func LoadKeyPairWithWarnings(certFile, keyFile, password string) (_ tls.Certificate, warnings []string, _ error) {
	cert, err := readContents(certFile, maxKeyPairBytes)
	if err != nil {
		return tls.Certificate{}, nil, err
	}
	if keyFile == "" || keyFile == certFile {
		return pair(cert, cert, certFile, certFile, password, ownKeyLimit)
	}
	key, err := readContents(keyFile, maxKeyPairBytes)
	if err != nil {
		return tls.Certificate{}, nil, err
	}
	return pair(cert, key, certFile, keyFile, password, ownKeyLimit)
}

// ParseKeyPair is [LoadKeyPair] for bytes, which need not be trusted: it refuses a key
// derivation of more than a million iterations, or of more than 64 MiB for scrypt,
// before it starts, and a key larger than RSA with 4,096 bits.
func ParseKeyPair(cert, key []byte, password string) (tls.Certificate, error) {
	const certName, keyName = "certificate data", "key data"
	parse := func(name string, data []byte) (*contents, error) {
		if len(data) > maxKeyPairBytes {
			return nil, fmt.Errorf("%s: larger than the limit of 1 MiB", name)
		}
		c, err := parseContents(data)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		return c, nil
	}
	certContents, err := parse(certName, cert)
	if err != nil {
		return tls.Certificate{}, err
	}
	keyContents, nameOfKey := certContents, certName
	if len(key) > 0 {
		if keyContents, err = parse(keyName, key); err != nil {
			return tls.Certificate{}, err
		}
		nameOfKey = keyName
	}
	certificate, _, err := pair(certContents, keyContents, certName, nameOfKey, password, untrustedKeyLimit)
	return certificate, err
}

func pair(cert, key *contents, certName, keyName, password string, limit keyLimit) (_ tls.Certificate, warnings []string, _ error) {
	fail := func(name string, err error) (tls.Certificate, []string, error) {
		return tls.Certificate{}, nil, fmt.Errorf("%s: %w", name, err)
	}
	keyCount := len(key.keys) + len(key.archives)
	hasCertificate := len(cert.certificates) > 0 || (cert == key && len(cert.archives) > 0)
	switch {
	case len(cert.unreadable) > 0: // The chain may need it.
		return fail(certName, fmt.Errorf("%w; have it issued again, or remove it", cert.unreadable[0]))
	case len(cert.archives) > 0 && !hasCertificate:
		return fail(certName, errors.New("is PKCS #12, which holds its own key; give no key file with it"))
	case !hasCertificate && len(cert.keys) > 0 && len(key.certificates) > 0:
		return fail(certName, fmt.Errorf("holds a private key, and %s a certificate; swap the two", keyName))
	case !hasCertificate:
		return fail(certName, cert.lacks("certificate"))
	case keyCount == 0 && key.stray == "" && len(key.certificates) > 0 && cert != key:
		return fail(keyName, errors.New("holds a certificate but no private key; name the key's file in its place"))
	case keyCount == 0 && key.stray == "" && len(key.certificates) > 0:
		return fail(keyName, ErrNoKey)
	case keyCount == 0:
		return fail(keyName, key.lacks("private key"))
	case keyCount > 1:
		return fail(keyName, fmt.Errorf("holds %d private keys; keep only the certificate's own", keyCount))
	}
	signer, archived, err := openKey(key, password, limit)
	if err != nil {
		return fail(keyName, err)
	}
	certificates := slices.Concat(cert.certificates, archived)
	leaf := leafOf(signer, certificates)
	if leaf == nil {
		return fail(keyName, fmt.Errorf("the private key does not match any certificate in %s (the first is %q); give the key that the certificate was requested with",
			certName, subject(certificates[0])))
	}
	result := tls.Certificate{PrivateKey: signer, Leaf: leaf}
	if key != cert {
		certificates = append(certificates, key.certificates...)
	}
	chain := chainFrom(leaf, indexBySubject(certificates).namedIssuers)
	for _, certificate := range chain {
		result.Certificate = append(result.Certificate, certificate.Raw)
	}
	for _, problem := range key.unreadable {
		warnings = append(warnings, problem.Error()+", and is left out")
	}
	return result, append(warnings, leftOut(chain, certificates)...), nil
}

// leafOf picks the key's certificate; after a renewal that kept the key, the one that lasts longest.
func leafOf(key crypto.Signer, certificates []*x509.Certificate) (leaf *x509.Certificate) {
	public, ok := key.Public().(interface{ Equal(crypto.PublicKey) bool })
	for _, certificate := range certificates {
		if ok && public.Equal(certificate.PublicKey) && (leaf == nil || certificate.NotAfter.After(leaf.NotAfter)) {
			leaf = certificate
		}
	}
	return leaf
}

// ExpiryWarnings has a sentence for each certificate of a chain that is expired, not yet
// valid, or near its end: within 14 days, and in the last fifth of its life.
func ExpiryWarnings(chain tls.Certificate, now time.Time) []string {
	var certificates []*x509.Certificate
	for _, der := range chain.Certificate {
		if certificate, err := x509.ParseCertificate(der); err == nil {
			certificates = append(certificates, certificate)
		}
	}
	return expiryWarnings(certificates, now, "renew it")
}

func expiryWarnings(certificates []*x509.Certificate, now time.Time, fix string) (warnings []string) {
	for _, c := range certificates {
		switch {
		case now.After(c.NotAfter):
			warnings = append(warnings, fmt.Sprintf("certificate %q expired at %s; %s", subject(c), stamp(c.NotAfter), fix))
		case now.Before(c.NotBefore):
			warnings = append(warnings, fmt.Sprintf("certificate %q is not valid until %s; check the clock", subject(c), stamp(c.NotBefore)))
		case nearEnd(c.NotBefore, c.NotAfter, now):
			warnings = append(warnings, fmt.Sprintf("certificate %q expires at %s; %s", subject(c), stamp(c.NotAfter), fix))
		}
	}
	return warnings
}

func nearEnd(start, end, now time.Time) bool {
	return end.Sub(now) < min(14*24*time.Hour, end.Sub(start)/5)
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
