//go:build unix

package guard

import "syscall"

// fileLimit returns the soft limit, which Go has raised to the hard one at start.
func fileLimit() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return 1024
	}
	return int(min(limit.Cur, mostFiles))
}
