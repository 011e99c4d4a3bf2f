//go:build linux

package faults

import (
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// mistypedSecrets returns sets of all the secret settings, each with another slip. None can lead off
// loopback, and in each the key's password is wrong, so that no server starts.
func mistypedSecrets(t *testing.T) (sets []peers.Settings) {
	closed := peers.FreeAddress(t)
	_, port, _ := strings.Cut(closed, ":")
	for _, slip := range []struct{ url, text string }{
		{"SCHEME://user:MARKER@CLOSED", "MARKER"},
		{"SCHEME://user:%MARKER@CLOSED", " MARKER\x01"},
		{"SCHEME://user:MARKER/MARKER@CLOSED", markerWord},
		{"SCHEME://user:MARKER#,MARKER@CLOSED", "*MARKER"},
		{"SCHEME://127.0.0.1:PORT/MARKER@CLOSED", "!MARKER x"}, // a password that starts with digits and a slash
		{"SCHEME://127.0.0.1:PORT?MARKER@CLOSED", "{MARKER: x}"},
		{"SCHEME//user:MARKER@CLOSED", "[[MARKER]]"},
		{"SCHEME:/user:MARKER@CLOSED", "!!int MARKER"},
		{"SCHEMEx://user:MARKER@CLOSED", "MARKER: MARKER"},
		{"user:MARKER@CLOSED", `"MARKER\q`},
	} {
		fill := func(text, scheme string) string {
			return strings.NewReplacer("SCHEME", scheme, "MARKER", marker, "CLOSED", closed, "PORT", port).Replace(text)
		}
		set := peers.Settings{"UPSTREAM": fill(slip.url, "amqps"), "REDIS_URL": fill(slip.url, "redis"), "SACRED_STORE": fill(slip.url, "postgres")}
		for _, name := range []string{"ADMIN_TOKEN", "TLS_KEY_PASSWORD", "UPSTREAM_KEY_PASSWORD", "LDAP_BIND_PASSWORD", "SACRED_STORE_KEY", "ACME_EAB_KEY"} {
			set[name] = fill(slip.text, "")
		}
		sets = append(sets, set)
	}
	return sets
}

func TestNoMistypedSettingShowsASecret(t *testing.T) {
	t.Parallel()
	key := lockedKey(t, "another password")
	base := peers.Settings{
		"LOG_LEVEL": "debug", "ADMIN": peers.FreeAddress(t), "TLS_CERT": key, "UPSTREAM_CERT": key,
		"LDAP_URL": "ldaps://user:" + marker + "@" + peers.FreeAddress(t), "LDAP_BIND_DN": peers.LDAPSearcher, "LDAP_USER_BASE": peers.LDAPPeople,
	}
	fails := func(settings peers.Settings, command string) {
		t.Helper()
		if result := runDiscreetly(t, base.With(settings), "", strings.Fields(command)...); result.ExitCode != 1 {
			t.Errorf("%s with %q: %+v", command, settings, result)
		}
	}
	for i, set := range mistypedSecrets(t) {
		files, misspelt, inPlaceOfFiles, yaml := peers.Settings{}, peers.Settings{}, peers.Settings{}, ""
		for name, value := range set {
			files[name+"_FILE"], misspelt[name+"X"], inPlaceOfFiles[name+"_FILE"] = peers.WriteFile(t, "secret", value), value, value
			yaml += strings.ToLower(name) + ": " + value + "\n"
		}
		fails(set, "serve")
		fails(files, "check --json")
		fails(peers.Settings{"CONFIG": peers.WriteFile(t, "gw.yaml", yaml)}, "check")
		fails(peers.Settings{"SACRED_STORE": set["SACRED_STORE"], "SACRED_STORE_KEY": marker}, "sacred accounts list")
		if i < 2 {
			fails(files, "sacred serve")
			fails(set, "connections list")
			fails(misspelt, "check")
			fails(inPlaceOfFiles, "check")
		}
	}
}
