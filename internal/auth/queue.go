package auth

import (
	"context"
	"net/netip"
	"sync"
)

// A Queue stands before something scarce that serves in order of arrival. It lets each client
// address have only as many logins there as are served at once, so a flood waits behind itself.
type Queue struct {
	width     int
	mu        sync.Mutex
	byAddress map[netip.Addr]*semaphore
}

type semaphore struct {
	slots chan struct{}
	users int // waiting or running
}

// NewQueue returns a queue that lets width logins from one address run at once.
func NewQueue(width int) *Queue { return &Queue{width: width, byAddress: map[netip.Addr]*semaphore{}} }

// Enter waits for a slot, and reports false if ctx ends first. Otherwise the caller must call leave.
func (q *Queue) Enter(ctx context.Context, address netip.Addr) (leave func(), ok bool) {
	s := q.join(address)
	select {
	case s.slots <- struct{}{}:
		return func() { <-s.slots; q.drop(address, s) }, true
	case <-ctx.Done():
		q.drop(address, s)
		return nil, false
	}
}

// TryEnter is Enter without waiting.
func (q *Queue) TryEnter(address netip.Addr) (leave func(), ok bool) {
	s := q.join(address)
	select {
	case s.slots <- struct{}{}:
		return func() { <-s.slots; q.drop(address, s) }, true
	default:
		q.drop(address, s)
		return nil, false
	}
}

func (q *Queue) join(address netip.Addr) *semaphore {
	q.mu.Lock()
	defer q.mu.Unlock()
	s := q.byAddress[address]
	if s == nil {
		s = &semaphore{slots: make(chan struct{}, q.width)}
		q.byAddress[address] = s
	}
	s.users++
	return s
}

func (q *Queue) drop(address netip.Addr, s *semaphore) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if s.users--; s.users == 0 {
		delete(q.byAddress, address)
	}
}
