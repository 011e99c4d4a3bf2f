//go:build !unix

package listen

import (
	"errors"
	"syscall"
)

func allowPortReuse(_, _ string, _ syscall.RawConn) error {
	return errors.New("this system cannot share a port; turn REUSE_PORT off")
}
