package stream

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// readAhead is the least room offered to a read during the handshake.
const readAhead = 512

// socket is the connection beneath every layer. It supplies addresses and deadlines.
type socket = net.Conn

// A Stream is a net.Conn that can look ahead and that holds what is written
// until Flush, or until a read has to wait for the peer. One goroutine may read
// while others write.
type Stream struct {
	socket
	tls     *tls.Conn // nil in the clear
	under   *Stream   // carries tls's records
	records *records  // the view of under that tls reads from

	in     []byte // read ahead and not yet consumed
	space  []byte // the array that in normally lies in
	polled bool   // Pump supplies in, so a read times out at once when that is empty

	waiting atomic.Bool // a reader is waiting for the peer
	*shared
	mu     sync.Mutex // guards out and the order of writes
	out    []byte     // written and not yet sent
	writer io.Writer  // what Send writes to, chosen at its first call
}

// shared is what all layers over one socket have in common.
type shared struct {
	parkID   atomic.Uint64 // the id under which it was last parked, or 0
	state    atomic.Int32
	portable bool // DisableFastPath was called
}

// The states of a stream.
const (
	idle    = iota
	pumping // inside Pump or Splice
	closed
)

// New returns a stream over conn, which it closes when it is closed.
// A *net.TCPConn gets the fast path; any other net.Conn works.
func New(conn net.Conn) *Stream { return &Stream{socket: conn, shared: new(shared)} }

// DisableFastPath selects the portable pump: no raw system calls, splicing, parking or
// freeing of pages. It must be called before the first Pump, Send or CanSplice.
func (s *Stream) DisableFastPath() { s.portable = true }

// layer returns what this stream's own bytes pass through next.
func (s *Stream) layer() io.ReadWriter {
	if s.tls != nil {
		return s.tls
	}
	return s.socket
}

// Peek returns the next n bytes without consuming them, or fewer and the reason.
// They are valid until the next read. The caller bounds n.
func (s *Stream) Peek(n int) ([]byte, error) {
	for len(s.in) < n {
		if s.polled {
			return s.in, os.ErrDeadlineExceeded // see decrypt
		}
		if len(s.in) == 0 {
			s.in = s.space
		}
		if len(s.in) == cap(s.in) {
			s.in = slices.Grow(s.in, readAhead)
			s.space = s.in[:0]
		}
		got, err := s.await(s.in[len(s.in):cap(s.in)])
		s.in = s.in[:len(s.in)+got]
		if err != nil && len(s.in) < n {
			return s.in, err
		}
	}
	return s.in[:n], nil
}

// Read implements io.Reader.
func (s *Stream) Read(p []byte) (int, error) {
	if len(s.in) == 0 && len(p) >= readAhead {
		return s.await(p)
	}
	if _, err := s.Peek(min(1, len(p))); err != nil {
		return 0, err
	}
	n := copy(p, s.in)
	s.in = s.in[n:]
	return n, nil
}

// await reads from the next layer, first passing on what the peer may be waiting for.
func (s *Stream) await(p []byte) (int, error) {
	s.waiting.Store(true)
	defer s.waiting.Store(false)
	// Whoever else holds the lock is sending already, or will see that we wait.
	if s.mu.TryLock() {
		err := s.push()
		s.mu.Unlock()
		// After any other failure the peer's last bytes may still be there to read.
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return 0, err
		}
	}
	return s.layer().Read(p)
}

// Write holds p for sending. It sends at once if another goroutine is waiting
// in a read, and first sends what it holds if that has grown large.
func (s *Stream) Write(p []byte) (int, error) {
	if err := s.hold(p); err != nil {
		return 0, err
	}
	if s.waiting.Load() {
		return len(p), s.Flush()
	}
	return len(p), nil
}

func (s *Stream) hold(p []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.out)+len(p) > bufferSize {
		if err := s.push(); err != nil {
			return err
		}
	}
	s.out = append(s.out, p...)
	return nil
}

// push hands what is held to the next layer. The caller holds mu.
func (s *Stream) push() error {
	if len(s.out) == 0 {
		return nil
	}
	n, err := s.layer().Write(s.out)
	s.out = s.out[:copy(s.out, s.out[n:])]
	return err
}

// Flush sends everything that has been written.
func (s *Stream) Flush() error {
	s.mu.Lock()
	err := s.push()
	s.mu.Unlock()
	if err == nil && s.under != nil {
		return s.under.Flush()
	}
	return err
}

// CloseWrite flushes, ends TLS with close_notify, and shuts the socket's write side.
// It returns errors.ErrUnsupported if no layer can tell the peer, as with a WebSocket.
func (s *Stream) CloseWrite() error {
	s.mu.Lock()
	err := s.push()
	s.mu.Unlock()
	if err != nil {
		return err
	}
	if s.tls != nil {
		if err := s.tls.CloseWrite(); err != nil {
			return err
		}
		if err := s.under.CloseWrite(); !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
		return nil
	}
	if half, ok := s.socket.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// Linger ends the stream within d, in a way that lets the peer read all that was
// written: closing a socket with unread input would send a reset, which can
// overtake it. Nothing else may be reading.
func (s *Stream) Linger(d time.Duration) {
	defer s.Close()
	if s.SetDeadline(time.Now().Add(d)) == nil && s.CloseWrite() == nil {
		_, _ = io.Copy(io.Discard, struct{ io.Reader }{s.socket})
	}
}

// Close closes the socket and drops what is held. It never blocks, and may be
// called from any goroutine, more than once.
func (s *Stream) Close() error {
	was := s.state.Swap(closed)
	s.unpark()
	if _, tcp := s.socket.(*net.TCPConn); tcp && was == idle {
		return s.socket.Close()
	}
	// A WebSocket's Close talks to the peer, and a socket's waits for Pump's callback.
	if was != closed {
		go s.socket.Close()
	}
	return nil
}
