//go:build !unix

package peers

import (
	"os/exec"
	"testing"
)

// RunAsNobody does nothing where there is no root.
func RunAsNobody(testing.TB, *exec.Cmd, ...string) {}
