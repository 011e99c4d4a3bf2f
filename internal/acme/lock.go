package acme

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/gofrs/flock"
)

const lockPoll = 250 * time.Millisecond

// lockedFiles is certmagic's file storage with the operating system's locks, which end with their process.
// certmagic's own lock files do not: a replica goes on refreshing a lock that it has released, even
// after another has taken it. If that one is then killed, no replica can ever order again.
type lockedFiles struct {
	certmagic.Storage
	folder   string
	patience time.Duration // the longest wait for a lock

	mu   sync.Mutex
	held map[string]*flock.Flock
}

func newLockedFiles(folder string) *lockedFiles {
	return &lockedFiles{
		Storage: &certmagic.FileStorage{Path: folder}, folder: folder,
		patience: 2 * orderTimeout, held: map[string]*flock.Flock{},
	}
}

// errLockHeld means that another gateway has kept a lock for longer than any order takes.
var errLockHeld = errors.New("another gateway that shares the folder holds its lock")

// Lock waits until no other goroutine or process holds the lock of that name.
func (f *lockedFiles) Lock(ctx context.Context, name string) error {
	// The name becomes a digest, because a hostname may be longer than a file's name.
	// The empty file stays, since removing it would let two holders lock different files.
	path := filepath.Join(f.folder, "locks", fmt.Sprintf("%x", sha256.Sum256([]byte(name))))
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, f.patience, errLockHeld)
	defer cancel()
	lock := flock.New(path)
	if _, err := lock.TryLockContext(ctx, lockPoll); err != nil {
		return errors.Join(context.Cause(ctx), err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.held[name] = lock
	return nil
}

// Unlock releases a lock that Lock has given.
func (f *lockedFiles) Unlock(_ context.Context, name string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	lock := f.held[name]
	if lock == nil {
		return fmt.Errorf("the lock %s is not held", name)
	}
	delete(f.held, name)
	return lock.Unlock()
}
