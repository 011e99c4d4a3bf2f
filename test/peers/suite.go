package peers

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"
)

// Runner is what goleak.VerifyTestMain and testscript.Main take in place of a testing.M.
type Runner interface{ Run() int }

// Suite returns m, extended to stop and remove what Once made:
//
//	func TestMain(m *testing.M) { goleak.VerifyTestMain(peers.Suite(m)) }
func Suite(m Runner) Runner {
	suite.tests = m
	return &suite
}

var suite suiteState

type suiteState struct {
	tests    Runner
	mu       sync.Mutex
	cleanups []func()
	failed   bool
}

func (s *suiteState) Run() int {
	code := s.tests.Run()
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
	if s.failed {
		return 1
	}
	return code
}

// Once returns a function that calls start on first use and shares the result among all
// tests of the binary. The cleanups and temporary folders of start last until Suite ends.
func Once[T any](start func(testing.TB) T) func(testing.TB) T {
	var mu sync.Mutex
	var value *T
	return func(t testing.TB) T {
		t.Helper()
		mu.Lock()
		defer mu.Unlock()
		if suite.tests == nil {
			t.Fatal("this package's TestMain must run peers.Suite(m)")
		}
		if value == nil {
			value = new(start(suiteTB{t}))
		}
		return *value
	}
}

// suiteTB replaces the methods that may be called after the first test has ended.
type suiteTB struct{ testing.TB }

func (suiteTB) Cleanup(cleanup func()) {
	suite.mu.Lock()
	defer suite.mu.Unlock()
	suite.cleanups = append(suite.cleanups, cleanup)
}

func (s suiteTB) TempDir() string {
	dir, err := os.MkdirTemp("", "amqp-gw-test-")
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func (suiteTB) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (s suiteTB) Errorf(format string, args ...any) {
	s.Logf(format, args...)
	suite.mu.Lock()
	defer suite.mu.Unlock()
	suite.failed = true
}
