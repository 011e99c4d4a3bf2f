package test

import (
	"debug/elf"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/memqueue"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

// No image is built here. The test runs the Dockerfile's build command on the files that
// .dockerignore lets through, and then its entry point.
func TestDockerfileBuildCommandAndEntryPoint(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the image's binary runs on Linux")
	}
	t.Parallel()
	read := func(name string) string {
		content, err := os.ReadFile(filepath.Join(peers.Root(t), name))
		if err != nil {
			t.Fatal(err)
		}
		return string(content)
	}
	find := func(pattern string) string {
		match := regexp.MustCompile("(?m)^" + pattern + "$").FindStringSubmatch(read("Dockerfile"))
		if match == nil {
			t.Fatalf("the Dockerfile has no line like %s", pattern)
		}
		return match[1]
	}
	if version := find(`FROM golang:(\S+) AS build`); !strings.Contains(read("go.mod"), "\ngo "+version) {
		t.Errorf("the Dockerfile builds with Go %s, and go.mod names another", version)
	}
	find(`USER ([1-9]\d*):\d+`)

	sources, out := t.TempDir(), t.TempDir()
	for line := range strings.Lines(read(".dockerignore")) {
		if name, admitted := strings.CutPrefix(strings.TrimSpace(line), "!"); admitted {
			copySource(t, filepath.Join(peers.Root(t), name), filepath.Join(sources, name))
		}
	}
	inOut := strings.NewReplacer("/out/", out+"/")
	build := exec.Command("sh", "-c", "exec env "+inOut.Replace(find(`RUN (.*go build.*)`)))
	build.Dir = sources
	peers.Build(t, build)

	var entryPoint, args []string
	if json.Unmarshal([]byte(find(`ENTRYPOINT (.*)`)), &entryPoint) != nil || json.Unmarshal([]byte(find(`CMD (.*)`)), &args) != nil {
		t.Fatal("ENTRYPOINT and CMD must be JSON arrays: the image has no shell")
	}
	binary := inOut.Replace(find(`COPY --from=build (\S+) ` + regexp.QuoteMeta(entryPoint[0])))
	file, err := elf.Open(binary)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if file.Section(".interp") != nil {
		t.Error("the binary needs a dynamic loader, which the image lacks")
	}

	ca := devca.New("CA")
	cert, key := peers.CertFiles(t, ca.Server())
	cmd := peers.Command(t, peers.Settings{
		"LISTEN": "amqps://127.0.0.1:0", "ADMIN": "off", "TLS_CERT": cert, "TLS_KEY": key,
		"UPSTREAM": "amqp://" + peers.Serve(t, new(memqueue.Broker).ServeConn),
	}, append(entryPoint[1:], args...)...)
	cmd.Path = binary
	process := peers.StartCommand(t, cmd)
	conn := peers.GoAMQP.MustConnect(t, peers.Dial{
		URL: process.WaitLog(t, "listening")["url"], CAFile: peers.CAFile(t, ca), User: "alice", Password: "secret",
	})
	conn.RoundTrip("q", "from the entry point")
	conn.Close()
	if code := process.Stop(); code != 0 {
		t.Errorf("exit code %d after SIGTERM", code)
	}
}

func copySource(t *testing.T, from, to string) {
	t.Helper()
	if _, err := os.Stat(from); os.IsNotExist(err) {
		return
	}
	if output, err := exec.Command("cp", "-R", from, to).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
}
