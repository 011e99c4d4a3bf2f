package test

import (
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestInvisibleCharactersAreEscapedInBothLogFormats(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"console", "json"} {
		address := peers.FreeAddress(t)
		g := peers.StartCommand(t, peers.Command(t, peers.Settings{
			"LISTEN": "amqp://" + address, "ALLOW_PLAINTEXT": "true", "UPSTREAM": wire.StartBroker(t).URL, "ADMIN": "off", "LOG_FORMAT": format,
		}, "serve"))
		g.WaitLine(t, "ready")
		c := wire.Dial(t, address).Try(wire.Plain("zoë\u202e", "any", ""), saslframe.OK)
		c.Send(wire.AMQP, wire.Open("a\n\x1b\x7f\u009b\u2028\u2066\U000e0041z")).ExpectOpen()
		c.Close()
		g.WaitLine(t, "admitted")
		for _, want := range []string{`"zoë\u202e"`, `"a\n\u001b\u007f\u009b\u2028\u2066\udb40\udc41z"`} {
			if !strings.Contains(g.Output(), want) {
				t.Errorf("%s: %s is not in %+q", format, want, g.Output())
			}
		}
	}
}
