//go:build unix

package textfile

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Root can read every file, so it does not notice one that the service's account cannot. That account is unknown
// here. But a folder or file that is closed to others, and has been given to a user or a group, shows who is meant.

func idsOf(info fs.FileInfo) (uid, gid int) {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return int(stat.Uid), int(stat.Gid)
	}
	return 0, 0
}

// shareWithFolder gives a file that root has made to the owner of its folder, or else lets a private folder's group read it.
func shareWithFolder(file *os.File) error {
	folder, err := os.Stat(filepath.Dir(file.Name()))
	if err != nil || os.Geteuid() != 0 {
		return err
	}
	switch uid, gid := idsOf(folder); {
	case uid != 0 && folder.Mode().Perm()&0o022 == 0: // That owner, and nobody else, could replace the file anyway.
		return file.Chown(uid, -1)
	case gid != 0 && folder.Mode().Perm()&0o057 == 0o050:
		if err := file.Chown(-1, gid); err != nil {
			return err
		}
		return file.Chmod(0o640)
	}
	return nil
}

// OnlyForRoot returns, if root asks, those files that root owns and the group of the settings file cannot read.
func OnlyForRoot(settings string, files []string) (closed []string) {
	info, err := os.Stat(settings)
	if err != nil || os.Geteuid() != 0 {
		return nil
	}
	_, service := idsOf(info)
	for _, path := range files {
		if info, err := os.Stat(path); err == nil && service != 0 {
			if uid, gid := idsOf(info); uid == 0 && info.Mode()&0o004 == 0 && (gid != service || info.Mode()&0o040 == 0) {
				closed = append(closed, path)
			}
		}
	}
	return closed
}
