package brokers

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// startWithOAuth starts a RabbitMQ that takes its accounts' passwords and an issuer's tokens.
func startWithOAuth(t *testing.T, issuer *peers.Issuer) *peers.Broker {
	var set struct{ Keys []json.RawMessage }
	var key struct{ Kid string }
	if json.Unmarshal([]byte(issuer.Keys(t)), &set) != nil || json.Unmarshal(set.Keys[0], &key) != nil {
		t.Fatal("the issuer has no key")
	}
	return peers.RabbitMQ4.Start(t, peers.BrokerConfig{
		Plugins: []string{"rabbitmq_auth_backend_oauth2"},
		Lines:   []string{"auth_backends.1 = rabbit_auth_backend_oauth2", "auth_backends.2 = internal"},
		Advanced: fmt.Sprintf(`[{rabbitmq_auth_backend_oauth2, [{resource_server_id, <<%q>>},
			{key_config, [{signing_keys, #{<<%q>> => {json, <<%q>>}}}]}]}].`, peers.Audience, key.Kid, set.Keys[0]),
	})
}

func TestTokensInPassthrough(t *testing.T) {
	t.Parallel()
	issuer := peers.StartIssuer(t)
	broker := startWithOAuth(t, issuer)
	token := issuer.Token(t, "bob", `"scope": "amqp-gw.read:*/* amqp-gw.write:*/* amqp-gw.configure:*/*"`)
	const byName = "rules: [{name: admin, users: [admin, alice], send: ['*'], receive: ['*']}, {name: bob, users: [bob]}]"
	gateway := func(t *testing.T, settings peers.Settings) *peers.Gateway {
		return peers.StartGateway(t, peers.Settings{"UPSTREAM": broker.URL, "DRAIN_GRACE": "0"}.With(settings))
	}
	try := func(t *testing.T, g *peers.Gateway, user, password string, want saslframe.Code) *wire.Conn {
		t.Helper()
		return wire.DialTLS(t, g).Try(wire.Plain(user, password, ""), want)
	}

	t.Run("without a policy the broker decides", func(t *testing.T) {
		g := gateway(t, nil)
		for _, user := range []string{"", "admin"} {
			wire.Dial(t, broker.Address).Try(wire.Plain(user, token, ""), saslframe.OK).Close()
			try(t, g, user, token, saslframe.OK).Send(wire.AMQP, wire.Open("")).ExpectOpen()
		}
		try(t, g, "", "no token", saslframe.Auth).ExpectRefusal(g, "credentials", "name is empty")
	})
	t.Run("under a policy by name only a password passes", func(t *testing.T) {
		g := gateway(t, peers.Settings{"POLICY_FILE": peers.WriteFile(t, "policy.yaml", byName)})
		for _, spelling := range []string{token, " " + token + "\n", token + "=", strings.Replace(token, ".", "=.", 1)} {
			try(t, g, "admin", spelling, saslframe.Auth).ExpectRefusal(g, "credentials", "JWT_ISSUER")
		}
		try(t, g, "alice", peers.Password("alice"), saslframe.OK).Send(wire.AMQP, wire.Open("")).ExpectOpen()
	})
	t.Run("with JWT_ISSUER the token's own name counts", func(t *testing.T) {
		g := gateway(t, peers.Settings{
			"POLICY_FILE": peers.WriteFile(t, "policy.yaml", byName), "JWT_ISSUER": issuer.URL, "JWT_AUDIENCE": peers.Audience, "JWT_CA": issuer.CAFile,
		})
		queue := peers.Queue()
		broker.DeclareQueue(t, queue)
		if err := peers.GoAMQP.MustConnect(t, g.Dial("admin", token)).Send(broker.QueueAddress(queue), peers.Message{}); err == nil || broker.Depth(t, queue) > 0 {
			t.Error("bob got admin's rules")
		}
		g.WaitLog(t, "denied", "user", "bob")
	})
	t.Run("a token neither takes its namesake's slots nor outlasts a policy by name", func(t *testing.T) {
		file := peers.WriteFile(t, "policy.yaml", "rules: [{name: all, max_connections: 1}]")
		g := gateway(t, peers.Settings{"POLICY_FILE": file})
		impostor := try(t, g, "alice", token, saslframe.OK).Send(wire.AMQP, wire.Open(""))
		impostor.ExpectOpen()
		alice := try(t, g, "alice", peers.Password("alice"), saslframe.OK).Send(wire.AMQP, wire.Open(""))
		alice.ExpectOpen()
		if err := os.WriteFile(file, []byte(byName), 0o600); err != nil {
			t.Fatal(err)
		}
		impostor.ExpectClose(amqp.UnauthorizedAccess, "token")
		alice.ExpectAlive()
	})
}

func TestAMisspeltVhostIsNamedAsTheLikelyCause(t *testing.T) {
	t.Parallel()
	for _, product := range []*peers.Product{peers.RabbitMQ4, peers.RabbitMQNewest} {
		broker := product.Shared(t)
		for want, settings := range map[string]peers.Settings{
			`"vhost:othre"`:  {"UPSTREAM": broker.URL},
			"UPSTREAM_VHOST": {"UPSTREAM": broker.URL, "UPSTREAM_VHOST": "vhost:othre"},
		} {
			g := peers.StartGateway(t, settings)
			dial := g.Dial("alice", peers.Password("alice"))
			dial.Hostname = "vhost:othre"
			told := peers.GoAMQP.Refusal(t, dial).Description
			if logged := g.WaitLog(t, "refused")["reason"]; !strings.Contains(told, "virtual host in "+want) || !strings.Contains(logged, want) {
				t.Errorf("%s: the client was told %q, and the log has %q", product.Name, told, logged)
			}
		}
	}
}
