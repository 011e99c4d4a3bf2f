//go:build linux

package faults

import (
	"crypto/tls"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

// padded fills a text up to a size with comments.
func padded(text string, size int) string {
	line := "#" + strings.Repeat("-", 1022) + "\n"
	missing := size - len(text)
	return text + strings.Repeat(line, missing/len(line)) + strings.Repeat("\n", missing%len(line))
}

func numberedList(format, separator string, count int) string {
	items := make([]string, count)
	for i := range items {
		items[i] = fmt.Sprintf(format, i)
	}
	return strings.Join(items, separator)
}

// The caps leave room for the race detector, and none for reading a file of hugeFile bytes.
const (
	hugeFile     = 3 << 30
	memoryCap    = 2 << 30
	processorCap = time.Minute
)

// runCapped wants the words in a failure or, if there are none, success.
func runCapped(t *testing.T, settings peers.Settings, words string, args ...string) {
	t.Helper()
	cmd := peers.Command(t, settings, args...)
	p := peers.StartCommand(t, cmd)
	if code := p.WaitExit(t); (code == 0) != (words == "") || !strings.Contains(p.Output(), words) {
		t.Errorf("exit code %d, want %q in: %.500s", code, words, p.Output())
	}
	var own syscall.Rusage // a child starts with its parent's peak on its record
	must(t, syscall.Getrusage(syscall.RUSAGE_SELF, &own))
	state, most := cmd.ProcessState, max(memoryCap>>10, own.Maxrss)
	if memory, used := state.SysUsage().(*syscall.Rusage).Maxrss, state.UserTime()+state.SystemTime(); memory > most || used > processorCap {
		t.Errorf("it took %d MiB and %v", memory>>10, used)
	}
}

func checkable(t *testing.T) peers.Settings {
	return newServer(t).settings.With(peers.Settings{"UPSTREAM": "amqp://s:s@" + peers.FreeAddress(t), "TLS_CLIENT_CA": peers.CAFile(t, ca)})
}

func TestLimitsOnTheSizeOfFiles(t *testing.T) {
	t.Parallel()
	tokens := peers.Settings{"JWT_ISSUER": "https://localhost", "JWT_AUDIENCE": "a"}
	keys := peers.StartIssuer(t).Keys(t)
	for setting, c := range map[string]struct {
		limit   int
		content string
		more    peers.Settings
	}{
		"CONFIG":        {4 << 20, "log_level: info\n", nil},
		"POLICY_FILE":   {4 << 20, "rules: [{name: all}]\n", nil},
		"USERS_FILE":    {64 << 20, "alice:$2y$10$" + strings.Repeat("a", 53) + "\n", nil},
		"TLS_CERT":      {1 << 20, string(identity.CertPEM()), nil},
		"TLS_KEY":       {1 << 20, string(identity.KeyPEM()), nil},
		"TLS_CLIENT_CA": {8 << 20, string(ca.RootPEM()), nil},
		"TLS_CRL":       {64 << 20, string(ca.CRL(time.Now().Add(time.Hour))), nil},
		"JWT_JWKS_FILE": {1 << 20, keys + strings.Repeat(" ", 1<<20-len(keys)), tokens},
	} {
		t.Run(setting, func(t *testing.T) {
			path := peers.WriteFile(t, "file", padded(c.content, c.limit))
			settings := checkable(t).With(c.more).With(peers.Settings{setting: path})
			runCapped(t, settings, "", "check")
			must(t, os.Truncate(path, hugeFile)) // a hole, which takes no room
			runCapped(t, settings, "larger than the limit", "check")
		})
	}
}

func TestLimitsOnWhatFilesHold(t *testing.T) {
	t.Parallel()
	var set struct{ Keys []json.RawMessage }
	must(t, json.Unmarshal([]byte(peers.StartIssuer(t).Keys(t)), &set))
	file := func(setting, content string) peers.Settings {
		return checkable(t).With(peers.Settings{setting: peers.WriteFile(t, "file", content)})
	}
	for name, c := range map[string]struct {
		limit    int
		words    string
		settings func(count int) peers.Settings
	}{
		"routes": {1000, "1000", func(count int) peers.Settings {
			return file("CONFIG", "routes:\n"+numberedList("- {name: r%d, hostnames: r%[1]d, upstream: 'amqp://127.0.0.1:1'}", "\n", count))
		}},
		"items": {1000, "1000", func(count int) peers.Settings {
			return file("CONFIG", "websocket_origins: ["+numberedList("'https://p%d'", ", ", count)+"]")
		}},
		"keys": {100, "limit of 100 keys", func(count int) peers.Settings {
			keys := `{"keys": [` + strings.Repeat(string(set.Keys[0])+",", count-1) + string(set.Keys[0]) + "]}"
			return file("JWT_JWKS_FILE", keys).With(peers.Settings{"JWT_ISSUER": "https://localhost", "JWT_AUDIENCE": "a"})
		}},
	} {
		t.Run(name, func(t *testing.T) {
			runCapped(t, c.settings(c.limit), "", "check")
			runCapped(t, c.settings(10*c.limit), c.words, "check")
		})
	}
	t.Run("private key", func(t *testing.T) {
		// Readers overlook what follows a key in its block. A real one of this size takes minutes to make.
		key, _ := pem.Decode(identity.KeyPEM())
		for size, words := range map[int]string{12 << 10: "", 512 << 10: "limit"} {
			block := &pem.Block{Type: key.Type, Bytes: append(key.Bytes, make([]byte, size-len(key.Bytes))...)}
			runCapped(t, file("TLS_KEY", string(pem.EncodeToMemory(block))), words, "check")
		}
	})
	t.Run("chain", func(t *testing.T) {
		issuer := ca
		for i := range 100 {
			issuer = issuer.Intermediate(fmt.Sprint("CA ", i))
		}
		settings := peers.Settings{"UPSTREAM": wire.StartBroker(t).URL}
		settings["TLS_CERT"], settings["TLS_KEY"] = peers.CertFiles(t, issuer.Server())
		conn := wire.Dial(t, startGateway(t, settings).address).StartTLS(&tls.Config{InsecureSkipVerify: true})
		if sent := len(conn.Conn.(*tls.Conn).ConnectionState().PeerCertificates); sent != 16 {
			t.Errorf("%d certificates were sent", sent)
		}
	})
}
