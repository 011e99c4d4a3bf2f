package peers

import (
	"cmp"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// allocationCap is for all that one try allocates, the test's own input included.
const allocationCap = 512 << 20

// TryLimit wants try to succeed at the limit, and to fail with the words both one step beyond it
// and at far, each within a cap on memory and time. For a minimum, far is below the limit.
// The memory is the whole process's, so the test must not be parallel.
func TryLimit(t *testing.T, name string, limit, far int, words string, try func(t *testing.T, n int) error) {
	t.Helper()
	t.Run(name, func(t *testing.T) {
		for _, n := range []int{limit, limit + cmp.Compare(far, limit), far} {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			began := time.Now()
			switch err := try(t, n); {
			case n == limit && err != nil:
				t.Errorf("%d is refused: %.300v", n, err)
			case n != limit && (err == nil || !strings.Contains(err.Error(), words)):
				t.Errorf("%d: got %.300v, want an error with %q", n, err, words)
			}
			runtime.ReadMemStats(&after)
			if cost, took := after.TotalAlloc-before.TotalAlloc, time.Since(began); cost > allocationCap || took > Patience {
				t.Errorf("%d cost %d MiB and %v", n, cost>>20, took)
			}
		}
	})
}

// Almost is just under so many seconds, so that a wait in a synctest bubble does not tie with a timer.
func Almost(seconds int) time.Duration { return time.Duration(seconds)*time.Second - time.Millisecond }

// InBubble makes a try for [TryLimit] run on synctest's clock.
func InBubble(try func(t *testing.T, n int) error) func(*testing.T, int) error {
	return func(t *testing.T, n int) (err error) {
		synctest.Test(t, func(t *testing.T) { err = try(t, n) })
		return err
	}
}
