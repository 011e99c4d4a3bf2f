package guides

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/reader"
)

func TestTheCertificatesGuide(t *testing.T) {
	t.Parallel()
	peers.Need(t, "openssl")
	broker := peers.SharedRabbitMQ(t)
	r := reader.Open(t, "docs/guides/certificates.md", reader.Options{
		Replace: map[string]string{
			"localhost:5672": broker.Address, "amqps://broker.example.com": broker.TLSURL,
			"user: gateway": "user: service", "password: secret": "password: " + peers.Password("service"),
		},
		Retry: []string{"--ca ca.pem"},
	})
	r.Through("probe")
	gateway := r.Gateway()
	early := peers.GoAMQP.MustConnect(t, r.Dial("cert.pem", "bob", peers.Password("bob")))

	r.Through("--ca ca.pem")
	early.RoundTrip(peers.Queue(), "after the renewal")

	r.Through("--cert alice.pem")
	gateway.WaitLog(t, "admitted", "user", "alice", "mechanism", "EXTERNAL")
	dial := r.Dial("ca.pem", "", "")
	dial.Mechanism, dial.CertFile, dial.KeyFile = "EXTERNAL", filepath.Join(r.Dir, "alice.pem"), filepath.Join(r.Dir, "alice.key")
	alice := peers.GoAMQP.MustConnect(t, dial)
	alice.RoundTrip(peers.Queue(), "by certificate")

	// The last section comes first, while alice can still log in.
	reloads := len(gateway.Logs("reloaded"))
	r.Type(fmt.Sprintf("cp %q broker-ca.pem && { grep -v ^upstream: amqp-gw.yaml; echo '%s'; } > next && mv next amqp-gw.yaml", broker.CAFile, r.Take("upstream_ca")))
	gateway.WaitUntil(t, "the reload", func() bool { return len(gateway.Logs("reloaded")) > reloads })
	peers.GoAMQP.MustConnect(t, dial).RoundTrip(peers.Queue(), "over TLS to the broker")
	gateway.WaitLine(t, `"admitted"`, broker.TLSAddress)

	r.Finish()
	wantClosedWith(t, alice, "amqp:unauthorized-access")
	if _, err := peers.GoAMQP.Connect(t, dial); err == nil {
		t.Error("a revoked certificate got in")
	}
	gateway.WaitLine(t, `"refused"`, "revoked")
}
