package providers

import (
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// oauthRabbitMQ takes a realm's tokens, besides its own accounts. Its service account may use only the queues that start with renewal.
func oauthRabbitMQ(t *testing.T, realm *peers.Realm) *peers.Broker {
	broker := peers.RabbitMQNewest.Start(t, peers.BrokerConfig{Plugins: []string{"rabbitmq_auth_backend_oauth2"}, Lines: []string{
		"auth_backends.1 = internal", "auth_backends.2 = rabbit_auth_backend_oauth2",
		"auth_oauth2.resource_server_id = " + peers.Audience, "auth_oauth2.scope_prefix = rabbitmq.",
		"auth_oauth2.jwks_uri = " + realm.KeysURL, "auth_oauth2.https.cacertfile = " + realm.CAFile, "auth_oauth2.https.verify = verify_none",
	}})
	broker.RabbitMQ.Eval(t, `ok = rabbit_auth_backend_internal:set_permissions(<<"service">>, <<"/">>, <<>>, <<"^(renewal|amq.default)">>, <<"^renewal">>, <<"test">>), []`)
	return broker
}

func TestATokenIsRenewedOnAnOpenConnection(t *testing.T) {
	t.Parallel()
	realm := peers.SharedKeycloak(t).NewRealm(t)
	broker := oauthRabbitMQ(t, realm)
	broker.DeclareQueue(t, "renewal")
	queue := broker.QueueAddress("renewal")
	token := func(client string, lifetime time.Duration, groups ...string) string {
		return realm.Token(t, client, peers.TokenContent{Lifetime: lifetime, Groups: groups, Scopes: []string{"rabbitmq.read:*/*", "rabbitmq.write:*/*"}})
	}
	lasting, demoted, foreign := token("app", time.Hour, "writers"), token("app", time.Hour, "idlers"), token("other", time.Hour, "writers")
	policy := peers.WriteFile(t, "policy.yaml", `rules: [{groups: writers, send: renewal, receive: renewal}, {groups: idlers}]`)

	type connection struct {
		name string
		*peers.Conn
		gateway *peers.Gateway // nil for the control
	}
	var kept, expiring []connection
	connect := func(name string, client peers.Client, gateway *peers.Gateway) connection {
		dial := peers.Dial{URL: broker.URL, Password: lasting}
		if gateway != nil {
			dial = gateway.Dial("", lasting)
		}
		if dial.Mechanism = "PLAIN"; client.Name == peers.RabbitPython.Name {
			dial.User = "no" // Proton needs some name, and this is the one that the client gives it.
		}
		c := connection{name + " with " + client.Name, client.MustConnect(t, dial), gateway}
		if err := c.Send(queue, peers.Message{Body: "before"}); err != nil {
			t.Fatal(c.name, err)
		}
		return c
	}
	kept = append(kept, connect("direct", peers.RabbitGo, nil))
	for name, more := range map[string]peers.Settings{
		"passthrough": {"UPSTREAM": broker.URL}, "passthrough and a policy": {"UPSTREAM": broker.URL, "POLICY_FILE": policy},
		"service": {"UPSTREAM": broker.ServiceURL()}, "service and a policy": {"UPSTREAM": broker.ServiceURL(), "POLICY_FILE": policy},
	} {
		settings := peers.Settings{"JWT_ISSUER": realm.Issuer, "JWT_AUDIENCE": peers.Audience, "JWT_CA": realm.CAFile}
		maps.Copy(settings, more)
		gateway := peers.StartGateway(t, settings)
		kept = append(kept, connect(name, peers.RabbitGo, gateway), connect(name, peers.RabbitPython, gateway))
		expiring = append(expiring, connect(name, peers.RabbitGo, gateway))

		for _, bad := range []string{foreign, lasting[:len(lasting)-4] + "AAAA"} {
			c := connect(name, peers.RabbitGo, gateway)
			if err := c.RenewToken(bad); err == nil || !strings.Contains(err.Error(), "not a valid token of this user") {
				t.Errorf("%s: a bad token gives %v", name, err)
			}
			if err := c.Send(queue, peers.Message{Body: "on the old token"}); err != nil {
				t.Errorf("%s: after a bad token: %v", name, err)
			}
		}
		if err := connect(name, peers.RabbitGo, gateway).RenewToken(demoted); (err != nil) != (more["POLICY_FILE"] != "") {
			t.Errorf("%s: a token with other groups gives %v", name, err)
		} else if err != nil && !strings.Contains(gateway.WaitLog(t, "left", "by", "gateway")["reason"], "the new token allows less") {
			t.Errorf("%s: %v", name, gateway.Logs("left"))
		}
	}

	// Every connection comes to hold the brief token. Only those that replace it outlive it.
	brief := token("app", 15*time.Second, "writers")
	renew := func(c connection, tokens ...string) {
		for _, token := range tokens {
			if err := c.RenewToken(token); err != nil {
				t.Fatal(c.name, err)
			}
		}
	}
	for _, c := range kept {
		renew(c, brief, lasting)
	}
	for _, c := range expiring {
		renew(c, brief)
	}
	for _, c := range expiring {
		c.gateway.WaitLine(t, `"msg":"left"`, "expired")
	}
	for _, c := range kept {
		if err := c.Send(queue, peers.Message{Body: "after"}); err != nil {
			t.Error(c.name, err)
		}
	}
	if !strings.Contains(broker.Log(), "amqp-gw.token-renewed") {
		t.Error("the broker's log must show the stand-in")
	}
}
