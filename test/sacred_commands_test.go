package test

import (
	"crypto/rand"
	"encoding/json"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// Each script has a running server of its own, whose settings are in its environment.
func TestSacredCommands(t *testing.T) {
	params := peers.Scripts(t, "testdata/sacred")
	setup := params.Setup
	params.Setup = func(env *testscript.Env) error {
		for name, value := range peers.StartSacred(t, nil).Settings {
			env.Setenv("AMQP_GW_"+name, value)
		}
		env.Setenv("NOBODY", peers.FreeAddress(t))
		return setup(env)
	}
	testscript.Run(t, params)
}

func TestSacredKeepsFilesByteForByte(t *testing.T) {
	server := peers.StartSacred(t, nil)
	server.CreateAccount(t, "zoë", "pässwörd")
	const password = "pässwörd\r\n"
	random := make([]byte, 1<<20)
	rand.Read(random)
	output := filepath.Join(t.TempDir(), "output")
	for _, content := range []string{"", "\xff\xfe\r\n\x00 ]]> ", string(random)} {
		server.Run(t, password, "put", "-u", "zoë", "--force", "a <key>", peers.WriteFile(t, "input", content))
		server.Run(t, password, "get", "-u", "zoë", "a <key>", "-o", output)
		if got, err := os.ReadFile(output); err != nil || string(got) != content {
			t.Errorf("put %d bytes, got %d others, %v", len(content), len(got), err)
		}
	}
	if info, err := os.Stat(output); err != nil || (runtime.GOOS != "windows" && info.Mode().Perm() != 0o600) {
		t.Errorf("the output is %v, %v", info, err)
	}
	tooLarge := peers.Run(t, server.Settings, password+string(random)+"x", "sacred", "put", "-u", "zoë", "big", "-")
	if tooLarge.ExitCode != 1 || !strings.Contains(tooLarge.Stderr, "larger than 1 MiB") {
		t.Errorf("got %+v", tooLarge)
	}

	var list []struct {
		LastModified string `json:"last_modified"`
	}
	if err := json.Unmarshal([]byte(server.Run(t, password, "list", "-u", "zoë", "--json")), &list); err != nil || len(list) != 1 {
		t.Fatalf("list: %v, %v", list, err)
	}
	server.Run(t, password+"piped\n\x00", "put", "-u", "zoë", "--last-modified", list[0].LastModified, "a <key>", "-")
	if got := server.Run(t, password, "get", "-u", "zoë", "a <key>"); got != "piped\n\x00" {
		t.Errorf("got %q", got)
	}
	if code := server.Stop(); code != 0 || strings.Contains(server.Output(), "pässwörd") {
		t.Errorf("exit code %d, log:\n%s", code, server.Output())
	}
}
