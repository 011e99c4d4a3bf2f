package textfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestDecodeReadsWhatEditorsSave(t *testing.T) {
	for name, content := range map[string]string{
		"plain":    "é\nb",
		"BOM":      "\ufeffé\nb",
		"CRLF":     "é\r\nb",
		"CR":       "é\rb",
		"UTF-16LE": "\xff\xfe\xe9\x00\r\x00\n\x00b\x00",
		"UTF-16BE": "\xfe\xff\x00\xe9\x00\n\x00b",
	} {
		if got, err := Decode([]byte(content)); err != nil || got != "é\nb" {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestDecodeNamesTheCause(t *testing.T) {
	for content, want := range map[string]string{
		"a\n\xe9":        "line 2: not UTF-8",
		"a\x00b\x00":     "line 1: holds a NUL",
		"\xff\xfea\x00b": "damaged UTF-16",
	} {
		if _, err := Decode([]byte(content)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", content, err, want)
		}
	}
}

func TestReadKeepsToItsLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if _, err := Read(path, 4); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("missing file: %v", err)
	}
	if err := os.WriteFile(path, []byte(" a\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Read(path, 4); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	if _, err := Read(path, 3); err == nil || !strings.Contains(err.Error(), path+": larger than") {
		t.Errorf("over the limit: %v", err)
	}
	if got, err := ReadSecret(path); err != nil || got != " a" {
		t.Errorf("secret: %q, %v", got, err)
	}
}
