//go:build release && linux

package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

const (
	settingsFile = "/etc/amqp-gw/amqp-gw.yaml"
	goodSettings = "{listen: 'amqp://127.0.0.1:1', allow_plaintext: true, upstream: 'amqp://127.0.0.1:2'}\n"
)

// next is a later release, whose settings file has changed.
var next = peers.Once(func(t testing.TB) release {
	built(t) // which fills the build cache
	sources := copySources(t)
	settings := filepath.Join(sources, "deploy/systemd/amqp-gw.yaml")
	write(t, settings, read(t, settings)+"# This line is new.\n", 0o644)
	return makeRelease(t, sources, "v1.2.3", "TARGETS="+host)
})

// systemctl stands in for a booted systemd. It notes what it is asked, and reloads as the unit does.
const systemctl = `#!/bin/sh
case $* in
*is-active*) exec test -e /run/active ;;
daemon-reload) exit ;;
esac
echo "$*" >>/run/asked
[ "$1" != reload ] || exec /usr/bin/amqp-gw check --config ` + settingsFile + "\n"

// A system is a private root with its own accounts, in which the real dpkg or rpm runs a package's scripts.
type system struct {
	t               *testing.T
	root, extension string
}

func eachSystem(t *testing.T, test func(*testing.T, system)) {
	t.Parallel()
	for _, extension := range []string{".deb", ".rpm"} {
		t.Run(extension[1:], func(t *testing.T) {
			t.Parallel()
			s := system{t, t.TempDir(), extension}
			must(t, os.Chmod(s.root, 0o755))
			copyPrograms(t, s.root, "sh", "test", "grep", "getent", "groupadd", "useradd", "stat", "dpkg", "dpkg-deb", "dpkg-split", "tar", "rm", "diff")
			for path, content := range map[string]string{
				"etc/passwd": "root:x:0:0::/root:/bin/sh\n", "etc/group": "root:x:0:\n", "etc/login.defs": "", "dev/null": "",
				"var/lib/dpkg/status": "", "run/systemd/system/.keep": "", "run/asked": "",
			} {
				write(t, s.path(path), content, 0o644)
			}
			write(t, s.path("usr/bin/systemctl"), systemctl, 0o755)
			test(t, s)
		})
	}
}

func (s system) path(name string) string { return filepath.Join(s.root, name) }

func (s system) run(program string, args ...string) string {
	s.t.Helper()
	return output(s.t, &exec.Cmd{
		Path: "/usr/bin/" + program, Args: append([]string{program}, args...), Dir: "/", Env: []string{"PATH=/usr/bin"},
		SysProcAttr: &syscall.SysProcAttr{Chroot: s.root},
	})
}

// dpkg and rpm do without dependencies, whose programs are there without their packages.
func (s system) dpkg(args ...string) string {
	s.t.Helper()
	return s.run("dpkg", append([]string{"--force-depends,bad-path,confold"}, args...)...)
}

func (s system) rpm(args ...string) string {
	s.t.Helper()
	return run(s.t, "rpm", append([]string{"--root", s.root, "--dbpath", "/var/lib/rpm", "--nodeps", "--noplugins"}, args...)...)
}

func (s system) install(r release) string {
	s.t.Helper()
	if s.extension == ".rpm" {
		return s.rpm("--upgrade", r.file(host, ".rpm"))
	}
	write(s.t, s.path("tmp/package.deb"), read(s.t, r.file(host, ".deb")), 0o644)
	return s.dpkg("--install", "/tmp/package.deb")
}

func (s system) purge() {
	s.t.Helper()
	if s.extension == ".rpm" {
		s.rpm("--erase", "amqp-gw")
	} else {
		s.dpkg("--purge", "amqp-gw")
	}
}

// wasAsked checks what systemctl was asked to do since the last call.
func (s system) wasAsked(want ...string) {
	s.t.Helper()
	got := strings.ReplaceAll(read(s.t, s.path("run/asked")), " amqp-gw.service\n", ";")
	if strings.TrimSuffix(got, ";") != strings.Join(want, ";") {
		s.t.Errorf("systemctl was asked for %q, want %q", got, want)
	}
	write(s.t, s.path("run/asked"), "", 0o644)
}

func TestInstallUpgradeAndRemove(t *testing.T) {
	eachSystem(t, func(t *testing.T, s system) {
		contains(t, s.install(built(t)), "systemctl enable --now amqp-gw")
		s.wasAsked()
		contains(t, s.run("getent", "passwd", "amqp-gw"), ":/var/lib/amqp-gw:/usr/sbin/nologin")
		contains(t, s.run("stat", "--format", "%a %U:%G %n", "/etc/amqp-gw", settingsFile),
			"750 root:amqp-gw /etc/amqp-gw\n", "640 root:amqp-gw "+settingsFile)

		data := []string{"etc/amqp-gw/tls.key", "var/lib/amqp-gw/acme/account"}
		for _, name := range data {
			write(t, s.path(name), "precious", 0o600)
		}
		write(t, s.path(settingsFile), goodSettings, 0)
		write(t, s.path("run/active"), "", 0o644)
		s.install(next(t))
		s.wasAsked("reload", "restart")
		contains(t, s.run("amqp-gw", "version"), "amqp-gw v1.2.3 ")
		if got := read(t, s.path(settingsFile)); got != goodSettings {
			t.Errorf("the upgrade left the settings as %q", got)
		}

		s.purge()
		s.wasAsked("stop", "--no-reload disable")
		for _, name := range data {
			contains(t, read(t, s.path(name)), "precious")
		}
		if s.extension == ".rpm" {
			contains(t, read(t, s.path(settingsFile+".rpmsave")), goodSettings)
		}
		s.run("getent", "passwd", "amqp-gw")
		if exists(s.path("usr/bin/amqp-gw")) || exists(s.path("usr/share/amqp-gw")) {
			t.Error("files of the package remain")
		}
	})
}

func TestUpgradeKeepsRunningWhatCouldNotStartAgain(t *testing.T) {
	eachSystem(t, func(t *testing.T, s system) {
		s.install(built(t))
		write(t, s.path(settingsFile), "upstraem: amqp://127.0.0.1:2\n", 0)
		write(t, s.path("run/active"), "", 0o644)
		contains(t, s.install(next(t)), "the old one keeps running")
		s.wasAsked("reload")
	})
}

func TestUpgradeStartsNoStoppedService(t *testing.T) {
	eachSystem(t, func(t *testing.T, s system) {
		s.install(built(t))
		write(t, s.path(settingsFile), goodSettings, 0)
		s.install(next(t))
		s.wasAsked()
	})
}

func TestPackageLeavesAnInstallationByHandAlone(t *testing.T) {
	eachSystem(t, func(t *testing.T, s system) {
		s.run("useradd", "--system", "--user-group", "amqp-gw")
		accounts := read(t, s.path("etc/passwd"))
		write(t, s.path("etc/systemd/system/amqp-gw.service"), read(t, peers.Root(t), "deploy/systemd/amqp-gw.service"), 0o644)
		write(t, s.path(settingsFile), goodSettings, 0o640)
		write(t, s.path("run/active"), "", 0o644)
		contains(t, s.install(built(t)), "still runs /usr/local/bin/amqp-gw")
		if read(t, s.path(settingsFile)) != goodSettings || read(t, s.path("etc/passwd")) != accounts {
			t.Error("the package changed the settings or the account")
		}
		s.purge()
		s.wasAsked()
	})
}

func TestPackageInstallsWithoutSystemd(t *testing.T) {
	eachSystem(t, func(t *testing.T, s system) {
		must(t, os.RemoveAll(s.path("run/systemd")))
		must(t, os.Remove(s.path("usr/bin/systemctl")))
		if out := s.install(built(t)); strings.Contains(out, "systemctl: not found") {
			t.Error(out)
		}
		s.purge()
	})
}
