// Package filewatch notices when files change, or SIGHUP says that they have.
//
// It polls, because that sees through renames, symlink swaps and network file
// systems alike, where kernel notifications do not. Those only tell it whether a writer has finished.
package filewatch

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"syscall"
	"time"
)

const (
	interval = 500 * time.Millisecond
	// longestPause ends the wait for a writer that never closes its file, or whose close is not reported.
	longestPause = 30 * time.Second
)

// snapshot is the state of some files at one moment. A missing file's entry is nil.
type snapshot map[string]os.FileInfo

func take(paths []string) snapshot {
	s := make(snapshot, len(paths))
	for _, path := range paths {
		s[path], _ = os.Stat(path)
	}
	return s
}

func (s snapshot) equal(other snapshot) bool {
	return maps.EqualFunc(s, other, func(a, b os.FileInfo) bool {
		if a == nil || b == nil {
			return a == nil && b == nil
		}
		return os.SameFile(a, b) && a.Size() == b.Size() && a.Mode() == b.Mode() && a.ModTime().Equal(b.ModTime())
	})
}

// Watcher says when to load files again.
type Watcher struct {
	hangUps chan os.Signal
	paths   []string
	loaded  snapshot
	writers *writers
	waiting bool // the last reload met a file that was still being written
}

// New returns a watcher of no files yet. From now on SIGHUP does not end the process.
func New() *Watcher {
	w := &Watcher{hangUps: make(chan os.Signal, 1), writers: newWriters()}
	signal.Notify(w.hangUps, syscall.SIGHUP)
	return w
}

// Watch names the files. Call it before reading them, so that no change goes unseen.
func (w *Watcher) Watch(paths []string) {
	w.paths, w.loaded = paths, take(paths)
	w.writers.poll(paths)
}

// Unfinished is for reload, which must fail with its error. That names the files that a writer still has open:
// the first half of a policy or a users file may well be valid. Run reloads again when they are closed.
func (w *Watcher) Unfinished() error {
	err := w.openFiles()
	w.waiting = err != nil
	return err
}

func (w *Watcher) openFiles() (err error) {
	w.writers.poll(w.paths)
	for _, path := range w.paths {
		if time.Since(w.writers.lastWrite(path)) < longestPause {
			err = errors.Join(err, fmt.Errorf("%s is still being written, and will be loaded when it is closed", path))
		}
	}
	return err
}

// Run calls reload at each SIGHUP, and whenever the files have changed and then been
// still for one interval, so that a half-written file is not taken for whole.
// Reload returns the files to watch from then on. Run returns when ctx ends.
func (w *Watcher) Run(ctx context.Context, reload func() []string) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	defer w.writers.close()
	latest := w.loaded
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.hangUps:
			latest = take(w.paths)
		case <-ticker.C:
			previous, finished := latest, w.openFiles() == nil && w.waiting
			if latest = take(w.paths); latest.equal(w.loaded) && !finished || !latest.equal(previous) {
				continue
			}
		}
		w.loaded = latest
		w.paths = reload()
	}
}
