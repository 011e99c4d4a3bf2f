package fleet

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	_ "embed" // the script
	"net/netip"
	"strconv"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/guard"
)

var (
	//go:embed backoff.lua
	backoffSource string
	backoffScript = newScript(backoffSource)

	backoffSchedule = []string{
		strconv.Itoa(guard.FreeFailures),
		milliseconds(guard.FirstBlock), milliseconds(guard.LongestBlock), milliseconds(guard.ForgetAfter),
		strconv.Itoa(guard.Buckets), strconv.Itoa(guard.EntriesPerBucket),
	}
)

func milliseconds(d time.Duration) string { return strconv.FormatInt(d.Milliseconds(), 10) }

// Blocked is [guard.Backoff.Blocked] across replicas.
func (f *Fleet) Blocked(ctx context.Context, address netip.Addr, user string) time.Duration {
	if wait := f.backoff.Blocked(address, user); wait > 0 {
		return wait
	}
	return f.sharedBackoff(ctx, "asked", address, user)
}

// Failed is [guard.Backoff.Failed] across replicas.
func (f *Fleet) Failed(ctx context.Context, address netip.Addr, user string) {
	f.backoff.Failed(address, user)
	f.sharedBackoff(ctx, "failed", address, user)
}

// Succeeded is [guard.Backoff.Succeeded] across replicas: unless it returns 0,
// the caller must answer as to a wrong password.
func (f *Fleet) Succeeded(ctx context.Context, address netip.Addr, user string) time.Duration {
	if wait := f.backoff.Succeeded(address, user); wait > 0 {
		return wait
	}
	return f.sharedBackoff(ctx, "succeeded", address, user)
}

func (f *Fleet) sharedBackoff(ctx context.Context, event string, address netip.Addr, user string) time.Duration {
	if !f.Shared() {
		return 0
	}
	return time.Duration(f.ask(ctx, backoffCall(event, address, user))) * time.Millisecond
}

func backoffCall(event string, address netip.Addr, user string) call {
	source := guard.Source(address).As16()
	pair := sha256.Sum256(append(source[:], user...))
	args := append([]string{event, string(pair[:]), rand.Text()}, backoffSchedule...)
	return call{backoffScript, keyPrefix + "backoff", args, guard.LongestBlock.Milliseconds()}
}
