package stream

import (
	"cmp"
	"errors"
	"net"
	"os"
	"time"
)

const (
	// A silent socket keeps its goroutine for quietAfter, and up to quietSlack longer, since moving a deadline is dear.
	quietAfter, quietSlack = time.Second, time.Second / 4
	// busyWakes is how often a socket wakes us before askWhatIsLeft is worth its own call.
	busyWakes = 4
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
	err := s.poll(tcp, func(fd uintptr) (int, bool, error) { return readOnce(fd, take) })
	if s.tls != nil && errors.Is(err, ErrQuiet) {
		return cmp.Or(s.rest(deliver), err)
	}
	return err
}

// readOnce is a step for poll. It borrows a buffer for no longer than that.
func readOnce(fd uintptr, take func([]byte) error) (n int, emptied bool, err error) {
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	if n, emptied, err = receive(fd, buf[:batchSize]); n > 0 {
		err = take(buf[:n])
	}
	return n, emptied, err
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
// between calls. So a step that has emptied the socket needs none after it to say EAGAIN.
func (s *Stream) poll(conn *net.TCPConn, step func(fd uintptr) (n int, emptied bool, err error)) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var (
		failure error
		wakes   int
		renewed time.Time
	)
	readable := func(fd uintptr) (stop bool) {
		if wakes++; wakes == busyWakes {
			askWhatIsLeft(fd)
		}
		for steps := 1; ; steps++ {
			// The runtime reports a closed socket only to a reader that waits, which a fast peer can prevent.
			if s.state.Load() == closed {
				failure = net.ErrClosed
				return true
			}
			n, emptied, err := step(fd)
			if failure = err; err != nil {
				return true
			}
			if n == 0 || emptied {
				break
			}
			if steps%longRun == 0 {
				wakeRuntime()
			}
		}
		if time.Since(renewed) > quietSlack {
			renewed = time.Now()
			failure = conn.SetReadDeadline(renewed.Add(quietAfter + quietSlack))
		}
		return failure != nil
	}
	if err := conn.SetReadDeadline(time.Time{}); err != nil {
		return err
	}
	switch err := raw.Read(readable); {
	case err == nil:
		return failure
	case errors.Is(err, os.ErrDeadlineExceeded):
		return ErrQuiet
	default:
		return err
	}
}
