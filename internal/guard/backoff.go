package guard

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"time"
)

// The back-off's schedule and size, which package fleet follows too.
const (
	FreeFailures = 4 // the next one blocks for FirstBlock, and each after it for twice as long
	FirstBlock   = time.Second
	LongestBlock = time.Minute
	ForgetAfter  = 15 * time.Minute // without a failure

	Buckets          = 8192
	EntriesPerBucket = 8
)

// Backoff blocks a pair of source and user for a while after failed logins.
// The zero value is ready for use.
//
// Pairs fall into buckets by a secret hash, and a full bucket gives up the pair
// with the fewest failures. To wipe an entry, a flood must therefore fail about
// as often as that pair did under as many names as the whole table holds.
type Backoff struct {
	mu      sync.Mutex
	seed    maphash.Seed
	start   time.Time
	buckets *[Buckets][EntriesPerBucket]failures // 1.5 MiB, from the first failure on
}

type failures struct {
	pair  uint64
	count int
	last  time.Duration // since Backoff.start
}

func (f *failures) live(now time.Duration) int {
	if now-f.last >= ForgetAfter {
		return 0
	}
	return f.count
}

func (f *failures) blocked(now time.Duration) time.Duration {
	if f == nil || f.count <= FreeFailures {
		return 0
	}
	block := min(FirstBlock<<min(f.count-FreeFailures-1, 16), LongestBlock)
	return max(0, f.last+block-now)
}

// Blocked returns how long the pair is still blocked. Ask before checking a password.
func (b *Backoff) Blocked(address netip.Addr, user string) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.find(address, user).blocked(time.Since(b.start))
}

// Failed counts a failed login. One that ends during a block does not lengthen
// it, so a pool of connections with a stale password counts as few.
func (b *Backoff) Failed(address netip.Addr, user string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.buckets == nil {
		b.seed, b.start, b.buckets = maphash.MakeSeed(), time.Now(), new([Buckets][EntriesPerBucket]failures)
	}
	now := time.Since(b.start)
	entry := b.find(address, user)
	if entry == nil {
		entry = b.replaceWeakest(b.hash(address, user), now)
	}
	if entry.blocked(now) == 0 {
		entry.count, entry.last = entry.live(now)+1, now
	}
}

// Succeeded forgets the pair's failures and returns 0, unless the pair became
// blocked while its password was checked. Then it returns how long, and the caller
// must answer as to a wrong password: guesses sent all at once would otherwise all count.
func (b *Backoff) Succeeded(address netip.Addr, user string) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	entry := b.find(address, user)
	wait := entry.blocked(time.Since(b.start))
	if entry != nil && wait == 0 {
		*entry = failures{}
	}
	return wait
}

func (b *Backoff) hash(address netip.Addr, user string) uint64 {
	var hash maphash.Hash
	hash.SetSeed(b.seed)
	source := Source(address).As16()
	hash.Write(source[:])
	hash.WriteString(user)
	return hash.Sum64()
}

func (b *Backoff) find(address netip.Addr, user string) *failures {
	if b.buckets == nil {
		return nil
	}
	pair := b.hash(address, user)
	bucket := &b.buckets[pair%Buckets]
	for i := range bucket {
		if bucket[i].pair == pair {
			return &bucket[i]
		}
	}
	return nil
}

func (b *Backoff) replaceWeakest(pair uint64, now time.Duration) *failures {
	bucket := &b.buckets[pair%Buckets]
	weakest := &bucket[0]
	for i := range bucket {
		if more := bucket[i].live(now) - weakest.live(now); more < 0 || more == 0 && bucket[i].last < weakest.last {
			weakest = &bucket[i]
		}
	}
	*weakest = failures{pair: pair}
	return weakest
}
