package providers

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// The providers in this file cannot be run here, so our own issuer writes tokens as they do.

func trusting(issuer *peers.Issuer) peers.Settings {
	return peers.Settings{"JWT_ISSUER": issuer.URL, "JWT_CA": issuer.CAFile, "JWT_AUDIENCE": peers.Audience}
}

func TestAnEntraTokenWithoutItsGroupsLiftsNoDeny(t *testing.T) {
	t.Parallel()
	entra := peers.StartIssuer(t)
	g := startGateway(t, trusting(entra), contractorsDenied...)
	wantSend(t, g.admits(t, "-", entra.Token(t, "ann", ""), "ann"), "payroll", true)
	wantSend(t, g.admits(t, "-", entra.Token(t, "ann", `"groups": ["contractors"]`), "ann"), "payroll", false)
	for _, overage := range []string{`"hasgroups": true`, `"_claim_names": {"groups": "src1"}, "_claim_sources": {"src1": {"endpoint": "x"}}`} {
		g.refuses(t, "-", entra.Token(t, "ann", overage), saslframe.Auth, "left the groups out")
	}
}

func TestCognitoMachineTokens(t *testing.T) {
	t.Parallel()
	cognito := peers.StartIssuer(t)
	token := func(client string) string {
		return cognito.Token(t, client, fmt.Sprintf(`"aud": null, "client_id": %q, "token_use": "access", "scope": "broker/send other/read"`, client))
	}
	settings := trusting(cognito).With(peers.Settings{"JWT_AUDIENCE": "app1,app2", "JWT_GROUPS_CLAIM": "scope"})
	startGateway(t, settings).refuses(t, "-", token("app2"), saslframe.Auth, "set JWT_AUDIENCE_CLAIM")

	settings["JWT_AUDIENCE_CLAIM"] = "client_id"
	g := startGateway(t, settings, "groups: [broker/send], send: [orders]")
	wantSend(t, g.admits(t, "-", token("app2"), "app2"), "orders", true)
	g.refuses(t, "-", token("app3"), saslframe.Auth, `audience is "app3"`)
}

func TestKubernetesByTheRecipe(t *testing.T) {
	t.Parallel()
	const name = "system:serviceaccount:shop:orders"
	cluster, bearerFile := peers.StartIssuer(t), peers.WriteFile(t, "token", "first-bearer")
	cluster.Bearer.Store(new("first-bearer"))
	token := func() string {
		return cluster.Token(t, name, `"aud": ["amqp-gw"], "kubernetes.io": {"namespace": "shop", "serviceaccount": {"name": "orders"}}`)
	}
	g := startGateway(t, peers.Settings{
		"CONFIG": recipe(t, "tokens.md", "Kubernetes"), "JWT_ISSUER": cluster.URL, "JWT_CA": cluster.CAFile, "JWT_BEARER_FILE": bearerFile,
	}, "groups: [shop], send: [orders]")
	early := g.admits(t, "-", token(), name)

	// The gateway's token expires, and the cluster signs with a new key.
	cluster.Bearer.Store(new("second-bearer"))
	cluster.Rotate(t)
	getsIn := func() bool { _, err := peers.GoAMQP.Connect(t, g.Dial("-", token())); return err == nil }
	g.WaitUntil(t, "a fetch to fail", func() bool { return getsIn() || len(g.Logs("issuer's keys cannot be fetched")) > 0 })
	if failed := g.WaitLog(t, "issuer's keys cannot be fetched", "issuer", cluster.URL); !strings.Contains(failed["reason"], "401; JWT_BEARER_FILE") {
		t.Errorf("logged %v", failed)
	}
	if err := os.Rename(peers.WriteFile(t, "next", "second-bearer"), bearerFile); err != nil {
		t.Fatal(err)
	}
	g.WaitUntil(t, "the new key to be fetched", getsIn)
	g.WaitLog(t, "issuer's keys are fetched again")
	wantSend(t, early, "orders", true)
	if output := g.Output(); strings.Contains(output, "-bearer") || strings.Contains(output, "reloaded") {
		t.Error("the gateway logged its bearer token, or reloaded for it")
	}
}

func TestCheckNamesTheKeysThatAreSkipped(t *testing.T) {
	t.Parallel()
	issuer := peers.StartIssuer(t)
	keys := strings.Replace(issuer.Keys(t), "[{", `[{"kid": "old", "kty": "oct"}, {"x5t#S256": "stale", `, 1)
	settings := trusting(issuer).With(peers.Settings{"JWT_CA": "", "JWT_JWKS_FILE": peers.WriteFile(t, "keys.json", keys)})
	startGateway(t, settings).admits(t, "-", issuer.Token(t, "ann", ""), "ann")
	result := peers.Run(t, settings.With(peers.Settings{"UPSTREAM": "amqp://s:s@localhost", "LISTEN": "amqp://127.0.0.1:0", "ALLOW_PLAINTEXT": "true"}), "", "check")
	if result.ExitCode != 0 || !strings.Contains(result.Stderr, `JWT_JWKS_FILE: the key "old" is skipped: its type is "oct"`) {
		t.Errorf("check gave %+v", result)
	}
}
