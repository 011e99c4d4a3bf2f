package brokers

import (
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestARequestPastADenyIsLogged(t *testing.T) {
	t.Parallel()
	a := newApp(t, peers.RabbitMQ4.Shared(t), peers.RabbitGo)
	a.broker.DeclareQueue(t, a.name("payroll"))
	gateway, _ := a.guard("rules: [{name: admin, allow: [management], deny_receive: ['@payroll']}]")
	gateway.WaitLine(t, "check the settings", "bypass the deny pattern")
	a.must(a.client.MustConnect(t, a.dial("alice")).DeleteQueue(a.name("payroll")))
	if gateway.WaitLog(t, "allowed past a deny", "user", "alice", "rule", "admin"); a.broker.HasQueue(t, a.name("payroll")) {
		t.Error("the full grant no longer deletes the queue")
	}
}
