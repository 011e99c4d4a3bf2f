package stream

import (
	"errors"
	"io"
	"net"
	"sync"
)

const (
	bufferSize = 132 << 10
	// batchSize is the most read at once. Encrypted into TLS records, it still fits one buffer.
	batchSize = 128 << 10
	// idleSize is the buffer with which the portable pump waits.
	idleSize = 4 << 10
)

type buffer [bufferSize]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

var (
	// ErrSend marks a failure of Splice's destination, not of its source.
	ErrSend = errors.New("sending failed")
	// ErrQuiet says that the peer has been silent for a while. The caller continues with Park.
	ErrQuiet = errors.New("the peer is quiet")
)

// A Meter is told of the batches that Splice moves. Between its two calls the source is not read.
type Meter interface {
	BeginBatch(size int)
	EndBatch()
}

// Pump calls deliver with everything that the peer sends, beginning with what was
// read ahead, until the stream ends (nil), fails or falls quiet (ErrQuiet). The bytes are
// valid only until deliver returns. Pump never flushes, and it owns the read deadline; to
// stop it, close the stream.
func (s *Stream) Pump(deliver func([]byte)) error {
	if !s.state.CompareAndSwap(idle, pumping) {
		return net.ErrClosed
	}
	defer s.state.CompareAndSwap(pumping, idle)
	if ahead := s.takeReadAhead(); len(ahead) > 0 {
		deliver(ahead)
	}
	if err := s.pump(deliver); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func (s *Stream) takeReadAhead() []byte {
	ahead := s.in
	s.in, s.space = nil, nil
	return ahead
}

// pumpPortably waits with a small buffer and borrows a large one when that fills.
func (s *Stream) pumpPortably(deliver func([]byte)) error {
	relay := func(p []byte) (full bool, err error) {
		if s.state.Load() == closed { // Close may not have reached the socket yet.
			return false, net.ErrClosed
		}
		n, err := s.layer().Read(p)
		if n > 0 {
			deliver(p[:n])
		}
		return n == len(p), err
	}
	small := make([]byte, idleSize)
	for {
		full, err := relay(small)
		for full && err == nil {
			large := buffers.Get().(*buffer)
			full, err = relay(large[:batchSize])
			buffers.Put(large)
		}
		if err != nil {
			return err
		}
	}
}

// Send sends what is held and then p, and keeps no buffer. All the TLS records leave in one write.
// After a failure the stream can only be closed.
func (s *Stream) Send(p []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.under == nil {
		return s.pushWith(p)
	}
	encrypted := buffers.Get().(*buffer)
	s.under.mu.Lock()
	s.under.out = append(encrypted[:0], s.under.out...)
	s.under.mu.Unlock()
	err := s.pushWith(p)
	if sendErr := s.under.Send(nil); err == nil {
		err = sendErr
	}
	buffers.Put(encrypted)
	return err
}

// pushWith hands what is held and then p to the next layer. The caller holds mu.
func (s *Stream) pushWith(p []byte) error {
	if len(s.out) > 0 {
		p = append(s.out, p...)
	}
	s.out = nil
	if len(p) == 0 {
		return nil
	}
	if s.tls != nil {
		_, err := s.tls.Write(p)
		return err
	}
	if s.writer == nil {
		s.writer = s.socketWriter()
	}
	_, err := s.writer.Write(p)
	return err
}
