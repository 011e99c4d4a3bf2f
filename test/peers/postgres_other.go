//go:build !unix

package peers

import (
	"os/exec"
	"testing"
)

func runAsNobody(testing.TB, *exec.Cmd, ...string) {}
