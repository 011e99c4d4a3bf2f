package endpoint

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// Queue holds messages for the links that receive from it, on any number of connections. Each
// message goes to one of them, in order. It stays until it is accepted or rejected, and is
// offered again if it is released or modified, or if its link ends first.
type Queue struct {
	limit int

	mu       sync.Mutex // taken after a connection's
	ready    []queued
	next     uint64
	count    int // ready or unsettled
	bytes    int
	watchers map[*link]struct{}
}

type queued struct {
	sequence uint64
	payload  []byte
}

// cost includes our own records, so that tiny messages are bounded too.
func (m queued) cost() int { return len(m.payload) + 128 }

// NewQueue returns a queue that holds at most limit bytes.
func NewQueue(limit int) *Queue { return &Queue{limit: limit, watchers: map[*link]struct{}{}} }

// Put adds an encoded message, which must not change afterwards, unless the queue is full.
// It never blocks.
func (q *Queue) Put(payload []byte) *amqp.Error {
	q.mu.Lock()
	defer q.mu.Unlock()
	message := queued{q.next, payload}
	if q.bytes+message.cost() > q.limit {
		return amqp.NewError(amqp.ResourceLimitExceeded, fmt.Sprintf("the queue is full; it holds %d bytes", q.limit))
	}
	q.next++
	q.count++
	q.bytes += message.cost()
	q.insert(message)
	return nil
}

// Len counts the messages, including those sent and not yet settled.
func (q *Queue) Len() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.count
}

func (q *Queue) insert(message queued) {
	at, _ := slices.BinarySearchFunc(q.ready, message, func(a, b queued) int { return cmp.Compare(a.sequence, b.sequence) })
	q.ready = slices.Insert(q.ready, at, message)
	for l := range q.watchers {
		signal(l.session.conn.wake)
	}
}

func (q *Queue) take() (message queued, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.ready) == 0 {
		return queued{}, false
	}
	message, q.ready[0] = q.ready[0], queued{}
	q.ready = q.ready[1:]
	return message, true
}

func (q *Queue) exhausted() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.ready) == 0
}

func (q *Queue) putBack(message queued) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.insert(message)
}

func (q *Queue) forget(message queued) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.count--
	q.bytes -= message.cost()
}

func (q *Queue) watch(l *link) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.watchers[l] = struct{}{}
}

func (q *Queue) unwatch(l *link) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.watchers, l)
}
