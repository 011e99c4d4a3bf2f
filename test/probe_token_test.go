package test

import (
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestProbeWithAToken(t *testing.T) {
	t.Parallel()
	issuer := peers.StartIssuer(t)
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": withServiceAccount(wire.StartBroker(t).URL), "JWT_ISSUER": issuer.URL, "JWT_AUDIENCE": peers.Audience, "JWT_CA": issuer.CAFile,
	})
	for _, mechanism := range []string{"OAUTHBEARER", "XOAUTH2"} {
		args := []string{g.URL, "--ca", g.CAFile, "-u", "ann", "--mechanism", mechanism}
		runProbes(t, issuer.Token(t, "ann", ""), map[string]probeCase{mechanism: {args, 0, mechanism + ` as ann: outcome ok.*ok +close`}})
		runProbes(t, issuer.Token(t, "ann", `"aud": "another service"`), map[string]probeCase{
			mechanism + " refused": {args, 1, `FAILED login.*` + mechanism + ` as ann: outcome auth`},
		})
	}
}
