package stream

import (
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Park calls resume once, on a new goroutine, when the stream is readable or closed.
// If it cannot wait for that, it calls resume at once.
//
// The Go runtime can wait for a socket only with a goroutine, whose stack would be most of an idle
// connection's memory. So parked sockets join one epoll set of our own, and one goroutine waits for
// them all. That relies on Linux letting a socket be in two epoll sets, ours and the runtime's, and
// on the runtime being able to wait for an epoll set as for any other file.
func (s *Stream) Park(resume func()) {
	tcp := s.fastSocket()
	if tcp == nil || poller.add(s.shared, parked{tcp, resume}) != nil {
		go resume()
	} else if s.state.Load() == closed { // Close may have run before the stream was added.
		s.unpark()
	}
}

func (s *Stream) unpark() {
	if id := s.parkID.Load(); id != 0 {
		poller.resume(id)
	}
}

// poller watches all parked streams. Its epoll set and goroutine exist only while there are any.
var poller = idlePoller{streams: map[uint64]parked{}}

type idlePoller struct {
	mu      sync.Mutex
	streams map[uint64]parked
	lastID  uint64 // An id is never used twice, so a late event resumes nothing.
	epoll   *os.File
	epollFD int
}

type parked struct {
	socket *net.TCPConn
	resume func()
}

func (ip *idlePoller) add(s *shared, p parked) error {
	ip.mu.Lock()
	defer ip.mu.Unlock()
	defer ip.closeIfEmpty()
	if ip.epoll == nil {
		if err := ip.open(); err != nil {
			return err
		}
	}
	ip.lastID++
	if err := ip.control(unix.EPOLL_CTL_ADD, p.socket, ip.lastID); err != nil {
		return err
	}
	ip.streams[ip.lastID] = p
	s.parkID.Store(ip.lastID)
	return nil
}

// resume removes a stream from the set, if it is still there, and starts its function.
func (ip *idlePoller) resume(id uint64) {
	ip.mu.Lock()
	defer ip.mu.Unlock()
	p, ok := ip.streams[id]
	if !ok {
		return
	}
	delete(ip.streams, id)
	_ = ip.control(unix.EPOLL_CTL_DEL, p.socket, id) // This fails for a closed socket, which the kernel has removed.
	ip.closeIfEmpty()
	go p.resume()
}

func (ip *idlePoller) control(operation int, socket *net.TCPConn, id uint64) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT, Fd: int32(id), Pad: int32(id >> 32)}
	closed := raw.Control(func(fd uintptr) { err = unix.EpollCtl(ip.epollFD, operation, int(fd), &event) })
	return errors.Join(closed, err)
}

// open makes an epoll set that is itself waited for through the runtime's.
func (ip *idlePoller) open() error {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return err
	}
	err = unix.SetNonblock(fd, true)
	ip.epoll, ip.epollFD = os.NewFile(uintptr(fd), "epoll"), fd
	raw, rawErr := ip.epoll.SyscallConn()
	// Only a file that the runtime can wait for takes a deadline.
	if err := errors.Join(err, rawErr, ip.epoll.SetReadDeadline(time.Time{})); err != nil {
		return err
	}
	go func() { _ = raw.Read(ip.wake) }() // until the set is closed
	return nil
}

// wake resumes the streams that are readable.
func (ip *idlePoller) wake(epoll uintptr) (stop bool) {
	var events [64]unix.EpollEvent
	for {
		n, _ := unix.EpollWait(int(epoll), events[:], 0) // It does not wait, so it cannot be interrupted.
		for _, event := range events[:max(n, 0)] {
			ip.resume(uint64(uint32(event.Fd)) | uint64(event.Pad)<<32)
		}
		if n < len(events) {
			return false
		}
	}
}

func (ip *idlePoller) closeIfEmpty() {
	if len(ip.streams) == 0 && ip.epoll != nil {
		go ip.epoll.Close() // Close waits for wake, which may be the caller.
		ip.epoll = nil
	}
}
