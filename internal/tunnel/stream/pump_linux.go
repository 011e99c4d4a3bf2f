package stream

import (
	"errors"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// A socket that wakes us busyWakes times within busyWindow is busy.
	busyWakes  = 32
	busyWindow = 100 * time.Millisecond
	// quietAfter is how long a silent socket keeps its goroutine.
	quietAfter = time.Second
	// longRun is how many steps in a row may go by without the runtime's knowledge.
	longRun = 32
)

func (s *Stream) pump(deliver func([]byte)) error {
	tcp, ok := s.socket.(*net.TCPConn)
	if !ok || s.under != nil && s.under.under != nil {
		return s.pumpPortably(deliver)
	}
	if s.tls != nil {
		s.under.polled = true
		// Even with no records read ahead, crypto/tls may hold the rest of one.
		if err := s.open(s.under.takeReadAhead(), deliver); err != nil {
			return err
		}
	}
	take := func(p []byte) error {
		if s.tls != nil {
			return s.open(p, deliver)
		}
		deliver(p)
		return nil
	}
	return s.poll(tcp, func(fd uintptr) (int, bool, error) { return readOnce(fd, take) })
}

// readOnce is a step for poll. It borrows a buffer for no longer than that.
func readOnce(fd uintptr, take func([]byte) error) (n int, emptied bool, err error) {
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	if n, err = attempt("read", func() (int, error) { return unix.Read(int(fd), buf[:batchSize]) }); n > 0 {
		err = take(buf[:n])
	}
	return n, n < batchSize, err
}

// attempt makes a system call that moves bytes. It returns 0 and no error where that would have to wait.
func attempt(name string, call func() (int, error)) (int, error) {
	for {
		switch n, err := call(); {
		case n > 0:
			return n, nil
		case err == nil:
			return 0, io.EOF
		case errors.Is(err, unix.EAGAIN):
			return 0, nil
		case !errors.Is(err, unix.EINTR):
			return 0, os.NewSyscallError(name, err)
		}
	}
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

// poll calls step whenever the socket is readable, until that fails or the socket falls quiet.
// A step returns how much it took, and whether that was all there was.
//
// The whole loop runs inside one RawConn.Read, where the runtime remembers readiness
// between calls. So a busy socket that a step has emptied skips the one that would only
// say EAGAIN. That step would also find an end of stream that came with the data, so a
// short deadline makes up for it.
func (s *Stream) poll(conn *net.TCPConn, step func(fd uintptr) (n int, emptied bool, err error)) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var (
		failure error
		busy    bool
		wakes   int
		heard   = time.Now()
		since   = heard
	)
	readable := func(fd uintptr) (stop bool) {
		for steps := 1; ; steps++ {
			// The runtime reports a closed socket only to a reader that waits, which a fast peer can prevent.
			if s.state.Load() == closed {
				failure = net.ErrClosed
				return true
			}
			n, emptied, err := step(fd)
			if failure = err; err != nil || n == 0 && steps == 1 {
				return err != nil
			}
			if n == 0 || emptied && busy {
				break
			}
			if steps%longRun == 0 {
				wakeRuntime()
			}
		}
		heard = time.Now()
		if wakes++; wakes == busyWakes {
			if heard.Sub(since) < busyWindow {
				busy = conn.SetReadDeadline(heard.Add(busyWindow)) == nil
			}
			wakes, since = 0, heard
		}
		return false
	}
	for {
		if err := conn.SetReadDeadline(heard.Add(quietAfter)); err != nil {
			return err
		}
		switch err := raw.Read(readable); {
		case err == nil:
			return failure
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return err
		case time.Since(heard) >= quietAfter:
			return ErrQuiet
		}
		busy = false
	}
}
