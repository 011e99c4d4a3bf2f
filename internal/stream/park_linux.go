package stream

import (
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Park calls resume once, on a new goroutine, when the stream is readable or closed, or
// for no reason. Until then it needs no goroutine, whose stack would outweigh the rest of it.
func (s *Stream) Park(resume func()) {
	tcp, ok := s.socket.(*net.TCPConn)
	if !ok || lot.enter(s.shared, parked{tcp, resume}) != nil {
		go resume()
	} else if s.state.Load() == closed { // Close may have looked too early
		s.unpark()
	}
}

func (s *Stream) unpark() {
	if place := s.place.Load(); place != 0 {
		lot.leave(place)
	}
}

// lot holds all parked streams. Its epoll set and goroutine exist only while there are any.
var lot = parkingLot{places: map[uint64]parked{}}

type parkingLot struct {
	mu        sync.Mutex
	places    map[uint64]parked
	lastPlace uint64 // never used twice, so a late event wakes nobody
	epoll     *os.File
	epollFD   int
}

type parked struct {
	socket *net.TCPConn
	resume func()
}

func (l *parkingLot) enter(s *shared, p parked) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.closeIfEmpty()
	if l.epoll == nil {
		if err := l.open(); err != nil {
			return err
		}
	}
	l.lastPlace++
	if err := l.control(unix.EPOLL_CTL_ADD, p.socket, l.lastPlace); err != nil {
		return err
	}
	l.places[l.lastPlace] = p
	s.place.Store(l.lastPlace)
	return nil
}

func (l *parkingLot) leave(place uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	p, ok := l.places[place]
	if !ok {
		return
	}
	delete(l.places, place)
	_ = l.control(unix.EPOLL_CTL_DEL, p.socket, place) // a closed socket has left by itself
	l.closeIfEmpty()
	go p.resume()
}

func (l *parkingLot) control(operation int, socket *net.TCPConn, place uint64) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT, Fd: int32(place), Pad: int32(place >> 32)}
	closed := raw.Control(func(fd uintptr) { err = unix.EpollCtl(l.epollFD, operation, int(fd), &event) })
	return errors.Join(closed, err)
}

// open makes an epoll set that is itself waited for through the runtime's.
func (l *parkingLot) open() error {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return err
	}
	err = unix.SetNonblock(fd, true)
	l.epoll, l.epollFD = os.NewFile(uintptr(fd), "epoll"), fd
	raw, rawErr := l.epoll.SyscallConn()
	// Only a file that the runtime can wait for takes a deadline.
	if err := errors.Join(err, rawErr, l.epoll.SetReadDeadline(time.Time{})); err != nil {
		return err
	}
	go func() { _ = raw.Read(l.wake) }() // until the set is closed
	return nil
}

// wake resumes the streams that are readable.
func (l *parkingLot) wake(epoll uintptr) (stop bool) {
	var events [64]unix.EpollEvent
	for {
		n, _ := unix.EpollWait(int(epoll), events[:], 0) // with no timeout to wait out, it cannot fail
		for _, event := range events[:max(n, 0)] {
			l.leave(uint64(uint32(event.Fd)) | uint64(event.Pad)<<32)
		}
		if n < len(events) {
			return false
		}
	}
}

func (l *parkingLot) closeIfEmpty() {
	if len(l.places) == 0 && l.epoll != nil {
		go l.epoll.Close() // which waits for wake to return
		l.epoll = nil
	}
}
