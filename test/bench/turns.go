package main

import (
	"context"
	"iter"
	"runtime"
	"slices"
)

// takeTurns runs the jobs one at a time, each until it ends or calls pause, round and round.
// If one exits its goroutine, or ctx ends, those that are paused exit too, and clean up.
func takeTurns(ctx context.Context, jobs []func(pause func())) error {
	type resume = func() (_ struct{}, paused bool)
	var waiting []resume
	for _, job := range jobs {
		next, stop := iter.Pull(func(yield func(struct{}) bool) {
			job(func() {
				if !yield(struct{}{}) {
					runtime.Goexit()
				}
			})
		})
		defer stop()
		waiting = append(waiting, next)
	}
	for len(waiting) > 0 {
		if err := ctx.Err(); err != nil {
			return err
		}
		next := waiting[0]
		waiting = slices.Delete(waiting, 0, 1)
		if _, paused := next(); paused {
			waiting = append(waiting, next)
		}
	}
	return nil
}
