package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
)

// A console stands in for a test, so that a command can start programs through package peers.
type console struct {
	testing.TB // nil: only the methods below and those of scope are used
	work       func(testing.TB)
	failed     atomic.Bool
}

// Run does the work and returns the exit code.
func (c *console) Run() int {
	done := make(chan struct{})
	go func() {
		defer close(done)
		within(c, c.work)
	}()
	if <-done; c.Failed() {
		return 1
	}
	return 0
}

func (*console) Helper()                         {}
func (*console) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }
func (c *console) Failed() bool                  { return c.failed.Load() }
func (c *console) Fatal(args ...any)             { c.Fatalf("%s", fmt.Sprint(args...)) }
func (c *console) Skipf(format string, args ...any) {
	c.Fatalf(format+", or choose with -workloads and -only", args...)
}

func (c *console) Errorf(format string, args ...any) {
	c.failed.Store(true)
	c.Logf("bench: "+format, args...)
}

func (c *console) Fatalf(format string, args ...any) {
	c.Errorf(format, args...)
	runtime.Goexit()
}

// A scope has cleanups and temporary folders of its own.
type scope struct {
	testing.TB
	cleanups []func()
}

// within calls work, and then stops and removes whatever that has started and made.
func within(parent testing.TB, work func(testing.TB)) {
	s := &scope{TB: parent}
	defer func() {
		for _, cleanup := range slices.Backward(s.cleanups) {
			cleanup()
		}
	}()
	work(s)
}

func (s *scope) Cleanup(cleanup func()) { s.cleanups = append(s.cleanups, cleanup) }

func (s *scope) TempDir() string {
	dir, err := os.MkdirTemp("", "amqp-gw-bench-")
	check(s, err)
	s.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
