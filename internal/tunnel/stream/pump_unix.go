//go:build unix

package stream

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"
)

// A socket that wakes us busyWakes times within busyWindow is busy.
const (
	busyWakes  = 32
	busyWindow = 100 * time.Millisecond
)

func (s *Stream) pump(deliver func([]byte)) error {
	tcp, ok := s.socket.(*net.TCPConn)
	if !ok || s.under != nil && s.under.under != nil {
		return s.pumpPortably(deliver)
	}
	if s.tls == nil {
		return s.poll(tcp, func(p []byte) error {
			deliver(p)
			return nil
		})
	}
	s.under.polled = true
	open := func(sealed []byte) error { return s.open(sealed, deliver) }
	// Even with no records read ahead, crypto/tls may hold the rest of one.
	if err := open(s.under.takeReadAhead()); err != nil {
		return err
	}
	return s.poll(tcp, open)
}

// open decrypts a batch of records and delivers their content in one piece.
func (s *Stream) open(sealed []byte, deliver func([]byte)) error {
	plain := buffers.Get().(*buffer)
	defer buffers.Put(plain)
	s.under.in = sealed
	var err error
	for n, more := 0, true; more; {
		var got int
		got, err = s.tls.Read(plain[n:batchSize])
		n += got
		full := n == batchSize
		// A read that left room has used up its record, and crypto/tls is never given the next.
		more = err == nil && (full || len(s.under.in) > 0)
		if full || !more && n > 0 {
			deliver(plain[:n])
			n = 0
		}
	}
	s.under.in = nil
	if errors.Is(err, errWouldBlock) {
		return nil
	}
	return err
}

// poll delivers what arrives on conn, borrowing a buffer only while it is readable.
//
// The whole loop runs inside one RawConn.Read, where the runtime remembers readiness
// between calls. A short read has emptied the socket, so a busy one skips the read that
// would only say EAGAIN. That read would also find an end of stream that came with
// the data, so a deadline makes up for it once the socket falls quiet.
func (s *Stream) poll(conn *net.TCPConn, deliver func([]byte) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var (
		failure error
		busy    bool
		wakes   int
		since   = time.Now()
	)
	readable := func(fd uintptr) (stop bool) {
		if wakes++; wakes == busyWakes {
			now := time.Now()
			if now.Sub(since) < busyWindow {
				busy = conn.SetReadDeadline(now.Add(busyWindow)) == nil
			}
			wakes, since = 0, now
		}
		for more := true; more && failure == nil; {
			var n int
			n, failure = s.readOnce(int(fd), deliver)
			more = n == batchSize || n > 0 && !busy
		}
		return failure != nil
	}
	for {
		err := raw.Read(readable)
		if err == nil {
			return failure
		}
		if !busy || !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		busy = false
		if err := conn.SetReadDeadline(time.Time{}); err != nil {
			return err
		}
	}
}

// readOnce delivers what one read yields and returns its size: 0 if there was nothing.
func (s *Stream) readOnce(fd int, deliver func([]byte) error) (int, error) {
	// The runtime reports a closed socket only to a reader that waits, which a fast peer can prevent.
	if s.state.Load() == closed {
		return 0, net.ErrClosed
	}
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	for {
		n, err := syscall.Read(fd, buf[:batchSize])
		switch {
		case n > 0:
			return n, deliver(buf[:n])
		case err == nil:
			return 0, io.EOF
		case errors.Is(err, syscall.EAGAIN):
			return 0, nil
		case !errors.Is(err, syscall.EINTR):
			return 0, os.NewSyscallError("read", err)
		}
	}
}
