package test

import (
	"crypto/tls"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// brokerThatSays is scripted, because a real one names other hosts only as a member of a cluster.
func brokerThatSays(t *testing.T, frames ...[]byte) (url string) {
	login := [][]byte{wire.SASL, wire.Encode(saslframe.Mechanisms{Names: []string{"PLAIN"}}), wire.Encode(saslframe.Outcome{}), wire.AMQP}
	return wire.Misbehave(t, append(login, frames...)...)
}

func TestABrokersFailoverListStaysBehindTheGateway(t *testing.T) {
	t.Parallel()
	const name = "failover-server-list"
	hosts := amqp.List(amqp.Map(amqp.Symbol("network-host"), amqp.Text("backup.internal"), amqp.Symbol("port"), amqp.Uint(5672)))
	for _, key := range []amqp.Value{amqp.Symbol(name), amqp.Text(name)} {
		open := amqp.Open{ContainerID: "broker", Properties: amqp.Map(key, hosts, amqp.Symbol("product"), amqp.Text("Clustered"))}
		broker := brokerThatSays(t, wire.Frame(open.Encode()))
		for _, setting := range []string{"", "keep"} {
			g := peers.StartGateway(t, peers.Settings{"UPSTREAM": broker, "UPSTREAM_REDIRECTS": setting, "DRAIN_GRACE": "0"})
			got := wire.DialTLS(t, g).Try(wire.Plain("alice", "any", ""), saslframe.OK).Send(wire.AMQP, wire.Open("")).ExpectOpen()
			if list, err := got.Properties.Lookup(name); err != nil || list.IsNull() == (setting == "keep") || got.Property("product") != "Clustered" {
				t.Errorf("with UPSTREAM_REDIRECTS=%s the client got the properties %q", setting, got.Properties)
			}
		}
	}
}

func TestARedirectPassesAPolicyOnlyIfKept(t *testing.T) {
	t.Parallel()
	redirect := wire.Frame(amqp.Close{Error: amqp.NewError(amqp.ConnectionRedirect, "go to backup.internal")}.Encode())
	policy := peers.WriteFile(t, "policy.yaml", "rules: [{name: all}]")
	for _, c := range []struct {
		broker, setting string
		condition       amqp.Condition
		words           string
	}{
		{brokerThatSays(t, wire.Open(""), redirect), "remove", amqp.ConnectionForced, "does not pass on"},
		{brokerThatSays(t, wire.Open(""), redirect), "keep", amqp.ConnectionRedirect, "backup.internal"},
		{brokerThatSays(t, redirect), "remove", amqp.ConnectionForced, "answered the open frame with a redirect"},
	} {
		g := peers.StartGateway(t, peers.Settings{"UPSTREAM": c.broker, "UPSTREAM_REDIRECTS": c.setting, "POLICY_FILE": policy, "DRAIN_GRACE": "0"})
		client := tryPlain(t, g, "alice", "any", saslframe.OK).Send(wire.AMQP, wire.Open(""))
		client.ExpectOpen()
		_ = client.Conn.(*tls.Conn).CloseWrite() // The scripted broker hangs up only after its client.
		client.ExpectClose(c.condition, c.words)
	}
}
