package tlslayer

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"math/big"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func marshalled(der []byte, err error) []byte {
	if err != nil {
		panic(err)
	}
	return der
}

// keyWith returns an RSA key whose numbers are all 3, but for one with so many bits. The last three are a third prime's.
func keyWith(index, bits int) []byte {
	n := make([]*big.Int, 11)
	for i := range n {
		n[i] = big.NewInt(3)
	}
	n[index].SetBit(n[index], bits-1, 1)
	return marshalled(asn1.Marshal(rsaKey{1, n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7],
		[]struct{ Prime, Exponent, Coefficient *big.Int }{{n[8], n[9], n[10]}}}))
}

func inPKCS8(key []byte) []byte {
	return marshalled(asn1.Marshal(struct {
		Version   int
		Algorithm pkix.AlgorithmIdentifier
		Key       []byte
	}{0, pkix.AlgorithmIdentifier{Algorithm: asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 1}}, key}))
}

// inArchive puts a key into PKCS #12 unencrypted.
func inArchive(key []byte) []byte {
	explicit := func(der []byte) asn1.RawValue {
		return asn1.RawValue{Class: asn1.ClassContextSpecific, IsCompound: true, Bytes: der}
	}
	bags := marshalled(asn1.Marshal([]typed{{oidKeyBag, explicit(inPKCS8(key))}}))
	outer := archive{Version: 3}
	outer.AuthSafe.Type = oidData
	outer.AuthSafe.Safes = marshalled(asn1.Marshal([]typed{{oidData, explicit(marshalled(asn1.Marshal(bags)))}}))
	return marshalled(asn1.Marshal(outer))
}

func TestLimitsOfTheNumbersInAKey(t *testing.T) {
	for index, name := range strings.Fields("n e d p q dp dq qinv r dr rinv") {
		share := 3
		if index < 3 {
			share = 4
		}
		for _, limit := range []keyLimit{untrustedKeyLimit, ownKeyLimit} {
			peers.TryLimit(t, name, limit.rsaBits*share/4, 8*(limit.bytes-100), "a number in the private key", func(_ *testing.T, bits int) error {
				return limit.check(keyWith(index, bits))
			})
		}
	}
}

func TestAHugePrimeInASmallKeyIsRefusedInEveryForm(t *testing.T) {
	key := keyWith(3, 20_000)
	for form, c := range map[string]*contents{
		"PKCS #1":          {keys: [][]byte{key}},
		"PKCS #8":          {keys: [][]byte{inPKCS8(key)}},
		"with bytes after": {keys: [][]byte{append(inPKCS8(key), 0)}},
		"PKCS #12":         {archives: [][]byte{inArchive(key)}},
	} {
		if _, _, err := openKey(c, "", untrustedKeyLimit); err == nil || !strings.Contains(err.Error(), "a number in the private key") {
			t.Errorf("%s: got %v", form, err)
		}
	}
}
