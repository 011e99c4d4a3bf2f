package stream

import (
	"errors"
	"net"
	"sync"
	"testing"
)

// Each resume must come exactly once: a second would panic, and a missing one hang.
func TestParkResumesOnceWhateverRacesWithIt(t *testing.T) {
	var resumed sync.WaitGroup
	for i := range 300 {
		near, far := sockets(t)
		s := New(near)
		resumed.Add(1)
		if i%3 != 0 {
			resumed.Go(func() { _, _ = far.Write([]byte{0}) })
		}
		if i%3 != 1 {
			resumed.Go(func() { s.Close() })
		}
		s.Park(resumed.Done)
	}
	resumed.Wait()
	poller.mu.Lock()
	defer poller.mu.Unlock()
	if len(poller.streams) > 0 || poller.epoll != nil {
		t.Errorf("%d streams and the epoll set %v are left", len(poller.streams), poller.epoll)
	}
}

func TestManyParkedStreamsWakeTogether(t *testing.T) {
	var resumed sync.WaitGroup
	var peers []net.Conn
	for range 200 {
		near, far := sockets(t)
		resumed.Add(1)
		New(near).Park(resumed.Done)
		peers = append(peers, far)
	}
	poller.mu.Lock() // so that the events pile up
	for _, far := range peers {
		far.Close()
	}
	poller.mu.Unlock()
	resumed.Wait()
}

func TestARecordOutlastsAQuietSpell(t *testing.T) {
	near, far := sockets(t)
	s, peer := secured(t, New(near), New(far))
	record := encrypt(t, peer, "cut in two")
	write(t, far, record[:9])
	var got []byte
	collect := func(p []byte) { got = append(got, p...) }
	if err := s.Pump(collect); !errors.Is(err, ErrQuiet) {
		t.Fatalf("Pump returned %v", err)
	}
	ended := make(chan error)
	s.Park(func() { ended <- s.Pump(collect) })
	write(t, far, record[9:])
	check(t, far.(*net.TCPConn).CloseWrite())
	if err := <-ended; err != nil || string(got) != "cut in two" {
		t.Errorf("got %q, %v", got, err)
	}
}
