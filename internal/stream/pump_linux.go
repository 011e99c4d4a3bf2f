package stream

import (
	"cmp"
	"errors"
	"io"
	"net"
	"os"
	"time"
)

const (
	// A silent socket keeps its goroutine for quietAfter. It may be up to quietSlack
	// longer, because moving the deadline after every read would cost too much.
	quietAfter, quietSlack = time.Second, time.Second / 4
	// busyWakes is how often a socket must become readable before enableINQ is worth its system call.
	busyWakes = 4
	// longRun is how many steps may follow each other before wakeRuntime is called.
	longRun = 32
)

// errLeftOver ends a connection whose input would otherwise be lost.
var errLeftOver = errors.New("crypto/tls left input unread, which the fast path does not expect; set AMQP_GW_FAST_PATH=off")

// fastSocket returns the socket if the fast path may use it, and otherwise nil.
func (s *Stream) fastSocket() *net.TCPConn {
	if tcp, ok := s.socket.(*net.TCPConn); ok && !s.portable {
		return tcp
	}
	return nil
}

func (s *Stream) pump(deliver func([]byte)) error {
	tcp := s.fastSocket()
	if tcp == nil || s.under != nil && s.under.under != nil {
		return s.pumpPortably(deliver)
	}
	if s.tls != nil {
		s.under.polled = true
		// Even with no records read ahead, crypto/tls may hold the rest of one.
		if err := s.decrypt(s.under.takeReadAhead(), deliver); err != nil {
			return err
		}
	}
	take := func(p []byte) error {
		if s.tls != nil {
			return s.decrypt(p, deliver)
		}
		deliver(p)
		return nil
	}
	err := s.poll(tcp, func(fd uintptr) (int, bool, error) { return readOnce(fd, take) })
	switch {
	case s.tls == nil:
	case errors.Is(err, ErrQuiet):
		return cmp.Or(s.freeRecordBuffer(deliver), err)
	case errors.Is(err, io.EOF) && s.records.header > 0: // crypto/tls holds a part of a record.
		return io.ErrUnexpectedEOF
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

// decrypt passes a batch of records through crypto/tls and delivers their content in one piece.
//
// crypto/tls has no call that takes bytes, only one that reads them, and a blocked read would hold
// a goroutine and a buffer. So the batch becomes the input of the stream beneath, and a read past
// its end fails with os.ErrDeadlineExceeded, as that of a socket with a deadline does. This relies
// on crypto/tls continuing after a read timeout, even within a record. net.Conn promises that for
// deadlines, and tls.Conn makes an exception only for writes. Should it ever stop, it would leave
// the next batch unread, and the connection ends with errLeftOver.
func (s *Stream) decrypt(batch []byte, deliver func([]byte)) error {
	plain := buffers.Get().(*buffer)
	defer buffers.Put(plain)
	s.under.in = batch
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
	unread := len(s.under.in)
	s.under.in = nil
	switch {
	case !errors.Is(err, os.ErrDeadlineExceeded):
		return err
	case unread > 0:
		return errLeftOver
	}
	return nil
}

// poll calls step whenever the socket is readable, until that fails or the socket falls quiet.
// A step returns how much it took, and whether that was all there was.
//
// Waiting through RawConn.Read, and not in a read, is what lets a step borrow its buffer only while
// there are bytes. The whole loop runs inside one such call, and a step that has emptied the socket
// is not followed by another that would only get EAGAIN. That relies on the runtime remembering any
// readiness that arrives while the callback runs. If it did not, input would wait until the socket
// fell quiet and Park found it readable.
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
			enableINQ(fd)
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
