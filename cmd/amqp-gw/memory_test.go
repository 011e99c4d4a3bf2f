package main

import (
	"context"
	"runtime"
	"runtime/debug"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestAStormEndsOnceAndOnlyInCalm(t *testing.T) {
	const mib = 1 << 20
	var s storm
	for i, step := range []struct {
		allocated, live uint64
		ended           bool
	}{
		{1, 1, false}, {1, 1, false}, // too little to matter
		{300, 100, false}, {600, 200, false}, {601, 200, true}, {601, 200, false},
		{650, 200, false}, {650, 200, false}, // not worth collecting a large heap for
		{750, 200, false}, {750, 200, true},
	} {
		if ended := s.hasEnded(step.allocated*mib, step.live*mib); ended != step.ended {
			t.Errorf("step %d: ended is %t", i, ended)
		}
	}
}

func TestThePaceFollowsTheHeap(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(100))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	pace(ctx)
	reaches := func(what string, wanted func(percent int) bool) {
		peers.Wait(t, what, func() bool {
			runtime.GC()
			return wanted(int(metric("/gc/gogc:percent")))
		})
	}
	large := make([]byte, 8*headroom)
	reaches("a tight pace", func(percent int) bool { return percent == leastPercent })
	runtime.KeepAlive(large)
	reaches("a loose pace", func(percent int) bool { return percent > 100 })
}
