//go:build unix

package peers

import (
	"os"
	"os/exec"
	"syscall"
	"testing"
)

// RunAsNobody hands cmd and its files to an unprivileged user if the test runs as root,
// which PostgreSQL refuses to run as, and which no file mode stops.
func RunAsNobody(t testing.TB, cmd *exec.Cmd, files ...string) {
	const nobody = 65534
	if os.Geteuid() != 0 {
		return
	}
	for _, file := range files {
		if err := os.Chown(file, nobody, nobody); err != nil {
			t.Fatal(err)
		}
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
}
