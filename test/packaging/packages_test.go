//go:build release && linux

package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestDebPassesAMessage(t *testing.T) {
	t.Parallel()
	deb, root := built(t).file(host, ".deb"), t.TempDir()
	contains(t, run(t, "dpkg-deb", "--field", deb), "Version: 1.2.3~rc.1\n", "Architecture: "+runtime.GOARCH+"\n")
	run(t, "dpkg-deb", "--extract", deb, root)
	checkContents(t, root, "lib/systemd/system", "vendor-completions")
	serveFrom(t, filepath.Join(root, "usr/bin/amqp-gw"), filepath.Join(root, "etc/amqp-gw/amqp-gw.yaml"))
}

func TestRPMByItsOwnTools(t *testing.T) {
	t.Parallel()
	rpm, root, database := built(t).file(host, ".rpm"), t.TempDir(), t.TempDir()
	contains(t, run(t, "rpmkeys", "--dbpath", database, "--checksig", rpm), "digests OK")
	contains(t, run(t, "rpm", "--dbpath", database, "--query", "--package", rpm, "--queryformat",
		`%{NAME} %{VERSION} %{ARCH} %{LICENSE}\n[%{FILEMODES:perms} %{FILEUSERNAME}:%{FILEGROUPNAME} %{FILEFLAGS:fflags} %{FILENAMES}\n]`),
		"amqp-gw 1.2.3~rc.1 "+map[string]string{"amd64": "x86_64", "arm64": "aarch64"}[runtime.GOARCH]+" MIT\n",
		"-rwxr-xr-x root:root  /usr/bin/amqp-gw\n", "-rw-r----- root:amqp-gw cn /etc/amqp-gw/amqp-gw.yaml\n")
	run(t, "bash", "-o", "pipefail", "-c", `rpm2archive - <"$0" | tar --extract --gzip --no-same-owner --directory "$1"`, rpm, root)
	checkContents(t, root, "usr/lib/systemd/system", "site-functions")
}

// checkContents compares an unpacked package with the archive and the sources, and has systemd verify its unit.
func checkContents(t *testing.T, root, units, zshFolder string) {
	t.Helper()
	binary := filepath.Join(root, "usr/bin/amqp-gw")
	for path, want := range map[string]string{
		"usr/bin/amqp-gw": read(t, built(t).unpack(t, host)),
		"usr/share/bash-completion/completions/amqp-gw":    run(t, binary, "completion", "bash"),
		"usr/share/fish/vendor_completions.d/amqp-gw.fish": run(t, binary, "completion", "fish"),
		"usr/share/zsh/" + zshFolder + "/_amqp-gw":         run(t, binary, "completion", "zsh"),
		"usr/share/amqp-gw/schemas/settings.schema.json":   read(t, peers.Root(t), "schemas/settings.schema.json"),
		"usr/share/amqp-gw/schemas/policy.schema.json":     read(t, peers.Root(t), "schemas/policy.schema.json"),
		"usr/share/doc/amqp-gw/copyright":                  read(t, peers.Root(t), "LICENSE"),
		"usr/share/doc/amqp-gw/docs/install.md":            read(t, peers.Root(t), "docs/install.md"),
		"usr/share/doc/amqp-gw/THIRD-PARTY-NOTICES.txt":    read(t, built(t).folder, "THIRD-PARTY-NOTICES.txt"),
	} {
		if read(t, root, path) != want {
			t.Errorf("%s is not what it should be", path)
		}
	}

	// systemd looks for the unit's programs in the root, so the packaged paths are checked too.
	verify := func() *exec.Cmd {
		return exec.Command(peers.Need(t, "systemd-analyze"), "verify", "--recursive-errors=no", "--root", root, "amqp-gw.service")
	}
	contains(t, read(t, root, units, "amqp-gw.service"), "\nExecStart=/usr/bin/amqp-gw serve\n", "\nStateDirectory=amqp-gw\n")
	write(t, filepath.Join(root, "etc/systemd/system/amqp-gw.service.d/low-ports.conf"), read(t, root, "usr/share/amqp-gw/low-ports.conf"), 0o644)
	write(t, filepath.Join(root, units, "sysinit.target"), "[Unit]\n", 0o644)
	write(t, filepath.Join(root, "bin/kill"), "#!/bin/sh\n", 0o755)
	if findings := output(t, verify()); strings.TrimSpace(findings) != "" {
		t.Error(findings)
	}
	must(t, os.Rename(binary, binary+".away"))
	fails(t, verify(), "/usr/bin/amqp-gw")
	must(t, os.Rename(binary+".away", binary))
}
