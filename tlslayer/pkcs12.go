package tlslayer

import (
	"crypto"
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"

	"software.sslmate.com/src/go-pkcs12"
)

var (
	oidData        = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 7, 1}
	oidKeyBag      = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 12, 10, 1, 1}
	oidShroudedBag = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 12, 10, 1, 2}
	oidHMACSHA256  = asn1.ObjectIdentifier{1, 2, 840, 113549, 2, 9}

	errDamagedArchive = errors.New("the PKCS #12 archive is damaged or of an unusual kind; convert it to PEM with openssl pkcs12")
)

// archive is the outside of a PKCS #12 file (RFC 7292 section 4), which shows how
// much work opening it takes.
type archive struct {
	Version  int
	AuthSafe struct {
		Type  asn1.ObjectIdentifier
		Safes []byte `asn1:"explicit,tag:0"`
	}
	Seal struct {
		MAC struct {
			Algorithm pkix.AlgorithmIdentifier
			Digest    []byte
		}
		Salt       []byte
		Iterations int `asn1:"optional"`
	} `asn1:"optional"`
}

// typed is a safe, or a bag in a safe.
type typed struct {
	Type    asn1.ObjectIdentifier
	Content asn1.RawValue `asn1:"explicit,tag:0"`
}

func openArchive(der []byte, password string, limit keyLimit) (crypto.PrivateKey, []*x509.Certificate, error) {
	der, err := boundArchive(der, password, limit)
	if err != nil {
		return nil, nil, err
	}
	key, first, others, err := pkcs12.DecodeChain(der, password)
	if err != nil {
		return nil, nil, archiveError(err, password)
	}
	return key, append([]*x509.Certificate{first}, others...), nil
}

func archiveError(err error, password string) error {
	switch {
	case !errors.Is(err, pkcs12.ErrIncorrectPassword):
		return fmt.Errorf("%w (%w)", errDamagedArchive, err)
	case password == "":
		return ErrNoPassword
	}
	return errWrongPassword
}

// boundArchive returns der in a form that the library opens with bounded work.
//
// An encrypted safe could hide a key whose derivation never ends. The library decrypts
// only the first key it meets, so the safe with the key that was inspected must come first.
func boundArchive(der []byte, password string, limit keyLimit) ([]byte, error) {
	var outer archive
	var safes []typed
	if _, err := asn1.Unmarshal(der, &outer); err != nil {
		return nil, errDamagedArchive
	}
	if _, err := asn1.Unmarshal(outer.AuthSafe.Safes, &safes); err != nil || len(safes) > 2 {
		return nil, errDamagedArchive
	}
	if outer.Seal.Iterations > maxIterations {
		return nil, errTooMuchWork
	}
	if algorithm := outer.Seal.MAC.Algorithm; algorithm.Algorithm.Equal(oidPBMAC1) {
		if err := checkWork(algorithm); err != nil {
			return nil, err
		}
	}
	keySafe := -1
	for i, safe := range safes {
		hasKey, err := inspectSafe(safe, limit)
		if err != nil {
			return nil, err
		}
		if hasKey {
			keySafe = i
		}
	}
	if keySafe < 0 {
		return nil, errors.New("the PKCS #12 archive shows no private key; export it again with the key")
	}
	if safes[0].Type.Equal(oidData) {
		return der, nil
	}
	// This checks the original seal, and stops before it decrypts either of two safes.
	if _, err := pkcs12.DecodeTrustStore(der, password); !errors.As(err, new(pkcs12.NotImplementedError)) {
		return nil, archiveError(err, password)
	}
	slices.Reverse(safes)
	return reseal(outer, safes, password)
}

func inspectSafe(safe typed, limit keyLimit) (hasKey bool, err error) {
	if !safe.Type.Equal(oidData) {
		var encrypted struct {
			Version int
			Content struct {
				Type      asn1.ObjectIdentifier
				Algorithm pkix.AlgorithmIdentifier
			}
		}
		if _, err := asn1.Unmarshal(safe.Content.Bytes, &encrypted); err != nil {
			return false, errDamagedArchive
		}
		return false, checkWork(encrypted.Content.Algorithm)
	}
	var data []byte
	var bags []typed
	if _, err := asn1.Unmarshal(safe.Content.Bytes, &data); err != nil {
		return false, errDamagedArchive
	}
	if _, err := asn1.Unmarshal(data, &bags); err != nil {
		return false, errDamagedArchive
	}
	for _, bag := range bags {
		if !bag.Type.Equal(oidKeyBag) && !bag.Type.Equal(oidShroudedBag) {
			continue
		}
		hasKey = true
		if err := limit.check(bag.Content.Bytes); err != nil {
			return false, err
		}
		if bag.Type.Equal(oidShroudedBag) {
			var key encryptedKey
			if _, err := asn1.Unmarshal(bag.Content.Bytes, &key); err != nil {
				return false, errDamagedArchive
			}
			if err := checkWork(key.Algorithm); err != nil {
				return false, err
			}
		}
	}
	return hasKey, nil
}

// reseal gives reordered safes the MAC that the library insists on (RFC 9579). It protects nothing.
func reseal(outer archive, safes []typed, password string) ([]byte, error) {
	var failures []error
	collect := func(data []byte, err error) []byte {
		failures = append(failures, err)
		return data
	}
	salt := make([]byte, 16)
	hmacSHA256 := pkix.AlgorithmIdentifier{Algorithm: oidHMACSHA256}
	derivation := pkix.AlgorithmIdentifier{Algorithm: oidPBKDF2}
	derivation.Parameters.FullBytes = collect(asn1.Marshal(struct {
		Salt             []byte
		Iterations, Size int
		Function         pkix.AlgorithmIdentifier
	}{salt, 1, sha256.Size, hmacSHA256}))
	algorithm := pkix.AlgorithmIdentifier{Algorithm: oidPBMAC1}
	algorithm.Parameters.FullBytes = collect(asn1.Marshal([]pkix.AlgorithmIdentifier{derivation, hmacSHA256}))

	outer.AuthSafe.Safes = collect(asn1.Marshal(safes))
	mac := hmac.New(sha256.New, collect(pbkdf2.Key(sha256.New, password, salt, 1, sha256.Size)))
	mac.Write(outer.AuthSafe.Safes)
	outer.Seal.MAC.Algorithm, outer.Seal.MAC.Digest = algorithm, mac.Sum(nil)
	der := collect(asn1.Marshal(outer))
	return der, errors.Join(failures...)
}
