package test

import (
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/memqueue"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// A broker that takes tokens overlooks the name beside them, so a client may give a new one each time.
func TestMaxConnectionsCountsARelayedTokenUnderItsSubject(t *testing.T) {
	t.Parallel()
	issuer := peers.StartIssuer(t)
	bob, carol := issuer.Token(t, "bob", ""), issuer.Token(t, "carol", "")
	broker := &memqueue.Broker{Accounts: map[string]string{"one": bob, "two": bob, "three": carol}}
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": "amqp://" + peers.Serve(t, broker.ServeConn), "DRAIN_GRACE": "0",
		"POLICY_FILE": peers.WriteFile(t, "policy.yaml", "rules: [{name: all, max_connections: 1}]"),
	})
	open := func(user, token string) *wire.Conn {
		c := tryPlain(t, g, user, token, saslframe.OK).Send(wire.AMQP, wire.Open(""))
		c.ExpectOpen()
		return c
	}
	open("one", bob).ExpectAlive()
	open("three", carol).ExpectAlive()
	open("two", bob).ExpectClose(amqp.ResourceLimitExceeded, "limit of 1 connection")
}
