package guard

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// work waits for a turn within a timeout, and holds it for a while.
func work(ctx context.Context, q *Queue[int], key int, timeout, hold time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	leave, err := q.Enter(ctx, key)
	if err == nil {
		time.Sleep(hold)
		leave()
	}
	return err
}

func wantEmpty(t *testing.T, q *Queue[int]) {
	t.Helper()
	if q.running+len(q.waiting)+len(q.held)+len(q.served) > 0 {
		t.Errorf("the queue keeps %d turns, %v, %v and %v", q.running, q.waiting, q.held, q.served)
	}
}

func TestKeysTakeTurnsAndTheNewestGoesFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := NewQueue[byte](1, 1)
		release, _ := q.TryEnter('x')
		var order []string
		var callers sync.WaitGroup
		for _, name := range []string{"a1", "b1", "a2", "c1", "a3", "a4"} {
			callers.Go(func() {
				if leave, err := q.Enter(t.Context(), name[0]); err == nil {
					order = append(order, name)
					leave()
				}
			})
			synctest.Wait()
		}
		release()
		callers.Wait()
		if want := []string{"a4", "c1", "b1", "a3", "a2", "a1"}; !slices.Equal(order, want) {
			t.Errorf("got %v, want %v", order, want)
		}
	})
}

// Each of the busy keys asks again as soon as it is served, and so is always newer than the bystander.
func TestKeysThatKeepComingBackStarveNobody(t *testing.T) {
	for _, keys := range []int{2, 10, 3 * maxRound} {
		synctest.Test(t, func(t *testing.T) {
			q := NewQueue[int](1, 1)
			ctx, stop := context.WithCancel(t.Context())
			var callers sync.WaitGroup
			for key := range keys {
				callers.Go(func() {
					for ctx.Err() == nil {
						_ = work(ctx, q, key, time.Hour, time.Millisecond)
					}
				})
			}
			for range 50 {
				time.Sleep(37 * time.Millisecond)
				began := time.Now()
				if err := work(ctx, q, -1, time.Hour, 0); err != nil || time.Since(began) > time.Duration(2*keys)*time.Millisecond {
					t.Errorf("beside %d keys: %v after %v", keys, err, time.Since(began))
				}
			}
			stop()
			callers.Wait()
			wantEmpty(t, q)
		})
	}
}

func TestABurstIsServedAsFarAsItFitsAndTheRestRefusedEarly(t *testing.T) {
	const timeout, turn = 10 * time.Second, 100 * time.Millisecond
	for _, c := range []struct{ width, keys, callers int }{{1, 1, 85}, {1, 1, 500}, {1, 500, 500}, {4, 1, 340}, {4, 1, 2000}} {
		synctest.Test(t, func(t *testing.T) {
			q, began := NewQueue[int](c.width, c.width), time.Now()
			var mu sync.Mutex
			var served, refusedLate int
			var callers sync.WaitGroup
			for i := range c.callers {
				callers.Go(func() {
					err := work(t.Context(), q, i%c.keys, timeout, turn)
					mu.Lock()
					defer mu.Unlock()
					switch took := time.Since(began); {
					case took > timeout*9/10, err != nil && (took < shortestWait || !errors.As(err, new(*OverloadError))):
						t.Errorf("%+v: %v after %v", c, err, took)
					case err == nil:
						served++
					case took > 2*shortestWait:
						refusedLate++
					}
				})
			}
			if callers.Wait(); served < min(c.callers, 88*c.width) || refusedLate > 3*c.width {
				t.Errorf("%+v: %d were served, and %d refused late", c, served, refusedLate)
			}
			wantEmpty(t, q)
		})
	}
}

func TestSlowTurnsDoNotCloseAQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := NewQueue[int](1, 1)
		for range 2 * timedTurns {
			if err := work(t.Context(), q, 0, time.Second, time.Minute); err != nil {
				t.Fatal(err)
			}
		}
		leave, _ := q.TryEnter(0)
		defer leave()
		began := time.Now()
		err := work(t.Context(), q, 0, time.Second, 0)
		if fmt.Sprint(err) != "0 others are waiting, and 1 can run at a time, each taking 1m0s or more" || time.Since(began) > 0 {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
	})
}

func TestOneKeyCannotHoldEveryTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, gone := NewQueue[int](2, 1), errors.New("gone")
		ctx, stop := context.WithCancelCause(t.Context())
		leave, _ := q.TryEnter(0)
		var callers sync.WaitGroup
		for range 10 {
			callers.Go(func() {
				if err := work(ctx, q, 0, time.Hour, 0); !errors.Is(err, gone) {
					t.Errorf("got %v", err)
				}
			})
		}
		synctest.Wait()
		if err := work(ctx, q, 1, time.Millisecond, 0); err != nil {
			t.Error(err)
		}
		stop(gone)
		callers.Wait()
		leave()
		wantEmpty(t, q)
	})
}
