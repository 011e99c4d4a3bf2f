package main

import (
	"cmp"
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func (t *trial) gatewayCommand(s site) *exec.Cmd {
	settings := peers.Settings{
		"LISTEN": "amqps://" + s.listen, "TLS_CERT": s.certFile, "TLS_KEY": s.keyFile,
		"UPSTREAM": "amqp://" + s.upstream, "ADMIN": peers.FreeAddress(t),
	}
	switch {
	case t.cleartext:
		settings["LISTEN"], settings["ALLOW_PLAINTEXT"] = "amqp://"+s.listen, "true"
	case t.webSocket:
		settings["LISTEN"] = "wss://" + s.listen
	}
	if t.upstreamTLS {
		settings["UPSTREAM"], settings["UPSTREAM_CA"] = "amqps://"+s.upstream, s.upstreamCA
	}
	if t.rules > 0 {
		policy := policyOf(t.rules)
		if t.audit {
			settings["POLICY_MODE"] = "audit"
			policy += "  - {max_message_rate: 100000000/s, max_send_rate: 100GiB/s}\n"
		}
		settings["POLICY_FILE"], settings["UPSTREAM_DIALECT"] = peers.WriteFile(t, "policy.yaml", policy), t.dialect
	}
	if t.service {
		settings["USERS_FILE"], settings["UPSTREAM_USER"], settings["UPSTREAM_PASSWORD"] = usersFile(t), "service", password
	}
	maps.Copy(settings, t.settings)
	cmd := peers.Command(t, settings, "serve")
	cmd.Path = cmp.Or(t.binary, t.keptForProfile(cmd.Path))
	return cmd
}

// usersFile has the first user's account.
var usersFile = peers.Once(func(t testing.TB) string {
	file := filepath.Join(t.TempDir(), "users")
	if result := peers.Run(t, nil, password, "user", "add", user(0), "--file", file); result.ExitCode != 0 {
		t.Fatal(result.Stderr)
	}
	return file
})

// policyOf returns rules that all match every user, which is the most that a connection can have to heed.
func policyOf(rules int) string {
	var text strings.Builder
	text.WriteString("rules:\n")
	for i := range rules {
		fmt.Fprintf(&text, "  - {send: [\"bench.%[1]d.*\"], receive: [\"bench.%[1]d.*\"], deny_send: [bench.%[1]d.audit]}\n", i)
	}
	return text.String()
}
