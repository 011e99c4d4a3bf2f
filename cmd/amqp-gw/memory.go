package main

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// headroom is the least garbage between collections. At Go's 4 MiB there would be one for every few dozen logins.
	headroom = 16 << 20
	// leastPercent suits a large heap, which is mostly TLS buffers that a collection need not look into.
	leastPercent = 25
	// calmInterval is longer than a silent connection keeps its goroutines.
	calmInterval = 2 * time.Second

	allocatedBytes = "/gc/heap/allocs:bytes"
	liveBytes      = "/gc/heap/live:bytes"
)

// tendMemory paces the garbage collector for a server until ctx ends, unless GOGC is set. When a
// storm of connections is over it returns the garbage to the system, for which Go would take minutes.
func tendMemory(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	pace(ctx)
	var s storm
	ticker := time.NewTicker(calmInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if s.hasEnded(metric(allocatedBytes), metric(liveBytes)) {
			runtime.GC() // pooled buffers go only at the second collection
			debug.FreeOSMemory()
		}
	}
}

// pace runs again after each collection.
func pace(ctx context.Context) {
	if ctx.Err() == nil {
		debug.SetGCPercent(gcPercent(metric(liveBytes)))
		runtime.AddCleanup(new(*byte), pace, ctx)
	}
}

func gcPercent(live uint64) int { return int(max(leastPercent, 100*headroom/max(live, headroom/4))) }

func metric(name string) uint64 {
	samples := []metrics.Sample{{Name: name}}
	metrics.Read(samples)
	return samples[0].Value.Uint64()
}

// A storm is followed by the count of all bytes ever allocated.
type storm struct{ began, last uint64 }

// hasEnded reports whether enough was allocated to pay for collecting the live heap,
// and next to none of it since the last call.
func (s *storm) hasEnded(allocated, live uint64) bool {
	whole, recent := allocated-s.began, allocated-s.last
	s.last = allocated
	if whole < max(live/2, headroom) || recent > whole/100 {
		return false
	}
	s.began = allocated
	return true
}
