//go:build release && linux

// Package packaging tests what a release ships: archives, packages and the image. test/release runs it, as root.
package packaging

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

const (
	version = "v1.2.3-rc.1"
	host    = "linux/" + runtime.GOARCH
)

func TestMain(m *testing.M) { os.Exit(peers.Suite(m).Run()) }

// A release is a folder that packaging/release has filled.
type release struct{ folder, version string }

// built has the targets that TARGETS names, or else all.
var built = peers.Once(func(t testing.TB) release { return makeRelease(t, peers.Root(t), version) })

func makeRelease(t testing.TB, sources, version string, env ...string) release {
	t.Helper()
	r := release{filepath.Join(t.TempDir(), "dist"), version}
	cmd := exec.Command(filepath.Join(sources, "packaging", "release"), version, r.folder)
	cmd.Env = append(append(os.Environ(), "SOURCE_DATE_EPOCH=1790000000"), env...)
	peers.Build(t, cmd)
	return r
}

func (r release) file(target, extension string) string {
	return filepath.Join(r.folder, "amqp-gw_"+r.version[1:]+"_"+strings.Replace(target, "/", "_", 1)+extension)
}

// unpack returns the path of the binary in a target's archive.
func (r release) unpack(t testing.TB, target string) string {
	t.Helper()
	folder, top := t.TempDir(), filepath.Base(r.file(target, ""))
	if strings.HasPrefix(target, "windows/") {
		run(t, "unzip", "-q", r.file(target, ".zip"), "-d", folder)
		return filepath.Join(folder, top, "amqp-gw.exe")
	}
	run(t, "tar", "--extract", "--file", r.file(target, ".tar.gz"), "--directory", folder)
	return filepath.Join(folder, top, "amqp-gw")
}

func targets() []string {
	if named := strings.Fields(os.Getenv("TARGETS")); len(named) > 0 {
		return named
	}
	return []string{"linux/amd64", "linux/arm64", "darwin/amd64", "darwin/arm64", "windows/amd64"}
}

// copySources copies what a release is made of to another path, with the modes of a strict umask and new dates.
func copySources(t testing.TB) string {
	t.Helper()
	folder := t.TempDir()
	names := []string{"README.md", "deploy", "docs", "packaging", "schemas"}
	for line := range strings.Lines(read(t, peers.Root(t), ".dockerignore")) {
		if name, admitted := strings.CutPrefix(strings.TrimSpace(line), "!"); admitted {
			names = append(names, name)
		}
	}
	cmd := exec.Command("cp", append([]string{"-R", "--parents", "--target-directory", folder}, names...)...)
	cmd.Dir = peers.Root(t)
	output(t, cmd)
	run(t, "chmod", "-R", "go=", folder)
	return folder
}

func run(t testing.TB, program string, args ...string) string {
	t.Helper()
	return output(t, exec.Command(peers.Need(t, program), args...))
}

// output returns all that a command prints, which must succeed.
func output(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}

func fails(t testing.TB, cmd *exec.Cmd, words string) {
	t.Helper()
	if out, err := cmd.CombinedOutput(); err == nil || !bytes.Contains(out, []byte(words)) {
		t.Errorf("%s must fail with %q: %v\n%s", cmd, words, err, out)
	}
}

func contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in:\n%.4000s", part, text)
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t testing.TB, path ...string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(content)
}

func write(t testing.TB, path, content string, mode os.FileMode) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(content), mode))
}

func exists(path ...string) bool {
	_, err := os.Lstat(filepath.Join(path...))
	return err == nil
}

var library = regexp.MustCompile(`(?m)(/\S+) \(0x`)

// copyPrograms puts programs of this machine into root's /usr/bin, with the libraries that they need.
func copyPrograms(t testing.TB, root string, programs ...string) {
	t.Helper()
	copied := map[string]bool{}
	for _, program := range programs {
		path := peers.Need(t, program)
		write(t, filepath.Join(root, "usr/bin", program), read(t, path), 0o755)
		for _, match := range library.FindAllStringSubmatch(run(t, "ldd", path), -1) {
			if !copied[match[1]] {
				copied[match[1]] = true
				write(t, filepath.Join(root, match[1]), read(t, match[1]), 0o755)
			}
		}
	}
	must(t, os.Symlink("usr/bin", filepath.Join(root, "bin")))
	must(t, os.Mkdir(filepath.Join(root, "tmp"), 0o755))
}

// writeCertificate puts tls.crt and tls.key into a folder, for any account to read, and returns the file of their CA.
func writeCertificate(t testing.TB, folder string) (caFile string) {
	t.Helper()
	ca := devca.New("CA")
	cert, key := peers.CertFiles(t, ca.Server())
	write(t, filepath.Join(folder, "tls.crt"), read(t, cert), 0o644)
	write(t, filepath.Join(folder, "tls.key"), read(t, key), 0o644)
	return peers.CAFile(t, ca)
}

// passMessage sends a message through a gateway that stands before the shared RabbitMQ, and takes it from the broker itself.
func passMessage(t *testing.T, gateway *peers.Process, caFile string) {
	t.Helper()
	queue := peers.Queue()
	through := peers.GoAMQP.MustConnect(t, peers.Dial{
		URL: gateway.WaitLog(t, "listening")["url"], CAFile: caFile, User: "alice", Password: peers.Password("alice"),
	})
	defer through.Close()
	must(t, through.Send(queue, peers.Message{Body: t.Name()}))
	direct := peers.GoAMQP.MustConnect(t, peers.RabbitMQ3.Shared(t).Dial("alice"))
	defer direct.Close()
	if got, err := direct.Receive(queue); err != nil || got.Body != t.Name() {
		t.Errorf("the broker has %+v: %v", got, err)
	}
}

// serveFrom runs an unpacked binary, far from the checkout, with an unpacked settings file.
func serveFrom(t *testing.T, binary, settings string) {
	t.Helper()
	contains(t, run(t, binary, "version"), "amqp-gw "+version+" ")
	folder := t.TempDir()
	caFile := writeCertificate(t, folder)
	cmd := exec.Command(binary, "serve", "--config", settings)
	cmd.Dir, cmd.Env = folder, []string{
		"AMQP_GW_LISTEN=amqps://127.0.0.1:0", "AMQP_GW_ADMIN=off", "AMQP_GW_TLS_CERT=tls.crt", "AMQP_GW_TLS_KEY=tls.key",
		"AMQP_GW_UPSTREAM=" + peers.RabbitMQ3.Shared(t).URL,
	}
	passMessage(t, peers.StartCommand(t, cmd), caFile)
}
