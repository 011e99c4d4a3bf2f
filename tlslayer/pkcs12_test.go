package tlslayer

import (
	"bytes"
	"crypto/pbkdf2"
	"crypto/sha256"
	"crypto/x509/pkix"
	"encoding/asn1"
	"strings"
	"testing"

	"github.com/youmark/pkcs8"
	"software.sslmate.com/src/go-pkcs12"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

func TestKeyHiddenInAnEncryptedSafeIsNeverOpened(t *testing.T) {
	bytesOf := func(data []byte, err error) []byte {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return data
	}
	client := devca.New("root").Client("alice")
	var outer archive
	var safes []typed
	var bags []byte
	var encrypted struct {
		Version int
		Content struct {
			Type      asn1.ObjectIdentifier
			Algorithm pkix.AlgorithmIdentifier
			Data      []byte `asn1:"tag:0"`
		}
	}
	var scheme struct {
		Derivation struct {
			Type       asn1.ObjectIdentifier
			Parameters struct{ Salt []byte }
		}
		Cipher struct {
			Type asn1.ObjectIdentifier
			IV   []byte
		}
	}
	bytesOf(asn1.Unmarshal(bytesOf(pkcs12.Modern2023.WithIterations(1).Encode(client.Key, client.Leaf, nil, "pw")), &outer))
	bytesOf(asn1.Unmarshal(outer.AuthSafe.Safes, &safes))
	bytesOf(asn1.Unmarshal(safes[1].Content.Bytes, &bags))
	bytesOf(asn1.Unmarshal(safes[0].Content.Bytes, &encrypted))
	bytesOf(asn1.Unmarshal(encrypted.Content.Algorithm.Parameters.FullBytes, &scheme))

	// The hidden key names an unknown derivation, so an attempt to open it shows in the error.
	hidden := bytes.Replace(bags, bytesOf(asn1.Marshal(oidPBKDF2)), bytesOf(asn1.Marshal(oidPBMAC1)), 1)
	key := bytesOf(pbkdf2.Key(sha256.New, "pw", scheme.Derivation.Parameters.Salt, 1, 32))
	encrypted.Content.Data = bytesOf(pkcs8.AES256CBC.Encrypt(key, scheme.Cipher.IV, hidden))
	safes[0].Content = asn1.RawValue{Class: asn1.ClassContextSpecific, IsCompound: true, Bytes: bytesOf(asn1.Marshal(encrypted))}

	for want, safes := range map[string][]typed{"exactly one key bag": safes, "shows no private key": safes[:1]} {
		der := bytesOf(reseal(outer, safes, "pw"))
		if _, _, _, err := pkcs12.DecodeChain(der, "pw"); err == nil || !strings.Contains(err.Error(), "kdf algorithm") {
			t.Errorf("the library alone does not reach the hidden key: %v", err)
		}
		if _, err := ParseKeyPair(der, nil, "pw"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
