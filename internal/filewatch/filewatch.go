// Package filewatch notices when files change.
//
// It polls, because that sees through renames, symlink swaps and network file
// systems alike, where kernel notifications do not.
package filewatch

import (
	"context"
	"maps"
	"os"
	"time"
)

const interval = 500 * time.Millisecond

// Snapshot is the state of some files at one moment. A missing file's entry is nil.
type Snapshot map[string]os.FileInfo

// Take looks at the files. Call it before reading them, so that no change goes unseen.
func Take(paths []string) Snapshot {
	s := make(Snapshot, len(paths))
	for _, path := range paths {
		s[path], _ = os.Stat(path)
	}
	return s
}

func (s Snapshot) equal(other Snapshot) bool {
	return maps.EqualFunc(s, other, func(a, b os.FileInfo) bool {
		if a == nil || b == nil {
			return a == nil && b == nil
		}
		return os.SameFile(a, b) && a.Size() == b.Size() && a.Mode() == b.Mode() && a.ModTime().Equal(b.ModTime())
	})
}

// Run calls reload at each signal, and whenever the files differ from loaded and have
// then been still for one interval, so that a half-written file is not taken for whole.
// Reload returns the files to watch from then on. Run returns when ctx ends.
func Run(ctx context.Context, paths []string, loaded Snapshot, signals <-chan os.Signal, reload func() []string) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	latest := loaded
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
			latest = Take(paths)
		case <-ticker.C:
			previous := latest
			if latest = Take(paths); latest.equal(loaded) || !latest.equal(previous) {
				continue
			}
		}
		loaded = latest
		paths = reload()
	}
}
