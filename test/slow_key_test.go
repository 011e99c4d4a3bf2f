package test

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"math/big"
	"testing"

	"github.com/youmark/pkcs8"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/authtest"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// slowKey returns a key with a huge first prime, as it is and encrypted under "pw". Parsing it takes many seconds.
// The libraries would not write it, so the test does.
func slowKey() (plain, encrypted []byte) {
	one, three := big.NewInt(1), big.NewInt(3)
	key := authtest.Must(asn1.Marshal(struct {
		Version       int
		N, E, D, P, Q *big.Int
	}{0, big.NewInt(15), three, one, new(big.Int).Sub(new(big.Int).Lsh(one, 19_000), one), three}))
	plain = authtest.Must(asn1.Marshal(struct {
		Version   int
		Algorithm pkix.AlgorithmIdentifier
		Key       []byte
	}{0, pkix.AlgorithmIdentifier{Algorithm: asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 1}}, key}))
	options := *pkcs8.DefaultOpts
	options.Cipher = substituting{options.Cipher, plain}
	return plain, authtest.Must(pkcs8.MarshalPrivateKey(devca.New("any").Client("any").Key, []byte("pw"), &options))
}

// substituting encrypts its own plaintext, whatever it is given.
type substituting struct {
	pkcs8.Cipher
	plaintext []byte
}

func (s substituting) Encrypt(key, iv, _ []byte) ([]byte, error) {
	return s.Cipher.Encrypt(key, iv, s.plaintext)
}

func TestAnAccountWithASlowKeyStallsNoOther(t *testing.T) {
	t.Parallel()
	broker := peers.SharedRabbitMQ(t)
	server, good := startBridged(t, nil, "ann", "plain", "encrypted"), broker.CA.Client("bob")
	plain, encrypted := slowKey()
	asPEM := func(der []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}) }
	for user, key := range map[string][]byte{"ann": good.KeyPEM(), "plain": asPEM(plain), "encrypted": asPEM(encrypted)} {
		server.Run(t, "pw\n", "put", "-u", user, "broker", peers.WriteFile(t, "broker.pem", append(good.CertPEM(), key...)))
	}
	g := server.gateway(t, peers.Settings{
		"UPSTREAM": broker.TLSURL, "UPSTREAM_CA": broker.CAFile, "UPSTREAM_LOGIN": "sacred", "SACRED_MAX_LOGINS": "1", "AUTH_CACHE": "0",
	})
	defer g.Kill() // It would go on parsing.
	tryPlain(t, g, "plain", "pw", saslframe.SysPerm).ExpectRefusal(g, "upstream", "a number in the private key is larger than the limit")

	before := server.sessions.Load()
	wire.DialTLS(t, g).Send(wire.SASL, wire.Plain("encrypted", "pw", ""))
	peers.Wait(t, "the slow login to reach the server", func() bool { return server.sessions.Load() > before })
	for range 3 {
		tryPlain(t, g, "ann", "pw", saslframe.OK)
	}
	if ended := g.Logs("refused", "user", "encrypted"); len(ended) > 0 {
		t.Errorf("ann got in only after %v", ended)
	}
}
