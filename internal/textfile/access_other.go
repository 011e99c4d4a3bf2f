//go:build !unix

package textfile

import "os"

// keepAccess has nothing to do where a new file takes its access rights from its folder.
func keepAccess(*os.File, string) error { return nil }

// OnlyForRoot finds nothing on a system with no root.
func OnlyForRoot(string, []string) []string { return nil }
