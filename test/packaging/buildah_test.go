//go:build release && linux

package packaging

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// A storage is a private folder for buildah's images and containers. It needs no daemon and no registry.
type storage string

func (s storage) command(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(peers.Need(t, "buildah"), append([]string{
		"--root", string(s) + "/root", "--runroot", string(s) + "/run", "--storage-driver", "vfs",
	}, args...)...)
	cmd.Env = append(os.Environ(), "BUILDAH_ISOLATION=chroot", "TMPDIR="+string(s))
	return cmd
}

func (s storage) run(t testing.TB, args ...string) string {
	t.Helper()
	var problems strings.Builder
	cmd := s.command(t, args...)
	cmd.Stderr = &problems
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, &problems)
	}
	return strings.TrimSpace(string(out))
}

// builder holds a stand-in for the Dockerfile's golang image: a few programs of this machine, to which each build adds its Go.
var builder = peers.Once(func(t testing.TB) storage {
	s := storage(peers.PublicDir(t))
	base := s.run(t, "from", "scratch")
	root := s.run(t, "mount", base)
	copyPrograms(t, root, "bash", "cat", "cp", "cut", "find", "grep", "mkdir", "sha256sum", "sort")
	const roots = "/etc/ssl/certs/ca-certificates.crt"
	write(t, root+roots, read(t, roots), 0o644)
	s.run(t, "config", "--env", "PATH=/usr/local/go/bin:/usr/bin", "--env", "HOME=/tmp",
		"--env", "GOMODCACHE=/modules", "--env", "GOCACHE=/cache", "--env", "GOPROXY=off", base)
	name := regexp.MustCompile(`(?m)^FROM (\S+) AS build$`).FindStringSubmatch(read(t, peers.Root(t), "Dockerfile"))
	if name == nil {
		t.Fatal("the Dockerfile has no stage called build")
	}
	s.run(t, "commit", "--quiet", "--rm", base, "docker.io/library/"+name[1])
	run(t, "go", "-C", peers.Root(t), "mod", "download")
	return s
})

// An image is what the Dockerfile made, with the parts of its configuration that an engine acts on.
type image struct {
	storage
	name            string
	User            string
	Env             []string
	Entrypoint, Cmd []string
	Healthcheck     struct{ Test []string }
}

// buildImage builds the Dockerfile as it stands, with this machine's modules and build cache.
func buildImage(t testing.TB, name string, args ...string) image {
	t.Helper()
	built(t) // It compiles the same packages, and once is enough.
	s := builder(t)
	env := strings.Split(run(t, "go", "env", "GOROOT", "GOMODCACHE", "GOCACHE"), "\n")
	peers.Build(t, s.command(t, slices.Concat([]string{
		"build", "--pull-never", "--format", "docker", "--tag", name,
		"--volume", env[0] + ":/usr/local/go:ro", "--volume", env[1] + ":/modules:ro", "--volume", env[2] + ":/cache",
	}, args, []string{peers.Root(t)})...))
	var inspected struct{ Docker struct{ Config image } }
	must(t, json.Unmarshal([]byte(s.run(t, "inspect", "--type", "image", name)), &inspected))
	i := inspected.Docker.Config
	i.storage, i.name = s, name
	return i
}

// A container has a root of its own, and this machine's network.
type container struct {
	image
	t        *testing.T
	id, root string
	options  []string // of `buildah run`
}

func (i image) create(t *testing.T, options ...string) container {
	t.Helper()
	id := i.run(t, "from", "--pull-never", "--name", peers.Queue(), i.name)
	t.Cleanup(func() { i.run(t, "rm", id) })
	return container{i, t, id, i.run(t, "mount", id), options}
}

// entry runs the entry point as `docker run` does: with these arguments, or else the image's.
func (c container) entry(args ...string) *exec.Cmd {
	if len(args) == 0 {
		args = c.Cmd
	}
	return c.command(c.t, slices.Concat([]string{"run"}, c.options, []string{c.id, "--"}, c.Entrypoint, args)...)
}

// A server is a container's main process.
type server struct {
	*peers.Process
	container container
	pid       int // of amqp-gw, beneath buildah's processes
}

// start returns once the server has printed these words.
func (c container) start(ready string, args ...string) server {
	c.t.Helper()
	p := peers.Start(c.t, c.entry(args...))
	p.WaitLine(c.t, ready)
	pid := p.PID()
	for {
		lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
		var children []string
		for _, list := range lists {
			text, _ := os.ReadFile(list) // A thread may have ended.
			children = append(children, strings.Fields(string(text))...)
		}
		if len(children) == 0 {
			break
		}
		pid, _ = strconv.Atoi(children[0])
	}
	process, err := os.FindProcess(pid)
	must(c.t, err)
	c.t.Cleanup(func() { _ = process.Kill() }) // It may have ended.
	return server{p, c, pid}
}

// healthcheck runs the image's check as an engine does: in the container, with none of the server's arguments.
func (s server) healthcheck() *exec.Cmd {
	c := s.container
	if len(c.Healthcheck.Test) < 2 || c.Healthcheck.Test[0] != "CMD" {
		c.t.Fatalf("the health check %q is missing, or needs a shell", c.Healthcheck.Test)
	}
	uid, gid, _ := strings.Cut(c.User, ":")
	cmd := exec.Command(peers.Need(c.t, "nsenter"), append([]string{
		"--target", strconv.Itoa(s.pid), "--mount", "--root", "--wd", "--setuid", uid, "--setgid", gid,
	}, c.Healthcheck.Test[1:]...)...)
	cmd.Env = c.Env
	return cmd
}

func (s server) waitHealthy() {
	s.container.t.Helper()
	s.WaitUntil(s.container.t, "a passing health check", func() bool { return s.healthcheck().Run() == nil })
}
