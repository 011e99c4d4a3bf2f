//go:build unix

// Package compat holds today's code to what each release offered: its Go API, commands, settings,
// HTTP routes, metrics and log fields, and the files that it wrote.
//
// An observer runs a binary and returns facts about it, each a line of text. Recording a release
// runs every observer against the released binary, and keeps the facts and that binary's files in
// testdata/releases. The tests run the same observers against today's binary, and fail for each
// fact that is gone. New facts are welcome. To record a release:
//
//	go test ./test/compat -record COMMIT
//
// Earlier releases stay, because both promises hold for all of them.
package compat

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { os.Exit(peers.Suite(m).Run()) }

const releasesDir = "testdata/releases"

// release is the folder of one recorded release.
type release string

func (r release) path(parts ...string) string {
	return filepath.Join(string(r), filepath.Join(parts...))
}

// lines reads one of the release's lists, which is never empty.
func (r release) lines(t *testing.T, folder, name string) []string {
	t.Helper()
	text := strings.TrimSpace(readFile(t, r.path(folder, name+".txt")))
	if text == "" {
		t.Fatalf("%s has no %s in %s", r, name, folder)
	}
	return strings.Split(text, "\n")
}

func eachRelease(t *testing.T, test func(*testing.T, release)) {
	entries, err := os.ReadDir(releasesDir)
	if len(entries) == 0 {
		t.Fatalf("no release is recorded: %v", err)
	}
	for _, entry := range entries {
		t.Run(entry.Name(), func(t *testing.T) {
			t.Parallel()
			test(t, release(filepath.Join(releasesDir, entry.Name())))
		})
	}
}

// facts is a set of statements about a binary. None may depend on the time, a port or a path.
type facts map[string]bool

func (f facts) add(words ...string) { f[strings.Join(words, " ")] = true }

func (f facts) sorted() []string { return slices.Sorted(maps.Keys(f)) }

// lost returns the released facts that no longer hold.
func (f facts) lost(released []string) []string {
	return slices.DeleteFunc(slices.Clone(released), func(fact string) bool { return f[fact] })
}

// addJSON adds each value under its path, and the length of each list. So an object may gain a key,
// but a list may not gain an item: another group or mechanism would widen somebody's rights.
func (f facts) addJSON(path string, value json.RawMessage, ignoredKeys ...string) {
	var object map[string]json.RawMessage
	var list []json.RawMessage
	switch {
	case json.Unmarshal(value, &object) == nil:
		for key, member := range object {
			if !slices.Contains(ignoredKeys, key) {
				f.addJSON(path+"."+key, member, ignoredKeys...)
			}
		}
	case json.Unmarshal(value, &list) == nil:
		f.add(path, "has length", fmt.Sprint(len(list)))
		for i, item := range list {
			f.addJSON(fmt.Sprintf("%s[%d]", path, i), item, ignoredKeys...)
		}
	default:
		f.add(path, "=", string(bytes.TrimSpace(value)))
	}
}

// observers are named after the files that hold their facts.
var observers = map[string]func(*testing.T, release) facts{
	"commands":      observeCommands,
	"settings":      observeSettings,
	"gateway":       observeGateway,
	"redis":         observeRedis,
	"sacred-server": observeSacredServer,
	"rare-logs":     observeRareLogs,
	"users-file":    observeUsersFile,
	"settings-file": observeSettingsFile,
	"policy":        observePolicy,
	"plain-store":   plainStore.observe,
	"sealed-store":  sealedStore.observe,
	"plain-backup":  plainStore.observeBackup,
	"sealed-backup": sealedStore.observeBackup,
}

func TestWhatWasReleasedStillHolds(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		recorded, err := os.ReadDir(r.path("facts"))
		must(t, err)
		for _, file := range recorded {
			name := strings.TrimSuffix(file.Name(), ".txt")
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				observe, ok := observers[name]
				if !ok {
					t.Fatal("no observer has this name")
				}
				released, today := r.lines(t, "facts", name), observe(t, r)
				if lost := today.lost(released); len(lost) > 0 {
					added := slices.DeleteFunc(today.sorted(), func(fact string) bool { return slices.Contains(released, fact) })
					t.Errorf("true of the release, but not today:\n\t%s\nnew today:\n\t%s", strings.Join(lost, "\n\t"), strings.Join(added, "\n\t"))
				}
			})
		}
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return string(content)
}

func writeFile(t *testing.T, path, content string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	must(t, os.WriteFile(path, []byte(content), 0o600))
}

// succeed runs amqp-gw, wants exit code 0, and returns the standard output.
func succeed(t *testing.T, settings peers.Settings, stdin string, args ...string) string {
	t.Helper()
	result := peers.Run(t, settings, stdin, args...)
	if result.ExitCode != 0 {
		t.Fatalf("amqp-gw %q: exit code %d: %s%s", args, result.ExitCode, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

// fail runs amqp-gw, and wants exit code 1 with the words in its output.
func fail(t *testing.T, words string, settings peers.Settings, stdin string, args ...string) {
	t.Helper()
	result := peers.Run(t, settings, stdin, args...)
	if output := result.Stdout + result.Stderr; result.ExitCode != 1 || !strings.Contains(output, words) {
		t.Fatalf("amqp-gw %q: exit code %d, want 1 and %q: %s", args, result.ExitCode, words, output)
	}
}
