//go:build unix

package compat

import (
	"archive/zip"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

var record = flag.String("record", "", "build this released `commit`, and record it in "+releasesDir)

// sourceDir is the source of the binary under test. It is the released tree during a recording.
var sourceDir = filepath.Join("..", "..")

// TestRecord is not parallel, so the other tests start after it and try the new recording too.
func TestRecord(t *testing.T) {
	if *record == "" {
		t.Skip("this records a release, and needs -record COMMIT")
	}
	commit := strings.TrimSpace(output(t, sourceDir, "git", "rev-parse", "--verify", "--short=7", *record+"^{commit}"))
	destination := filepath.Join(releasesDir, commit)
	if _, err := os.Stat(destination); err == nil {
		t.Fatalf("%s exists; remove it to record that release again", destination)
	}
	useRelease(t, commit)
	t.Setenv("REQUIRE_PEERS", "1") // A skipped observer would leave a hole in the recording.

	r := release(t.TempDir())
	recordAPI(t, r)
	r.writeLines(t, "names", "settings", documentedSettings(t))
	r.writeLines(t, "names", "routes", scanSource(t, sourceDir).routes.sorted())
	recordFiles(t, r)
	all := facts{}
	for name, observe := range observers {
		t.Run(name, func(t *testing.T) {
			observed := observe(t, r).sorted()
			r.writeLines(t, "facts", name, observed)
			for _, fact := range observed {
				all.add(fact)
			}
		})
	}
	for _, msg := range unobservedLogs(scanSource(t, sourceDir), all) {
		t.Errorf("no observer saw the log line %q; provoke it in one, or add it to rareLogs", msg)
	}
	if !t.Failed() {
		must(t, os.CopyFS(destination, os.DirFS(string(r))))
	}
}

// useRelease puts the commit's source and binary in place of today's until the test ends.
func useRelease(t *testing.T, commit string) {
	// Go's build cache goes by a package's folder, so a fixed one makes a second try quick.
	cache, err := os.UserCacheDir()
	must(t, err)
	dir := filepath.Join(cache, "amqp-gw", "release-"+commit)
	must(t, os.RemoveAll(dir))
	must(t, os.MkdirAll(dir, 0o700))
	t.Cleanup(func() { os.RemoveAll(dir) })
	archive, tree, binary := filepath.Join(dir, "source.zip"), filepath.Join(dir, "source"), filepath.Join(dir, "amqp-gw")
	output(t, sourceDir, "git", "archive", "--output", archive, commit)
	source, err := zip.OpenReader(archive)
	must(t, err)
	defer source.Close()
	must(t, os.CopyFS(tree, source))
	output(t, tree, "go", "build", "-buildvcs=false", "-pgo=off", "-o", binary, "./cmd/amqp-gw")

	today := sourceDir
	t.Cleanup(func() { sourceDir = today })
	sourceDir = tree
	t.Setenv("TEST_BINARY", binary)
}

func (r release) writeLines(t *testing.T, folder, name string, lines []string) {
	t.Helper()
	writeFile(t, r.path(folder, name+".txt"), strings.Join(lines, "\n")+"\n")
}

// output runs a tool that must succeed, and returns its standard output.
func output(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	var stdout strings.Builder
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stdout = dir, &stdout
	peers.Build(t, cmd)
	return stdout.String()
}
