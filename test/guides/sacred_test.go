package guides

import (
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/reader"
)

func TestTheSACREDGuide(t *testing.T) {
	t.Parallel()
	const password = "known to SACRED alone"
	server := peers.FreeAddress(t)
	r := reader.Open(t, "docs/guides/sacred.md", reader.Options{
		Replace: map[string]string{
			"localhost:5672": peers.SharedRabbitMQ(t).Address, "gateway:secret": "service:" + peers.Password("service"),
			":1118": strings.TrimPrefix(server, "127.0.0.1"),
		},
		// Without the reader's own variable, the file must keep the server off the admin port.
		Env:   map[string]string{"AMQP_GW_SACRED_LISTEN": server, "AMQP_GW_ADMIN": ""},
		Input: map[string]string{"--user alice": password},
	})
	r.Borrow("docs/guides/certificates.md", "openssl req -x509")
	r.Through("cat copy.key")
	r.Type("export AMQP_GW_ADMIN=" + r.Admin)
	r.Finish()
	r.Gateway().WaitLog(t, "admitted", "user", "alice")
	peers.GoAMQP.MustConnect(t, r.Dial("cert.pem", "alice", password)).RoundTrip(peers.Queue(), "hello")
	if _, err := peers.GoAMQP.Connect(t, r.Dial("cert.pem", "alice", peers.Password("alice"))); err == nil {
		t.Error("the broker's password got past the SACRED server")
	}
}
