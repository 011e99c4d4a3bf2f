package brokers

import (
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// A real broker redirects only as part of a cluster, so this one is scripted.
func TestUnderAPolicyNoClientIsRedirected(t *testing.T) {
	t.Parallel()
	const host = "node2.invalid"
	redirect := amqp.Composite(amqp.CodeError, amqp.Symbol(string(amqp.ConnectionRedirect)), amqp.Text("go to "+host),
		amqp.Map(amqp.Symbol("network-host"), amqp.Text(host), amqp.Symbol("port"), amqp.Int(5672)))
	broker := wire.Misbehave(t, wire.SASL, wire.Encode(saslframe.Mechanisms{Names: []string{"PLAIN"}}), wire.Encode(saslframe.Outcome{}),
		wire.AMQP, wire.Open(""), wire.Frame(amqp.Composite(amqp.CodeClose, redirect)))
	without := peers.StartGateway(t, peers.Settings{"UPSTREAM": broker})
	under := peers.StartGateway(t, peers.Settings{"UPSTREAM": broker, "POLICY_FILE": peers.WriteFile(t, "policy.yaml", "rules: [{send: [q]}]")})
	peers.EachClient(t, func(t *testing.T, client peers.Client) {
		if got := client.Refusal(t, without.Dial("alice", "pw")); got.Condition != string(amqp.ConnectionRedirect) {
			t.Errorf("without a policy: %v", got)
		}
		if got := client.Refusal(t, under.Dial("alice", "pw")); got.Condition != string(amqp.ConnectionForced) || strings.Contains(got.Description, host) {
			t.Errorf("under a policy: %v", got)
		}
	})
}
