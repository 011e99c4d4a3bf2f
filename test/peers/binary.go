package peers

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
)

// Settings are AMQP_GW_* variables, named without that prefix.
type Settings map[string]string

// With returns the settings with more laid over them, and changes neither.
func (s Settings) With(more Settings) Settings {
	all := Settings{}
	maps.Copy(all, s)
	maps.Copy(all, more)
	return all
}

// Binary returns the path of amqp-gw: TEST_BINARY if set, else built once.
func Binary(t testing.TB) string {
	t.Helper()
	if path := os.Getenv("TEST_BINARY"); path != "" {
		return path
	}
	return builtBinary(t)
}

var builtBinary = Once(func(t testing.TB) string {
	path := filepath.Join(t.TempDir(), "amqp-gw")
	if runtime.GOOS == "windows" {
		path += ".exe"
	}
	build := exec.Command("go", "build", "-buildvcs=false", "-o", path, "./cmd/amqp-gw")
	build.Dir = Root(t)
	Build(t, build)
	return path
})

// Build runs a compiler to its end. With a cold cache that may take longer than Patience.
func Build(t testing.TB, cmd *exec.Cmd) {
	t.Helper()
	p := Start(t, cmd)
	<-p.exited
	if !cmd.ProcessState.Success() {
		t.Fatalf("%s: %v\n%s", cmd, cmd.ProcessState, p.Output())
	}
}

// raceOptions spares each run of a -race binary its second of sleep at exit.
const raceOptions = "atexit_sleep_ms=0"

// Command returns amqp-gw with the settings and nothing else of the test's environment.
func Command(t testing.TB, settings Settings, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(Binary(t), args...)
	home := t.TempDir()
	cmd.Env = []string{"HOME=" + home, "TMPDIR=" + home, "GORACE=" + raceOptions, "HTTPS_PROXY=" + NoInternet(t)}
	for name, value := range settings {
		cmd.Env = append(cmd.Env, "AMQP_GW_"+name+"="+value)
	}
	return cmd
}

var crash = regexp.MustCompile(`(?m)^(WARNING: DATA RACE|panic: |fatal error: )|"msg":"[^"]*panic`)

// StartCommand is Start for a Command: a race report or a panic in its output fails the test.
func StartCommand(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := Start(t, cmd)
	t.Cleanup(func() {
		p.Stop()
		if sign := crash.FindString(p.Output()); sign != "" {
			t.Errorf("amqp-gw crashed: %s", sign)
		}
	})
	return p
}

// Result is what a finished command left.
type Result struct {
	Stdout, Stderr string
	ExitCode       int
}

// Run runs amqp-gw to its end.
func Run(t testing.TB, settings Settings, stdin string, args ...string) Result {
	t.Helper()
	var stdout syncBuffer
	cmd := Command(t, settings, args...)
	cmd.Stdin, cmd.Stdout = strings.NewReader(stdin), &stdout
	p := StartCommand(t, cmd)
	code := p.WaitExit(t)
	return Result{Stdout: stdout.String(), Stderr: p.Output(), ExitCode: code}
}
