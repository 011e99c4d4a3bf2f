package peers

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// Front stands for a server at another address, as one more machine or a firewall would.
type Front struct {
	Address string
	Dials   atomic.Int64 // connections accepted
	HangsUp atomic.Bool  // on new connections
	Silent  atomic.Bool  // it swallows what clients send

	forgotten atomic.Int64 // the connections up to this number
}

// StartFront relays from address to target. The test skips where the system has no such loopback address.
func StartFront(t testing.TB, address, target string) *Front {
	t.Helper()
	listener, err := net.Listen("tcp", address)
	if err != nil {
		Missing(t, "the loopback address "+address)
	}
	f := &Front{Address: listener.Addr().String()}
	ended := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			number := f.Dials.Add(1)
			running.Go(func() { f.relay(client, number, target, ended) })
		}
	})
	t.Cleanup(func() {
		close(ended)
		listener.Close()
		running.Wait()
	})
	return f
}

// Forget makes the connections so far go silent for good, without a word to either end.
func (f *Front) Forget() { f.forgotten.Store(f.Dials.Load()) }

func (f *Front) relay(client net.Conn, number int64, target string, ended <-chan struct{}) {
	defer client.Close()
	if f.HangsUp.Load() {
		return
	}
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer server.Close()
	done := make(chan struct{}, 2)
	pass := func(to, from net.Conn) {
		_, _ = io.Copy(muted{to, func() bool { return f.Silent.Load() || number <= f.forgotten.Load() }}, from)
		done <- struct{}{}
	}
	go pass(server, client)
	go pass(client, server)
	select {
	case <-done:
	case <-ended:
	}
}

type muted struct {
	io.Writer
	silent func() bool
}

func (w muted) Write(p []byte) (int, error) {
	if w.silent() {
		return len(p), nil
	}
	return w.Writer.Write(p)
}
