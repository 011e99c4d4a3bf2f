// Package fleet holds per-user connection limits and the login back-off, for
// one gateway alone or, through Redis, for all its replicas together.
//
// Everything is counted locally first. Redis can only add refusals, so when it
// fails, the local limits remain.
package fleet

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/amqp-gw/amqp-gw/internal/guard"
)

const (
	retryInterval = time.Second
	keyPrefix     = "amqp-gw:"
)

// How long something may take, in multiples of the URL's timeout.
const (
	loginSteps = 1
	dialSteps  = 2 // with DNS and TLS
	// No login waits for the background, so it can allow for Sentinels and nodes that do not answer.
	backgroundSteps = 8
)

// Options configure a Fleet. The zero value is a gateway on its own.
type Options struct {
	// URL is redis://, rediss:// or unix://. Its query may set lease, for how long a dead replica's
	// slots stay taken; timeout, for how long a login waits for an answer; master_name,
	// sentinel_username and sentinel_password, for Sentinel; and addr, for more Sentinels or cluster nodes.
	URL string
	// TLS, if set, has the roots and the client certificate for rediss://.
	TLS *tls.Config
	// OnChange, if set, is told when Redis fails (with the cause, which holds no secret), when a setting
	// turns out to be the cause, and when it answers again (with nil). It must not call the Fleet.
	OnChange func(error)
}

// Fleet is safe for concurrent use.
type Fleet struct {
	onChange func(error)
	backoff  guard.Backoff
	slots    slotTable

	server  atomic.Pointer[server] // nil without a URL; mu guards its replacement
	tls     atomic.Pointer[tls.Config]
	replica string
	wake    chan struct{}
	renew   chan struct{}
	stop    chan struct{}
	stopped sync.WaitGroup

	mu      sync.Mutex
	problem error // nil unless Redis is down
}

// Open fails only for bad options. It does not wait for Redis, and works without it.
func Open(options Options) (*Fleet, error) {
	f := &Fleet{onChange: options.OnChange, slots: slotTable{users: map[string]*holding{}, changed: map[string]bool{}}}
	if options.URL == "" {
		return f, nil
	}
	t, err := options.target()
	if err != nil {
		return nil, err
	}
	f.tls.Store(options.TLS)
	f.server.Store(newServer(t, &f.tls))
	f.replica = rand.Text()
	f.wake, f.renew, f.stop = make(chan struct{}, 1), make(chan struct{}, 1), make(chan struct{})
	f.stopped.Go(f.keepRegistered)
	return f, nil
}

// Update takes a new URL and new TLS files, which have passed Check. It cannot turn Redis on or off.
func (f *Fleet) Update(options Options) {
	t, err := options.target()
	if err != nil || !f.hasRedis() {
		return
	}
	f.tls.Store(options.TLS)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.server.Load().url != t.url {
		f.replace(t)
		signal(f.renew)
	}
}

// useCluster replaces a server that has turned out to be a node of a cluster, and returns the one to use.
func (f *Fleet) useCluster(node *server) *server {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.server.Load() == node {
		t := node.target
		t.cluster = true
		f.replace(t)
	}
	return f.server.Load()
}

// replace makes the calls under way fail, so that they try again with the new server.
func (f *Fleet) replace(t target) {
	old := f.server.Swap(newServer(t, &f.tls))
	f.stopped.Go(func() { old.client.Close() })
}

// Close tells Redis of the slots released so far. Any still held expire with their lease.
func (f *Fleet) Close() error {
	if !f.hasRedis() {
		return nil
	}
	close(f.stop)
	f.stopped.Wait()
	return f.server.Load().client.Close()
}

func (f *Fleet) hasRedis() bool { return f.server.Load() != nil }

// Shared reports whether limits now hold across replicas: Redis is configured, and has not failed.
func (f *Fleet) Shared() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.hasRedis() && f.problem == nil
}

func (f *Fleet) setHealth(err error) {
	if err != nil {
		err = f.server.Load().describe(err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	cause, isSetting := errors.AsType[settingError](err)
	if (err == nil) == (f.problem == nil) && (!isSetting || errors.Is(f.problem, cause)) {
		return
	}
	if f.problem = err; f.onChange != nil {
		f.onChange(err)
	}
}

// try gives work a second chance on new connections, as an idle one may have died
// without a sign. Each chance lasts for so many steps.
func (f *Fleet) try(ctx context.Context, steps time.Duration, work func(context.Context, *server) (int64, error)) (result int64, err error) {
	for chances := 2; chances > 0; {
		s := f.server.Load()
		generation, began := s.generation.Load(), time.Now()
		bounded, cancel := context.WithTimeout(ctx, steps*s.timeout)
		result, err = work(bounded, s)
		cancel()
		if err == nil {
			break
		}
		if _, moved := redis.IsMovedError(err); moved && !s.cluster && s.masterName == "" {
			f.useCluster(s)
		}
		if f.server.Load() == s {
			s.distrust(generation, began)
			chances--
		}
	}
	return result, err
}

func (f *Fleet) run(ctx context.Context, steps time.Duration, calls ...call) (int64, error) {
	return f.try(ctx, steps, func(ctx context.Context, s *server) (int64, error) { return s.run(ctx, calls) })
}

// ask is run for a login: it returns 0 unless Redis answers in time. After one
// failure no login waits for Redis until keepRegistered has found it well again.
func (f *Fleet) ask(ctx context.Context, c call) int64 {
	if !f.Shared() {
		return 0
	}
	// A client that hangs up must neither escape the count nor make Redis look dead.
	result, err := f.run(context.WithoutCancel(ctx), loginSteps, c)
	if err != nil {
		f.setHealth(err)
		f.nudge()
		return 0
	}
	return result
}

func (f *Fleet) nudge() { signal(f.wake) }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// keepRegistered reports changed slots at once, and all of them three times a
// lease or, while Redis is down, at each try.
func (f *Fleet) keepRegistered() {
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
		case <-f.renew:
			f.registerAll()
		case <-timer.C:
			f.registerAll()
		}
		renewal := f.server.Load().lease / 3
		if wasShared = f.Shared(); wasShared {
			timer.Reset(renewal)
		} else {
			timer.Reset(min(renewal, retryInterval))
		}
	}
}

func (f *Fleet) registerAll() {
	err := f.probe()
	if err == nil {
		err = f.register(f.slots.reports(true))
	}
	f.setHealth(err)
	f.registerChanges()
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
