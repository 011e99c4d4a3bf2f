package filewatch

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFileIsUnfinishedUntilItIsClosedOrLongUntouched(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "users")
		w := &Watcher{writers: newWriters()}
		defer w.writers.close()
		after := func(what string, err error, unfinished bool) {
			t.Helper()
			if problem := w.Unfinished(); err != nil || (problem != nil) != unfinished {
				t.Fatalf("after %s (%v): %v", what, err, problem)
			}
		}
		w.Watch([]string{path})
		after("its creation", os.WriteFile(path, []byte("a"), 0o600), false)
		file, err := os.Create(path)
		after("a truncation", err, true)
		time.Sleep(longestPause - time.Nanosecond)
		after("a pause", nil, true)
		time.Sleep(time.Nanosecond)
		after("a long pause", nil, false)
		_, err = file.WriteString("b")
		after("a write", err, true)
		after("the close", file.Close(), false)

		file, err = os.Create(path)
		after("another truncation", err, true)
		defer file.Close()
		after("a write beside it", os.WriteFile(path+".new", []byte("c"), 0o600), true)
		after("a rename over it", os.Rename(path+".new", path), false)
		_, err = file.WriteString("d")
		after("a write to the replaced file", err, false)
	})
}
