package test

import (
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// The broker is scripted, because a real one names other hosts only as a member of a cluster.
func TestABrokersFailoverListStaysBehindTheGateway(t *testing.T) {
	t.Parallel()
	const name = "failover-server-list"
	hosts := amqp.List(amqp.Map(amqp.Symbol("network-host"), amqp.Text("backup.internal"), amqp.Symbol("port"), amqp.Uint(5672)))
	for _, key := range []amqp.Value{amqp.Symbol(name), amqp.Text(name)} {
		open := amqp.Open{ContainerID: "broker", Properties: amqp.Map(key, hosts, amqp.Symbol("product"), amqp.Text("Clustered"))}
		broker := wire.Misbehave(t, wire.SASL, wire.Encode(saslframe.Mechanisms{Names: []string{"PLAIN"}}), wire.Encode(saslframe.Outcome{}),
			wire.AMQP, wire.Frame(open.Encode()))
		for _, setting := range []string{"", "keep"} {
			g := peers.StartGateway(t, peers.Settings{"UPSTREAM": broker, "UPSTREAM_REDIRECTS": setting, "DRAIN_GRACE": "0"})
			got := wire.DialTLS(t, g).Try(wire.Plain("alice", "any", ""), saslframe.OK).Send(wire.AMQP, wire.Open("")).ExpectOpen()
			if list, err := got.Properties.Lookup(name); err != nil || list.IsNull() == (setting == "keep") || got.Property("product") != "Clustered" {
				t.Errorf("with UPSTREAM_REDIRECTS=%s the client got the properties %q", setting, got.Properties)
			}
		}
	}
}
