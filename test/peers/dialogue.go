package peers

import (
	"io"
	"os/exec"
	"strings"
	"sync"
	"testing"
)

// dialogue is a program that answers each line of its input with one line.
type dialogue struct {
	process *Process
	output  syncBuffer

	mu       sync.Mutex // held from a question to its answer
	input    io.Writer
	consumed int // bytes of output
}

func startDialogue(t testing.TB, cmd *exec.Cmd) *dialogue {
	t.Helper()
	input, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	d := &dialogue{input: input}
	cmd.Stdout = &d.output
	d.process = Start(t, cmd)
	return d
}

// ask sends a line and returns the answer, both without their line ends.
func (d *dialogue) ask(t testing.TB, what, question string) (answer string) {
	t.Helper()
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, err := io.WriteString(d.input, question+"\n"); err != nil {
		t.Fatal(err)
	}
	d.process.WaitUntil(t, what, func() (whole bool) {
		answer, _, whole = strings.Cut(d.output.String()[d.consumed:], "\n")
		return whole
	})
	d.consumed += len(answer) + 1
	return answer
}
