package tlslayer_test

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"math/big"
	"testing"

	"github.com/youmark/pkcs8"
	"software.sslmate.com/src/go-pkcs12"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// The counts are alike in length, so one can replace the other in DER.
const cheapCount = 0x8123

var cheapDER, costlyDER = []byte{2, 3, 0, 0x81, 0x23}, []byte{2, 3, 0x7f, 0xff, 0xff}

func TestEveryIterationCountIsBounded(t *testing.T) {
	client := devca.New("root").Client("alice")
	key := must(pkcs8.MarshalPrivateKey(client.Key, []byte("pw"), &pkcs8.Opts{
		Cipher: pkcs8.AES256CBC, KDFOpts: pkcs8.PBKDF2Opts{SaltSize: 8, IterationCount: cheapCount, HMACHash: crypto.SHA256},
	}))
	for name, c := range map[string]struct {
		data   []byte
		counts int
	}{
		"PKCS #8": {append(key, client.Leaf.Raw...), 1},
		"modern":  {must(pkcs12.Modern2023.WithIterations(cheapCount).Encode(client.Key, client.Leaf, nil, "pw")), 3},
		"PBMAC1":  {must(pkcs12.Modern2026.WithIterations(cheapCount).Encode(client.Key, client.Leaf, nil, "pw")), 3},
		"legacy":  {must(pkcs12.LegacyDES.WithIterations(cheapCount).Encode(client.Key, client.Leaf, nil, "pw")), 3},
	} {
		if _, err := tlslayer.ParseKeyPair(c.data, nil, "pw"); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		counts := 0
		for i := range c.data {
			if bytes.HasPrefix(c.data[i:], cheapDER) {
				counts++
				costly := bytes.Clone(c.data)
				copy(costly[i:], costlyDER)
				_, err := tlslayer.ParseKeyPair(costly, nil, "pw")
				wantError(t, err, "exceeds the limit")
			}
		}
		if counts != c.counts {
			t.Errorf("%s: found %d counts, want %d", name, counts, c.counts)
		}
	}
}

type scrypt struct {
	Salt    []byte
	N, R, P int
}

func algorithm[Parameters scrypt | []byte | []pkix.AlgorithmIdentifier](oid asn1.ObjectIdentifier, parameters Parameters) pkix.AlgorithmIdentifier {
	return pkix.AlgorithmIdentifier{Algorithm: oid, Parameters: asn1.RawValue{FullBytes: must(asn1.Marshal(parameters))}}
}

func TestHostileEncryptedKeys(t *testing.T) {
	for _, c := range []struct {
		scrypt   scrypt
		iv, data int
		want     string
	}{
		{scrypt{nil, 1 << 19, 8, 1}, 16, 32, "exceeds the limit"},
		{scrypt{nil, 16, 1 << 20, 1}, 16, 32, "exceeds the limit"},
		{scrypt{nil, 16, 8, 1 << 19}, 16, 32, "exceeds the limit"},
		{scrypt{nil, 16, 8, 1}, 3, 32, "damaged"},
		{scrypt{nil, 16, 8, 1}, 16, 31, "damaged"},
		{scrypt{nil, 16, 8, 1}, 16, 16 << 10, "larger than the limit"},
	} {
		key := must(asn1.Marshal(struct {
			Algorithm pkix.AlgorithmIdentifier
			Data      []byte
		}{algorithm(asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 5, 13}, []pkix.AlgorithmIdentifier{
			algorithm(pkcs8.ScryptOpts{}.OID(), c.scrypt), algorithm(pkcs8.AES256CBC.OID(), make([]byte, c.iv)),
		}), make([]byte, c.data)}))
		_, err := tlslayer.ParseKeyPair(devca.New("root").RootPEM(), key, "pw")
		wantError(t, err, "key data: ", c.want)
	}
}

func TestArchiveWithABrokenSeal(t *testing.T) {
	client := devca.New("root").Client("alice")
	archive := must(pkcs12.Modern2023.Encode(client.Key, client.Leaf, nil, "pw"))
	archive[len(archive)-30] ^= 1 // within the MAC
	_, err := tlslayer.ParseKeyPair(archive, nil, "pw")
	wantError(t, err, "password is wrong")
}

func FuzzParseKeyPair(f *testing.F) {
	ca := devca.New("root")
	client := ca.Client("alice")
	f.Add(append(client.CertPEM(), client.KeyPEM()...), []byte{})
	f.Add(client.Leaf.Raw, must(pkcs8.MarshalPrivateKey(client.Key, []byte("pw"), nil)))
	f.Add(must(pkcs12.Modern2023.WithIterations(1).Encode(client.Key, client.Leaf, nil, "pw")), []byte{})
	f.Add(must(pkcs12.LegacyRC2.WithIterations(1).Encode(client.Key, client.Leaf, nil, "pw")), []byte{})
	f.Add(ca.CRL(client.Leaf.NotAfter, client), client.KeyPEM())
	f.Fuzz(func(t *testing.T, cert, key []byte) {
		if pair, err := tlslayer.ParseKeyPair(cert, key, "pw"); err == nil && !usable(pair) {
			t.Error("got neither an error nor a key pair")
		}
	})
}

func TestAnUntrustedKeyWithAHugePrimeIsRefusedUnread(t *testing.T) {
	one, three := big.NewInt(1), big.NewInt(3)
	key := must(asn1.Marshal(struct {
		Version       int
		N, E, D, P, Q *big.Int
	}{0, big.NewInt(15), three, one, new(big.Int).Sub(new(big.Int).Lsh(one, 8*3000), one), three}))
	_, err := tlslayer.ParseKeyPair(devca.New("root").Client("alice").Leaf.Raw, key, "")
	wantError(t, err, "at most 4,096 bits")
}

func TestAnUntrustedKeyMayHave4096Bits(t *testing.T) {
	key := must(rsa.GenerateKey(rand.Reader, 4096))
	template := &x509.Certificate{}
	leaf := must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))))
	if _, err := tlslayer.ParseKeyPair(must(pkcs12.Modern2023.Encode(key, leaf, nil, "pw")), nil, "pw"); err != nil {
		t.Error(err)
	}
}
