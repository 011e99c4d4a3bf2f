//go:build unix

package acme

import (
	"io/fs"

	"golang.org/x/sys/unix"
)

func isWritable(folder string) bool { return unix.Access(folder, unix.W_OK|unix.X_OK) == nil }

func isOpenToAll(folder fs.FileInfo) bool { return folder.Mode()&0o002 != 0 }
