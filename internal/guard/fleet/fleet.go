// Package fleet holds per-user connection limits and the login back-off, for
// one gateway alone or, through Redis, for all its replicas together.
//
// Everything is counted locally first. Redis can only add refusals, so when it
// fails, the local limits remain.
package fleet

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/amqp-gw/amqp-gw/internal/guard"
)

const (
	retryInterval = time.Second
	keyPrefix     = "amqp-gw:"
)

// Options configure a Fleet. The zero value is a gateway on its own.
type Options struct {
	// URL is redis://, rediss:// or unix://. Its query may set lease, for how long a
	// dead replica's slots stay taken, and timeout, for how long a login waits for Redis.
	URL string
	// OnChange, if set, is told when Redis fails (with the cause, which holds no
	// secret) and when it answers again (with nil). It must not call the Fleet.
	OnChange func(error)
}

// Fleet is safe for concurrent use.
type Fleet struct {
	onChange func(error)
	timing   timing
	backoff  guard.Backoff
	slots    slotTable

	redis   *redis.Client // nil without a URL
	replica string
	wake    chan struct{}
	stop    chan struct{}
	stopped sync.WaitGroup

	mu   sync.Mutex
	down bool
}

// Open fails only for a bad URL. It does not wait for Redis, and works without it.
func Open(options Options) (*Fleet, error) {
	f := &Fleet{onChange: options.OnChange, slots: slotTable{users: map[string]*holding{}, changed: map[string]bool{}}}
	if options.URL == "" {
		return f, nil
	}
	server, timing, err := parseURL(options.URL)
	if err != nil {
		return nil, err
	}
	f.redis, f.timing, f.replica = newClient(server), timing, rand.Text()
	f.wake, f.stop = make(chan struct{}, 1), make(chan struct{})
	f.stopped.Go(f.keepRegistered)
	return f, nil
}

// Close tells Redis of the slots released so far. Any still held expire with their lease.
func (f *Fleet) Close() error {
	if f.redis == nil {
		return nil
	}
	close(f.stop)
	f.stopped.Wait()
	return f.redis.Close()
}

// Shared reports whether limits now hold across replicas: Redis is configured, and has not failed.
func (f *Fleet) Shared() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.redis != nil && !f.down
}

func (f *Fleet) setHealth(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if down := err != nil; down != f.down {
		f.down = down
		if f.onChange != nil {
			f.onChange(describe(err))
		}
	}
}

var errNonsense = errors.New("the server's reply is not what Redis would send")

// run returns a script's result, which must lie between 0 and most.
func (f *Fleet) run(ctx context.Context, script *redis.Script, most int64, keys []string, args ...string) (int64, error) {
	result, err := script.Run(ctx, f.redis, keys, args).Int64()
	if err == nil && (result < 0 || result > most) {
		return 0, errNonsense
	}
	return result, err
}

// ask is run for a login: it returns 0 unless Redis answers in time. After one
// failure no login waits for Redis until keepRegistered has found it well again.
func (f *Fleet) ask(ctx context.Context, script *redis.Script, most int64, key string, args ...string) int64 {
	if !f.Shared() {
		return 0
	}
	// A client that hangs up must neither escape the count nor make Redis look dead.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), f.timing.timeout)
	defer cancel()
	result, err := f.run(ctx, script, most, []string{key}, args...)
	if err != nil {
		f.setHealth(err)
		f.nudge()
		return 0
	}
	return result
}

func (f *Fleet) nudge() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// keepRegistered reports changed slots at once, and all of them three times a
// lease or, while Redis is down, at each try.
func (f *Fleet) keepRegistered() {
	renewal := f.timing.lease / 3
	timer := time.NewTimer(0)
	defer timer.Stop()
	for wasShared := true; ; {
		select {
		case <-f.stop:
			f.registerChanges()
			return
		case <-f.wake:
			f.registerChanges()
			if !wasShared || f.Shared() {
				continue
			}
		case <-timer.C:
			f.setHealth(f.register(f.slots.reports(true)))
			f.registerChanges()
		}
		if wasShared = f.Shared(); wasShared {
			timer.Reset(renewal)
		} else {
			timer.Reset(min(renewal, retryInterval))
		}
	}
}

func (f *Fleet) registerChanges() {
	if !f.Shared() {
		return
	}
	if reports := f.slots.reports(false); len(reports) > 0 {
		if err := f.register(reports); err != nil {
			f.setHealth(err)
		}
	}
}
