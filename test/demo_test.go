package test

import (
	"os"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestDemoServesOnesOwnClientAndCleansUp(t *testing.T) {
	t.Parallel()
	demo := peers.StartCommand(t, peers.Command(t, nil, "demo"))
	demo.WaitLine(t, "Ctrl-C")
	shown := func(label string) string {
		return strings.TrimSpace(strings.TrimPrefix(demo.WaitLine(t, "    "+label+" "), "    "+label))
	}
	password, err := os.ReadFile(shown("Password file"))
	if err != nil {
		t.Fatal(err)
	}
	dial := peers.Dial{URL: shown("URL"), CAFile: shown("CA file"), User: shown("User"), Password: strings.TrimSpace(string(password))}
	t.Run("clients", func(t *testing.T) {
		peers.EachClient(t, func(t *testing.T, client peers.Client) {
			conn := client.MustConnect(t, dial)
			conn.RoundTrip(peers.Queue(), "my own message")
			if got := peers.AsFailure(t, conn.Send("payroll", peers.Message{Body: "x"})); got.Condition != "amqp:unauthorized-access" {
				t.Errorf("sending to the denied address gave %v", got)
			}
		})
	})
	demo.WaitLine(t, "the policy denies payroll.")
	demo.WaitLog(t, "admitted", "user", dial.User)

	example := strings.Fields(strings.TrimSuffix(demo.WaitLine(t, " probe amqps://"), `\`) + demo.WaitLine(t, "--ca "))
	if result := peers.Run(t, nil, "", example[1:]...); result.ExitCode != 0 {
		t.Errorf("the example %q gave %+v", example, result)
	}

	conn := peers.GoAMQP.MustConnect(t, dial)
	dynamic, err := conn.Listen("")
	if err != nil {
		t.Fatal(err)
	}
	if err := conn.Send("", peers.Message{To: dynamic, Body: "x"}); err != nil {
		t.Errorf("through the anonymous relay to a dynamic node: %v", err)
	}
	if code := demo.Stop(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	if got := conn.WaitClosed(); got.Condition != "amqp:connection:forced" {
		t.Errorf("a client that was still there saw %v", got)
	}
	if _, err := os.Stat(dial.CAFile); !os.IsNotExist(err) {
		t.Errorf("the demo's files are still there: %v", err)
	}
}
