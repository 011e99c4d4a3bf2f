//go:build release && linux

package packaging

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestArchivePassesAMessage(t *testing.T) {
	t.Parallel()
	binary := built(t).unpack(t, host)
	serveFrom(t, binary, filepath.Join(filepath.Dir(binary), "deploy/systemd/amqp-gw.yaml"))
}

func TestChecksumsCoverEveryFile(t *testing.T) {
	t.Parallel()
	r := built(t)
	files := []string{filepath.Join(r.folder, "THIRD-PARTY-NOTICES.txt")}
	extensions := map[string][]string{"linux": {".tar.gz", ".deb", ".rpm"}, "darwin": {".tar.gz"}, "windows": {".zip"}}
	for _, target := range targets() {
		for _, extension := range append(extensions[filepath.Dir(target)], ".cdx.json") {
			files = append(files, r.file(target, extension))
		}
	}
	slices.Sort(files)
	var want strings.Builder
	for _, file := range files {
		fmt.Fprintf(&want, "%x  %s\n", sha256.Sum256([]byte(read(t, file))), filepath.Base(file))
	}
	if got := read(t, r.folder, "SHA256SUMS"); got != want.String() {
		t.Errorf("got:\n%swant:\n%s", got, &want)
	}
	if all, err := os.ReadDir(r.folder); len(all) != len(files)+1 {
		t.Errorf("the release has other files too: %v, %v", all, err)
	}
}

// linkedModules returns the versions that `go version -m` finds in a binary, by path.
func linkedModules(t *testing.T, binary string) map[string]string {
	t.Helper()
	modules := map[string]string{}
	for line := range strings.Lines(run(t, "go", "version", "-m", binary)) {
		if fields := strings.Fields(line); fields[0] == "dep" {
			modules[fields[1]] = fields[2]
		}
	}
	if modules["modernc.org/sqlite"] == "" {
		t.Fatal("the binary lacks SQLite:", modules)
	}
	return modules
}

var licenceName = regexp.MustCompile(`^(LICEN[CS]E|Licen[cs]e|COPYING|NOTICE)`)

// checkNotices wants the whole text of Go's licence and of each linked module's.
func checkNotices(t *testing.T, notices, binary string) {
	t.Helper()
	env := strings.Fields(run(t, "go", "env", "GOVERSION", "GOROOT"))
	folders := map[string]string{"Go " + env[0]: env[1]}
	modules := linkedModules(t, binary)
	list := run(t, "go", append([]string{"list", "-m", "-f", "{{.Path}} {{.Dir}}"}, slices.Collect(maps.Keys(modules))...)...)
	for line := range strings.Lines(list) {
		path, folder, _ := strings.Cut(strings.TrimSpace(line), " ")
		folders[path+" "+modules[path]] = folder
	}
	for title, folder := range folders {
		_, section, _ := strings.Cut(notices, "\n======== "+title+"\n")
		section, _, _ = strings.Cut(section, "\n======== ")
		licences, _ := filepath.Glob(filepath.Join(folder, "*"))
		licences = slices.DeleteFunc(licences, func(path string) bool { return !licenceName.MatchString(filepath.Base(path)) })
		if len(licences) == 0 {
			t.Errorf("%s has no licence to compare", title)
		}
		for _, licence := range licences {
			if !strings.Contains(section, read(t, licence)) {
				t.Errorf("the notices lack %s", licence)
			}
		}
	}
}

func TestSBOMAndNoticesDescribeEachBinary(t *testing.T) {
	t.Parallel()
	r := built(t)
	for _, target := range targets() {
		binary := r.unpack(t, target)
		folder := filepath.Dir(binary)
		contains(t, run(t, "go", "version", "-m", binary),
			"GOOS="+filepath.Dir(target)+"\n", "GOARCH="+filepath.Base(target)+"\n", "CGO_ENABLED=0\n")
		if !strings.Contains(read(t, binary), version) {
			t.Errorf("%s is not stamped", target)
		}
		contains(t, read(t, folder, "LICENSE"), "MIT License")
		checkNotices(t, read(t, folder, "THIRD-PARTY-NOTICES.txt"), binary)

		type component struct{ Name, Version string }
		var sbom struct {
			Metadata struct {
				Component  component
				Properties []struct{ Value string }
			}
			Components []component
		}
		must(t, json.Unmarshal([]byte(read(t, r.file(target, ".cdx.json"))), &sbom))
		got, want := map[string]string{}, linkedModules(t, binary)
		want["std"] = strings.TrimSpace(run(t, "go", "env", "GOVERSION"))
		for _, c := range sbom.Components {
			got[c.Name] = c.Version
		}
		if !maps.Equal(got, want) || sbom.Metadata.Component != (component{"github.com/amqp-gw/amqp-gw", version}) {
			t.Errorf("%s: the SBOM of %v has\n%v, and the binary\n%v", target, sbom.Metadata.Component, got, want)
		}
		contains(t, fmt.Sprint(sbom.Metadata.Properties), fmt.Sprintf("%x", sha256.Sum256([]byte(read(t, binary)))))
	}
}

func TestNoticesFailWithoutALicence(t *testing.T) {
	t.Parallel()
	folder := t.TempDir()
	for name, content := range map[string]string{
		"go.mod":              "module app\ngo 1.26\nrequire example.com/lib v1.0.0\nreplace example.com/lib => ./lib\n",
		"main.go":             "package main\nimport \"example.com/lib\"\nfunc main() { lib.Do() }\n",
		"lib/go.mod":          "module example.com/lib\n",
		"lib/license.go":      "package lib\nfunc Do() { println() }\n",
		"lib/LICENSE":         "",
		"lib/NOTICE":          "A notice is no licence.\n",
		"lib/adopted/LICENSE": "The terms of a part.\n",
	} {
		write(t, filepath.Join(folder, name), content, 0o644)
	}
	run(t, "go", "-C", folder, "build", "-buildvcs=false")
	notices := func() *exec.Cmd {
		cmd := exec.Command(filepath.Join(peers.Root(t), "packaging/notices"), "app")
		cmd.Dir = folder
		return cmd
	}
	fails(t, notices(), "example.com/lib v1.0.0 has no licence")
	write(t, filepath.Join(folder, "lib/COPYING"), "The terms of the whole.\n", 0o644)
	contains(t, output(t, notices()), "The terms of the whole.", "The terms of a part.", "A notice is no licence.")
}

func TestReleaseIsReproducible(t *testing.T) {
	t.Parallel()
	first := built(t)
	second := makeRelease(t, copySources(t), version, "TZ=Asia/Tokyo", "GOAMD64=v3")
	if a, b := read(t, first.folder, "SHA256SUMS"), read(t, second.folder, "SHA256SUMS"); a != b {
		t.Errorf("two builds differ:\n%s\n%s", a, b)
	}
}

func TestReleaseRefusesBadArguments(t *testing.T) {
	t.Parallel()
	script, taken := filepath.Join(peers.Root(t), "packaging/release"), t.TempDir()
	fails(t, exec.Command(script), "Usage")
	fails(t, exec.Command(script, "1.2", taken), "like v1.2.3")
	fails(t, exec.Command(script, "v1.2.3", taken), "exists already")
	fails(t, exec.Command("env", "TARGETS=linux", script, "v1.2.3", taken), "linux is no target")
}
