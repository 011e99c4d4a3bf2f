//go:build unix

package textfile

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

// keepAccess lets the gateway still read a file that root has replaced: it keeps the owner,
// and the group's right to read if the file was closed to others.
func keepAccess(file *os.File, oldPath string) error {
	old, err := os.Stat(oldPath)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	owner, ok := old.Sys().(*syscall.Stat_t)
	if !ok {
		return nil
	}
	if old.Mode().Perm()&0o047 != 0o040 {
		return file.Chown(int(owner.Uid), -1)
	}
	return errors.Join(file.Chown(int(owner.Uid), int(owner.Gid)), file.Chmod(0o640))
}
