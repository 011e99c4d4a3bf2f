package tlslayer

import (
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"slices"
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

	errWrongPassword = errors.New("the password is wrong; give the one that the file was encrypted with")
	errDamagedKey    = errors.New("the private key is damaged; copy or export it again")
	errTooMuchWork   = errors.New("its key derivation exceeds the limit (1,000,000 iterations, or 64 MiB for scrypt); export it again with fewer")
)

// keyLimit bounds a private key. Before crypto/rsa can reject a bad key, it works for a time that
// grows with the cube of the key's first prime. The libraries decrypt and parse in one call,
// so of an encrypted key only the size is known.
type keyLimit struct {
	bytes     int
	rsaBits   int
	rsaAdvice string
}

var (
	ownKeyLimit       = keyLimit{12 << 10, 16384, "use RSA with at most 16,384 bits"}
	untrustedKeyLimit = keyLimit{2600, 4096, "use RSA with at most 4,096 bits"}
)

// rsaKey is RFC 8017's RSAPrivateKey. It takes all that crypto/x509 does.
type rsaKey struct {
	Version      int
	N, E, D      *big.Int
	P, Q         *big.Int
	Dp, Dq, Qinv *big.Int                                          `asn1:"optional"`
	OtherPrimes  []struct{ Prime, Exponent, Coefficient *big.Int } `asn1:"optional"`
}

// check takes a key in any form, and does no arithmetic. Elliptic keys need no more than
// the check of their size, as crypto/x509 takes named curves only.
func (l keyLimit) check(der []byte) error {
	if len(der) > l.bytes {
		return fmt.Errorf("the private key is larger than the limit of %d bytes; %s", l.bytes, l.rsaAdvice)
	}
	var wrapped struct { // PKCS #8
		Version   int
		Algorithm pkix.AlgorithmIdentifier
		Key       []byte
	}
	if _, err := asn1.Unmarshal(der, &wrapped); err == nil {
		der = wrapped.Key
	}
	var key rsaKey
	if _, err := asn1.Unmarshal(der, &key); err == nil && !key.fits(l.rsaBits) {
		return fmt.Errorf("a number in the private key is larger than the limit; %s", l.rsaAdvice)
	}
	return nil
}

// fits lets a prime, and what is reduced by one, have three quarters of the bits. Generators give it about half.
func (k rsaKey) fits(bits int) bool {
	exceeds := func(bits int, numbers ...*big.Int) bool {
		return slices.ContainsFunc(numbers, func(n *big.Int) bool { return n != nil && n.BitLen() > bits })
	}
	factors := []*big.Int{k.P, k.Q, k.Dp, k.Dq, k.Qinv}
	for _, other := range k.OtherPrimes {
		factors = append(factors, other.Prime, other.Exponent, other.Coefficient)
	}
	return !exceeds(bits, k.N, k.E, k.D) && !exceeds(bits*3/4, factors...)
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
		return nil, ErrNoPassword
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
