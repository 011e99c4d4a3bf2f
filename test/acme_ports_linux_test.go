package test

import (
	"os"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestCheckTellsAServiceThatItMayNotOpenTheChallengePort(t *testing.T) {
	t.Parallel()
	if first, _ := os.ReadFile("/proc/sys/net/ipv4/ip_unprivileged_port_start"); string(first) != "1024\n" {
		t.Skip("low ports need no privilege on this system")
	}
	settings := peers.Settings{"UPSTREAM": "amqp://b", "ACME_HOSTS": acmeHost, "ACME_AGREE_TERMS": "true", "ACME_STORAGE": t.TempDir()}
	for variable, want := range map[string]int{"STATE_DIRECTORY=": 0, "STATE_DIRECTORY=/var/lib/amqp-gw": 1} {
		cmd := peers.Command(t, settings, "check")
		cmd.Env = append(cmd.Env, variable)
		if os.Geteuid() == 0 {
			cmd.Path = peers.Need(t, "setpriv")
			cmd.Args = append([]string{"setpriv", "--bounding-set", "-net_bind_service", "--inh-caps", "-net_bind_service"}, cmd.Args...)
		}
		output, _ := cmd.CombinedOutput() // The exit code says enough.
		if got := cmd.ProcessState.ExitCode(); got != want || !strings.Contains(string(output), "may not listen on port 80") {
			t.Errorf("with %s the exit code is %d, want %d and a word of port 80 in:\n%s", variable, got, want, output)
		}
	}
}
