//go:build !unix

package guard

func fileLimit() int { return mostFiles }
