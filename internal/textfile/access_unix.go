//go:build unix

package textfile

import (
	"errors"
	"io/fs"
	"os"
)

// keepAccess lets the gateway still read a file that root has replaced: it keeps the owner,
// and the group's right to read if the file was closed to others.
func keepAccess(file *os.File, oldPath string) error {
	old, err := os.Stat(oldPath)
	if errors.Is(err, fs.ErrNotExist) {
		return shareWithFolder(file)
	}
	if err != nil {
		return err
	}
	uid, gid := idsOf(old)
	if old.Mode().Perm()&0o047 != 0o040 {
		return file.Chown(uid, -1)
	}
	return errors.Join(file.Chown(uid, gid), file.Chmod(0o640))
}
