package fleet

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// maxAvoided bounds the addresses that are remembered as bad.
const maxAvoided = 64

// addresses dials a name past those of its addresses that accept a connection and then
// fail, as a replica or a balancer with no server does. The dialer alone would keep taking the first.
type addresses struct {
	mu       sync.Mutex
	avoided  []string
	last     string // that was dialled
	lastTime time.Time
}

var errAvoided = errors.New("this address has failed before")

func (a *addresses) dial(ctx context.Context, network, address string) (net.Conn, error) {
	var passedOver atomic.Bool
	dialer := net.Dialer{Control: func(_, resolved string, _ syscall.RawConn) error {
		a.mu.Lock()
		defer a.mu.Unlock()
		if !slices.Contains(a.avoided, resolved) {
			return nil
		}
		passedOver.Store(true)
		return errAvoided
	}}
	conn, err := dialer.DialContext(ctx, network, address)
	if err != nil && passedOver.Load() { // No other works, so all get a new chance.
		a.mu.Lock()
		a.avoided = nil
		a.mu.Unlock()
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
	}
	if err == nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.last, a.lastTime = conn.RemoteAddr().String(), time.Now()
	}
	return conn, err
}

// avoidIfDialledSince blames an address only for a new connection, since an old one may just have gone stale.
func (a *addresses) avoidIfDialledSince(began time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.lastTime.After(began) && len(a.avoided) < maxAvoided {
		a.avoided = append(a.avoided, a.last)
	}
}
