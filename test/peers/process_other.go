//go:build !linux

package peers

import (
	"os"
	"os/exec"
)

func tieToParent(*exec.Cmd) {}

func kill(process *os.Process) {
	_ = process.Kill() // fails only if the process is gone
}
