package tunnel

import (
	"slices"
	"sync"
	"time"
)

// A watcher notices the end of a peer that is not being read. While a direction waits, for room
// at its destination or for the client's rate, it would not see its source hang up or reset.
//
// A timer around each write would slow every message, and a goroutine or timer for each tunnel would
// enlarge the idle ones. So a direction only marks itself busy, and joins a list if it was idle. One
// timer goes through that list, has the sockets of the busy ones inspected, and drops the idle ones.
type watcher struct {
	timeouts

	mu       sync.Mutex
	listed   []direction
	sweeping bool // the timer is set, or sweep is running
}

var sharedWatcher = &watcher{timeouts: defaultTimeouts}

// The activity of a direction. All but an idle one are on the watcher's list.
const (
	idle    = iota
	resting // no batch since the last sweep
	active  // a batch since the last sweep
	busy    // within a batch
)

// A direction is the half of a tunnel that reads one leg.
type direction struct {
	tunnel *Tunnel
	from   *leg
}

// BeginBatch counts bytes that have been read. No more are read until EndBatch.
func (d direction) BeginBatch(size int) {
	d.from.received.Add(int64(size))
	if d.from.activity.Swap(busy) == idle {
		d.tunnel.watcher.add(d)
	}
}

// EndBatch follows when the bytes have been passed on.
func (d direction) EndBatch() { d.from.activity.Store(active) }

func (w *watcher) add(d direction) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.listed = append(w.listed, d)
	if !w.sweeping {
		w.sweeping = true
		time.AfterFunc(w.interval, w.sweep)
	}
}

// sweep works outside the lock, so that no direction waits for its system calls.
func (w *watcher) sweep() {
	w.mu.Lock()
	listed := w.listed
	w.listed = nil
	w.mu.Unlock()

	listed = slices.DeleteFunc(listed, direction.sweep)

	w.mu.Lock()
	defer w.mu.Unlock()
	w.listed = append(w.listed, listed...)
	if w.sweeping = len(w.listed) > 0; w.sweeping {
		time.AfterFunc(w.interval, w.sweep)
	}
}

// sweep reports whether the direction leaves the list.
func (d direction) sweep() (leaves bool) {
	switch activity := &d.from.activity; {
	case d.tunnel.aborted.Load(), activity.CompareAndSwap(resting, idle):
		return true
	case !activity.CompareAndSwap(active, resting):
		d.tunnel.inspect(d.from)
	}
	return false
}
