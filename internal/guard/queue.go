package guard

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	// shortestWait is how long even a hopeless waiter is kept. Clients that retry at once
	// would otherwise spend the processors on TLS handshakes.
	shortestWait = time.Second
	// maxRound ends a round that a stream of new keys would keep going.
	maxRound = 256
	// timedTurns is how many of the latest turns the estimate of the next one rests on.
	timedTurns = 16
)

// A Queue gives out turns at something scarce, such as a processor for hashing, to callers with deadlines.
//
// The newest waiter goes first. In order of arrival, an overload would give every turn to a caller
// whose time is nearly up, and none would finish. Each key gets one turn in a round, so a flood
// under one key waits behind itself. A waiter that can no longer finish in time is refused.
type Queue[K comparable] struct {
	width, perKey int

	mu      sync.Mutex
	waiting []*waiter[K] // oldest first
	running int
	held    map[K]int  // the turns that are running
	served  map[K]bool // the keys that had a turn in this round
	took    []time.Duration
}

type waiter[K comparable] struct {
	key  K
	turn chan struct{} // closed when it has its turn
}

// OverloadError refuses a caller that would not have finished by its deadline.
type OverloadError struct {
	Waiting int           // how many others wait
	Width   int           // how many turns run at once
	Turn    time.Duration // the shortest of the latest turns; zero if none has ended
}

func (e *OverloadError) Error() string {
	text := fmt.Sprintf("%d others are waiting, and %d can run at a time", e.Waiting, e.Width)
	if turn := e.Turn.Round(time.Millisecond); turn > 0 {
		text += fmt.Sprintf(", each taking %v or more", turn)
	}
	return text
}

// NewQueue returns a queue that runs width turns at once, of which one key may have perKey.
func NewQueue[K comparable](width, perKey int) *Queue[K] {
	return &Queue[K]{width: width, perKey: perKey, held: map[K]int{}, served: map[K]bool{}}
}

// TryEnter takes a turn if one is free. The caller must then call leave, once.
func (q *Queue[K]) TryEnter(key K) (leave func(), ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.hasRoom(key) {
		return nil, false
	}
	q.start(key)
	return q.timed(key), true
}

// Enter waits for a turn, after which the caller must call leave, once. It leaves the caller the time
// for a turn and a tenth of the time until ctx's deadline, or returns an [OverloadError].
// If ctx is cancelled it returns the cause.
func (q *Queue[K]) Enter(ctx context.Context, key K) (leave func(), err error) {
	w := &waiter[K]{key, make(chan struct{})}
	q.mu.Lock()
	q.waiting = append(q.waiting, w)
	q.dispatch()
	q.mu.Unlock()

	deadline, bounded := ctx.Deadline()
	finishBy := deadline.Add(-time.Until(deadline) / 10)
	for waited := false; ; waited = true {
		var review <-chan time.Time
		if bounded {
			slack, err := q.review(w, finishBy, waited)
			if err != nil {
				return nil, err
			}
			review = time.After(min(slack, shortestWait))
		}
		select {
		case <-w.turn:
			return q.timed(key), nil
		case <-review:
		case <-ctx.Done():
			if overload := q.cancel(w); errors.Is(ctx.Err(), context.DeadlineExceeded) {
				return nil, overload
			}
			return nil, context.Cause(ctx)
		}
	}
}

// review returns how much longer a waiter can wait, or else takes it out of the queue.
// With lookAhead it also counts the turns that would come before the waiter's.
func (q *Queue[K]) review(w *waiter[K], finishBy time.Time, lookAhead bool) (slack time.Duration, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	at := slices.Index(q.waiting, w)
	if at < 0 { // It has its turn.
		return shortestWait, nil
	}
	turn := q.shortestTurn()
	slack = time.Until(finishBy) - turn
	if slack > 0 && (!lookAhead || time.Duration(q.ahead(at)/q.width)*turn <= slack) {
		return slack, nil
	}
	q.waiting = slices.Delete(q.waiting, at, at+1)
	return 0, q.overload()
}

// cancel takes a waiter out of the queue, or passes on the turn that it has just got.
func (q *Queue[K]) cancel(w *waiter[K]) *OverloadError {
	q.mu.Lock()
	defer q.mu.Unlock()
	if at := slices.Index(q.waiting, w); at >= 0 {
		q.waiting = slices.Delete(q.waiting, at, at+1)
	} else {
		q.end(w.key)
	}
	return q.overload()
}

// timed returns the function that ends a turn which begins now.
func (q *Queue[K]) timed(key K) (leave func()) {
	began := time.Now()
	return func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.took = append(q.took[max(0, len(q.took)+1-timedTurns):], time.Since(began))
		q.end(key)
	}
}

// The methods below need q.mu.

func (q *Queue[K]) overload() *OverloadError {
	return &OverloadError{Waiting: len(q.waiting), Width: q.width, Turn: q.shortestTurn()}
}

// shortestTurn is a low estimate on purpose: a few slow turns must not get others refused.
func (q *Queue[K]) shortestTurn() time.Duration {
	if len(q.took) == 0 {
		return 0
	}
	return slices.Min(q.took)
}

// ahead counts the waiters that go before the one at an index: the newer ones with its key,
// and one for each other key that has a newer one and no later place in the round.
func (q *Queue[K]) ahead(at int) (count int) {
	own := q.waiting[at].key
	others := map[K]bool{}
	for _, newer := range q.waiting[at+1:] {
		if newer.key == own {
			count++
		} else if q.served[own] || !q.served[newer.key] {
			others[newer.key] = true
		}
	}
	return count + len(others)
}

func (q *Queue[K]) hasRoom(key K) bool { return q.running < q.width && q.held[key] < q.perKey }

func (q *Queue[K]) start(key K) {
	q.running++
	q.held[key]++
}

func (q *Queue[K]) end(key K) {
	q.running--
	if q.held[key]--; q.held[key] == 0 {
		delete(q.held, key)
	}
	q.dispatch()
}

// dispatch gives out the free turns.
func (q *Queue[K]) dispatch() {
	for q.running < q.width {
		at := q.next()
		if at < 0 || len(q.served) == maxRound {
			clear(q.served)
			if at = q.next(); at < 0 {
				return
			}
		}
		w := q.waiting[at]
		q.waiting = slices.Delete(q.waiting, at, at+1)
		q.served[w.key] = true
		q.start(w.key)
		close(w.turn)
	}
}

// next returns the index of the newest waiter that may have a turn in this round, or -1.
func (q *Queue[K]) next() int {
	for at, w := range slices.Backward(q.waiting) {
		passedOver := at+1 < len(q.waiting) && q.waiting[at+1].key == w.key // This spares a flood the look-ups.
		if !passedOver && !q.served[w.key] && q.hasRoom(w.key) {
			return at
		}
	}
	return -1
}
