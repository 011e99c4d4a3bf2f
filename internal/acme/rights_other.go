//go:build !unix

package acme

import "io/fs"

// Modes say nothing about rights here, so a lack of them shows at the first order.

func isWritable(string) bool { return true }

func isOpenToAll(fs.FileInfo) bool { return false }
