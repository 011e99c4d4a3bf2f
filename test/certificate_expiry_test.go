package test

import (
	"crypto/x509/pkix"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestAConnectionEndsWithItsCertificate(t *testing.T) {
	t.Parallel()
	ca := devca.New("clients")
	g := peers.StartGateway(t, peers.Settings{"UPSTREAM": withServiceAccount(wire.StartBroker(t).URL), "TLS_CLIENT_CA": peers.CAFile(t, ca)})
	dial := func(notAfter time.Time) peers.Dial {
		d := peers.Dial{URL: g.URL, CAFile: g.CAFile, Mechanism: "EXTERNAL"}
		d.CertFile, d.KeyFile = peers.CertFiles(t, ca.Issue(devca.Request{Subject: pkix.Name{CommonName: "carol"}, NotAfter: notAfter}))
		return d
	}
	lasting := peers.GoAMQP.MustConnect(t, dial(time.Now().Add(time.Hour)))
	for life := 2 * time.Second; ; life *= 2 { // until the machine connects within a certificate's life
		expiry := time.Now().Add(life).Truncate(time.Second)
		conn, err := peers.GoAMQP.Connect(t, dial(expiry))
		if err == nil {
			if wantClosedBecause(t, conn, "expired"); time.Now().Before(expiry) {
				t.Errorf("closed %v early", time.Until(expiry))
			}
			break
		}
		if time.Now().Before(expiry) {
			t.Fatal(err)
		}
	}
	lasting.RoundTrip("q", "the same user's other certificate still holds")
}
