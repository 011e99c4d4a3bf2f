package peers

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

const (
	stopGrace      = 20 * time.Second
	maxShownOutput = 16 << 10
)

var forking sync.Mutex

// Process is a running program.
type Process struct {
	cmd    *exec.Cmd
	name   string
	exited chan struct{}
	output syncBuffer
}

// Start starts cmd, capturing whichever of its standard output and error are unset. The
// process is stopped when the test ends, and its output is shown if the test failed. On
// Linux it is also stopped if the test binary dies.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{cmd: cmd, name: filepath.Base(cmd.Path), exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.output
	}
	cmd.WaitDelay = 5 * time.Second // its children may hold the pipes open
	tieToParent(cmd)
	started := make(chan error)
	go func() {
		// Linux sends the parent-death signal when the starting thread ends.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.exited)
		forking.Lock()
		err := cmd.Start()
		forking.Unlock()
		started <- err
		if err == nil {
			_ = cmd.Wait() // ProcessState has the result
		}
	}()
	if err := <-started; err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		p.Stop()
		if output := p.Output(); t.Failed() && output != "" {
			t.Logf("output of %s:\n%s", p.name, output[max(0, len(output)-maxShownOutput):])
		}
	})
	return p
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Output returns what was captured so far.
func (p *Process) Output() string { return p.output.String() }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Signal sends a signal.
func (p *Process) Signal(t testing.TB, signal os.Signal) {
	t.Helper()
	if err := p.cmd.Process.Signal(signal); err != nil {
		t.Fatalf("signalling %s: %v", p.name, err)
	}
}

// Stop sends SIGTERM, kills the process if it lingers, and returns its exit code.
func (p *Process) Stop() int {
	if p.cmd.Process.Signal(syscall.SIGTERM) == nil {
		select {
		case <-p.exited:
		case <-time.After(stopGrace):
		}
	}
	p.Kill()
	return p.cmd.ProcessState.ExitCode()
}

// Kill ends the process at once, on Linux with its children.
func (p *Process) Kill() {
	if !p.Exited() {
		kill(p.cmd.Process)
	}
	<-p.exited
}

// WaitExit waits for the process to end and returns its exit code, -1 after a signal.
func (p *Process) WaitExit(t testing.TB) int {
	t.Helper()
	Wait(t, p.name+" to exit", p.Exited)
	return p.cmd.ProcessState.ExitCode()
}

// WaitUntil is Wait that fails as soon as the process has ended.
func (p *Process) WaitUntil(t testing.TB, what string, done func() bool) {
	t.Helper()
	Wait(t, what, func() bool {
		t.Helper()
		exited := p.Exited()
		if done() {
			return true
		}
		if exited {
			t.Fatalf("%s ended (%v) while the test waited for %s", p.name, p.cmd.ProcessState, what)
		}
		return false
	})
}

// WaitLine returns the first whole line of output that holds all the parts.
func (p *Process) WaitLine(t testing.TB, parts ...string) string {
	t.Helper()
	var found string
	p.WaitUntil(t, "a line with "+strings.Join(parts, " and "), func() bool {
		for line := range strings.Lines(p.Output()) {
			lacks := func(part string) bool { return !strings.Contains(line, part) }
			if strings.HasSuffix(line, "\n") && !slices.ContainsFunc(parts, lacks) {
				found = strings.TrimRight(line, "\r\n")
				return true
			}
		}
		return false
	})
	return found
}

// WaitListening waits until the process accepts TCP connections at address.
func (p *Process) WaitListening(t testing.TB, address string) {
	t.Helper()
	p.WaitUntil(t, "a listener at "+address, func() bool {
		conn, err := net.DialTimeout("tcp", address, time.Second)
		return err == nil && conn.Close() == nil
	})
}

type syncBuffer struct {
	mu     sync.Mutex
	buffer strings.Builder
}

func (b *syncBuffer) Write(data []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(data)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}
