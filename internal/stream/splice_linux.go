package stream

import (
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	pipeSize = 512 << 10
	// maxPipes bounds the files that pipes take, because each peer that stops reading holds one.
	maxPipes = 64
)

var (
	openPipes  = make(chan struct{}, maxPipes)
	sparePipes = make(chan pipe, 32) // empty ones, between uses; any more are closed
)

type pipe struct{ r, w int }

func borrowPipe() (_ pipe, ok bool) {
	select {
	case p := <-sparePipes:
		return p, true
	default:
	}
	select {
	case openPipes <- struct{}{}:
	default:
		return pipe{}, false
	}
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		<-openPipes
		return pipe{}, false
	}
	// Past the user's quota of pipe pages this fails, and the pipe stays small.
	_, _ = unix.FcntlInt(uintptr(fds[0]), unix.F_SETPIPE_SZ, pipeSize)
	return pipe{r: fds[0], w: fds[1]}, true
}

func (p pipe) release() {
	select {
	case sparePipes <- p:
	default:
		p.close()
	}
}

func (p pipe) close() {
	_ = unix.Close(p.r)
	_ = unix.Close(p.w)
	<-openPipes
}

// CanSplice reports whether Splice works between two streams: both are TCP in the clear, on the fast path.
func CanSplice(a, b *Stream) bool { return a.clearTCP() != nil && b.clearTCP() != nil }

func (s *Stream) clearTCP() *net.TCPConn {
	if s.tls != nil {
		return nil
	}
	return s.fastSocket()
}

// Splice is like Pump, but sends the bytes to dst and tells meter of each batch. It returns an
// error that wraps ErrSend if dst failed, after which Pump can take over, and ErrQuiet as Pump does.
//
// splice(2) moves the bytes from one socket to the other through a pipe, which saves copying them
// into this process and out again. io.Copy does the same, but holds a pipe and a goroutine while it
// waits. Here all connections share a few pipes, and bytes are copied while none is free. That relies
// on a pipe being empty when it is released, so one that could not be drained is closed.
func (s *Stream) Splice(dst *Stream, meter Meter) error {
	if !CanSplice(s, dst) {
		return errors.ErrUnsupported
	}
	if !s.state.CompareAndSwap(idle, pumping) {
		return net.ErrClosed
	}
	defer s.state.CompareAndSwap(pumping, idle)
	to, err := dst.clearTCP().SyscallConn()
	if err != nil {
		return err
	}
	sp := &splicer{dst: dst, to: to, meter: meter}
	if err := sp.send(s.takeReadAhead()); err != nil {
		return err
	}
	sp.onWritable = sp.drain
	if err := s.poll(s.clearTCP(), sp.move); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// A splicer moves bytes from a socket through a borrowed pipe to another socket.
type splicer struct {
	dst        *Stream
	to         syscall.RawConn // dst's
	meter      Meter
	onWritable func(uintptr) bool // drain, bound once
	pipe       pipe
	inPipe     int
	err        error
}

// send passes on bytes that have entered the process.
func (sp *splicer) send(p []byte) error {
	sp.meter.BeginBatch(len(p))
	defer sp.meter.EndBatch()
	if err := sp.dst.Send(p); err != nil {
		return fmt.Errorf("%w: %w", ErrSend, err)
	}
	return nil
}

// move passes on a pipeful from fd. Small packets fill a pipe early, so it cannot tell that fd is empty.
func (sp *splicer) move(fd uintptr) (n int, emptied bool, err error) {
	var ok bool
	if sp.pipe, ok = borrowPipe(); !ok {
		return readOnce(fd, sp.send)
	}
	if n, err = splice(fd, uintptr(sp.pipe.w), pipeSize); n > 0 {
		sp.inPipe = n
		sp.meter.BeginBatch(n)
		if err = sp.to.Write(sp.onWritable); err == nil {
			err = sp.err
		}
		sp.meter.EndBatch()
		if err != nil {
			sp.pipe.close()
			return 0, false, fmt.Errorf("%w: %w", ErrSend, err)
		}
	}
	sp.pipe.release()
	return n, false, err
}

// drain empties the pipe into fd, and reports false if it must wait for room.
func (sp *splicer) drain(fd uintptr) bool {
	for sp.inPipe > 0 {
		var n int
		if n, sp.err = splice(uintptr(sp.pipe.r), fd, sp.inPipe); n == 0 {
			return sp.err != nil
		}
		sp.inPipe -= n
	}
	return true
}
