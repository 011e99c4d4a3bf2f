package tlslayer

import (
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"strings"

	"github.com/youmark/pkcs8"
)

const (
	maxIterations   = 1_000_000
	maxScryptBlocks = 64 << 20 / 128
	maxDerivedBytes = 64
)

var (
	oidPBKDF2 = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 5, 12}
	oidPBES2  = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 5, 13}
	oidPBMAC1 = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 5, 14}
	oidScrypt = asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11591, 4, 11}

	errNoPassword    = errors.New("is encrypted; give its password")
	errWrongPassword = errors.New("the password is wrong; give the one that the file was encrypted with")
	errDamagedKey    = errors.New("the private key is damaged; copy or export it again")
	errTooMuchWork   = errors.New("its key derivation exceeds the limit (1,000,000 iterations, or 64 MiB for scrypt); export it again with fewer")
)

// keyLimit bounds an encoded private key. Before crypto/rsa can reject a bad key, it works for a
// time that grows with the cube of the key's first prime, and encryption hides all but the size.
type keyLimit struct {
	bytes   int
	rsaBits string
}

var (
	ownKeyLimit       = keyLimit{12 << 10, "16,384"}
	untrustedKeyLimit = keyLimit{2600, "4,096"}
)

func (l keyLimit) check(key []byte) error {
	if len(key) > l.bytes {
		return fmt.Errorf("the private key is larger than the limit of %d bytes; use RSA with at most %s bits", l.bytes, l.rsaBits)
	}
	return nil
}

type encryptedKey struct {
	Algorithm pkix.AlgorithmIdentifier
	Data      []byte
}

// openKey returns the one key in c and, from PKCS #12, the certificates beside it.
func openKey(c *contents, password string, limit keyLimit) (signer crypto.Signer, certificates []*x509.Certificate, err error) {
	// The decrypting libraries panic on an IV or a ciphertext of the wrong length.
	defer func() {
		if recover() != nil {
			err = errDamagedKey
		}
	}()
	var key crypto.PrivateKey
	if len(c.archives) > 0 {
		key, certificates, err = openArchive(c.archives[0], password, limit)
	} else {
		key, err = parseKey(c.keys[0], password, limit)
	}
	if err != nil {
		return nil, nil, err
	}
	signer, ok := key.(crypto.Signer)
	if !ok {
		return nil, nil, errors.New("the private key cannot sign; use RSA, ECDSA or Ed25519")
	}
	return signer, certificates, nil
}

func parseKey(der []byte, password string, limit keyLimit) (crypto.PrivateKey, error) {
	if err := limit.check(der); err != nil {
		return nil, err
	}
	var encrypted encryptedKey
	if _, err := asn1.Unmarshal(der, &encrypted); err == nil {
		return decryptKey(der, encrypted.Algorithm, password)
	}
	if key, err := x509.ParsePKCS1PrivateKey(der); err == nil {
		return key, nil
	}
	if key, err := x509.ParseECPrivateKey(der); err == nil {
		return key, nil
	}
	if key, err := x509.ParsePKCS8PrivateKey(der); err == nil {
		return key, nil
	}
	return nil, errors.New("the private key is damaged or of an unusable kind; use RSA, Ed25519, or ECDSA on a named NIST curve")
}

func decryptKey(der []byte, algorithm pkix.AlgorithmIdentifier, password string) (crypto.PrivateKey, error) {
	if password == "" {
		return nil, errNoPassword
	}
	if err := checkWork(algorithm); err != nil {
		return nil, err
	}
	key, err := pkcs8.ParsePKCS8PrivateKey(der, []byte(password))
	switch {
	case err == nil:
		return key, nil
	case strings.Contains(err.Error(), "incorrect password"): // the library has no error values
		return nil, errWrongPassword
	}
	return nil, fmt.Errorf("its encryption is not read (%w); convert it with openssl pkcs8 -topk8 -v2 aes-256-cbc -in OLD -out NEW", err)
}

// checkWork refuses a password-based algorithm that would take too long or too much memory.
func checkWork(algorithm pkix.AlgorithmIdentifier) error {
	if algorithm.Algorithm.Equal(oidPBES2) || algorithm.Algorithm.Equal(oidPBMAC1) {
		var scheme struct{ Derivation pkix.AlgorithmIdentifier }
		if _, err := asn1.Unmarshal(algorithm.Parameters.FullBytes, &scheme); err != nil {
			return errDamagedKey
		}
		algorithm = scheme.Derivation
	}
	// Every derivation starts with a salt and a count (RFC 8018 A.2, RFC 7292 C, RFC 7914 section 7).
	var params struct {
		Salt     asn1.RawValue
		Count    int64
		Size     int64 `asn1:"optional"` // of the derived key, or of scrypt's block
		Parallel int64 `asn1:"optional"`
	}
	if _, err := asn1.Unmarshal(algorithm.Parameters.FullBytes, &params); err != nil || min(params.Count, params.Size, params.Parallel) < 0 {
		return errDamagedKey
	}
	if params.Count > maxIterations || params.Size > maxDerivedBytes || params.Parallel > maxIterations ||
		(algorithm.Algorithm.Equal(oidScrypt) && params.Count*params.Size*params.Parallel > maxScryptBlocks) {
		return errTooMuchWork
	}
	return nil
}
