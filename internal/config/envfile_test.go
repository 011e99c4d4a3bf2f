package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestEnvFiles(t *testing.T) {
	read := func(text string) (string, error) {
		path, variables := filepath.Join(t.TempDir(), "env"), map[string]string{}
		if err := os.WriteFile(path, []byte("\ufeff# settings\r\n\r\n"+text+"\r\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		err := ReadEnvFile(path, variables)
		return variables["A"], err
	}
	for line, want := range map[string]string{
		"A=b": "b", "export A = b c ": "b c", "A=": "", "A=a=b#c$d'": "a=b#c$d'", `A="b #c" # note`: "b #c", `A='${user}\"'`: `${user}\"`, "A=1\nA=2": "2",
	} {
		if got, err := read(line); got != want || err != nil {
			t.Errorf("%s gives %q, %v", line, got, err)
		}
	}
	for _, line := range []string{"secret", "A: secret", "A=secret #c", `A="secret`, `A='secret'c`, "A=${secret}", `A="$(secret)"`, `A=secret\n`} {
		if _, err := read(line); err == nil || !strings.Contains(err.Error(), "env:3: ") || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s gives %v", line, err)
		}
	}
}
