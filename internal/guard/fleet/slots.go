package fleet

import (
	"context"
	"crypto/sha256"
	_ "embed" // the script
	"encoding/hex"
	"errors"
	"slices"
	"strconv"
	"sync"
)

// ErrLimit refuses a connection over its user's limit.
var ErrLimit = errors.New("the user's limit on connections is reached")

const reportsPerBatch = 200

var (
	//go:embed slots.lua
	slotsSource string
	slotsScript = newScript(slotsSource)
)

// Acquire takes one of the limit slots under key, or returns [ErrLimit]. A limit
// of 0 is none: the slot is counted, but Redis is not asked. release never
// blocks, and may be called more than once.
func (f *Fleet) Acquire(ctx context.Context, key string, limit int) (release func(), err error) {
	taken, ok := f.slots.take(key, limit, f.hasRedis())
	if !ok {
		return nil, ErrLimit
	}
	release = sync.OnceFunc(func() {
		if f.slots.give(key) {
			f.nudge()
		}
	})
	if limit > 0 && f.hasRedis() && f.ask(ctx, f.slotsCall(limit, taken)) == 1 {
		release()
		return nil, ErrLimit
	}
	return release, nil
}

// Share makes the slots that are held under key count on other replicas too.
// Call it when a reload has given a limit to connections that had none.
func (f *Fleet) Share(key string) {
	if f.hasRedis() {
		f.slots.share(key)
		f.nudge()
	}
}

func slotsKey(key string) string {
	digest := sha256.Sum256([]byte(key))
	return keyPrefix + "slots:" + hex.EncodeToString(digest[:16])
}

func (f *Fleet) slotsCall(limit int, r report) call {
	lease := milliseconds(f.server.Load().lease)
	args := []string{f.replica, lease, strconv.Itoa(limit), strconv.Itoa(r.count), strconv.FormatUint(r.serial, 10)}
	return call{slotsScript, slotsKey(r.key), args, int64(min(limit, 1))}
}

func (f *Fleet) register(reports []report) error {
	for batch := range slices.Chunk(reports, reportsPerBatch) {
		calls := make([]call, len(batch))
		for i, r := range batch {
			calls[i] = f.slotsCall(0, r)
		}
		if _, err := f.run(context.Background(), backgroundSteps, calls...); err != nil {
			return err
		}
	}
	return nil
}

// A report gives this replica's whole count under a key, never a difference, so
// one that is lost or repeated does no harm. Redis keeps the highest serial.
type report struct {
	key    string
	count  int
	serial uint64
}

type holding struct {
	count  int
	shared bool
}

type slotTable struct {
	mu      sync.Mutex
	users   map[string]*holding
	changed map[string]bool // shared keys whose count Redis has yet to hear
	serial  uint64
}

func (t *slotTable) take(key string, limit int, canShare bool) (report, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	held := t.users[key]
	if held == nil {
		held = new(holding)
		t.users[key] = held
	}
	held.shared = held.shared || canShare && limit > 0
	if limit > 0 && held.count >= limit {
		return report{}, false
	}
	held.count++
	if held.shared {
		t.changed[key] = true // in case Redis is down, or is not asked
	}
	return t.report(key), true
}

func (t *slotTable) give(key string) (shared bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	held := t.users[key]
	if held.shared {
		t.changed[key] = true
	}
	if held.count--; held.count == 0 {
		delete(t.users, key)
	}
	return held.shared
}

func (t *slotTable) share(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if held := t.users[key]; held != nil && !held.shared {
		held.shared, t.changed[key] = true, true
	}
}

func (t *slotTable) report(key string) report {
	t.serial++
	r := report{key: key, serial: t.serial}
	if held := t.users[key]; held != nil {
		r.count = held.count
	}
	return r
}

// reports returns the changed keys and, if all is set, every shared one.
func (t *slotTable) reports(all bool) (reports []report) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if all {
		for key, held := range t.users {
			if held.shared {
				t.changed[key] = true
			}
		}
	}
	for key := range t.changed {
		reports = append(reports, t.report(key))
	}
	t.changed = map[string]bool{}
	return reports
}
