package textfile

import (
	"errors"
	"os"
	"path/filepath"
)

// Access says who may read a file after Replace.
type Access int

const (
	// Private gives the file to the caller alone.
	Private Access = iota
	// KeepOwner is like Private, but keeps the old file's owner and its group's right to read.
	// A new file that root makes goes to the account for which its folder was set up.
	KeepOwner
)

// Replace writes a file, or the one that a link points to. A reader sees all of the old content or all of the new.
func Replace(path string, content []byte, access Access) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+"-*") // Its mode is 0600.
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if _, err = file.Write(content); err == nil && access == KeepOwner {
		err = keepAccess(file, path)
	}
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
