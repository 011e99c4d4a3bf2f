package tlslayer

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestLimitsOfAKey(t *testing.T) {
	peers.TryLimit(t, "an untrusted key", 2600, 512<<10, "2600", func(_ *testing.T, n int) error {
		// Readers overlook what follows a key in its block.
		client := devca.New("root").Client("alice")
		key, _ := pem.Decode(client.KeyPEM())
		key.Bytes = append(key.Bytes, make([]byte, n-len(key.Bytes))...)
		_, err := ParseKeyPair(client.CertPEM(), pem.EncodeToMemory(key), "")
		return err
	})
	// A derivation at the limit takes seconds, so these stop at the decision.
	allows := func(t *testing.T, oid asn1.ObjectIdentifier, count, size, parallel int) error {
		parameters, err := asn1.Marshal(struct {
			Salt                  []byte
			Count, Size, Parallel int
		}{nil, count, size, parallel})
		if err != nil {
			t.Fatal(err)
		}
		return checkWork(pkix.AlgorithmIdentifier{Algorithm: oid, Parameters: asn1.RawValue{FullBytes: parameters}})
	}
	peers.TryLimit(t, "iterations", 1_000_000, 1<<31-1, "exceeds the limit", func(t *testing.T, n int) error {
		return allows(t, oidPBKDF2, n, 32, 0)
	})
	peers.TryLimit(t, "KiB for scrypt", 64<<10, 1<<19, "exceeds the limit", func(t *testing.T, n int) error {
		return allows(t, oidScrypt, n, 8, 1)
	})
}
