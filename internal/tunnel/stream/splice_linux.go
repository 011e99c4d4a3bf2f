package stream

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	pipeSize = 512 << 10
	// A peer that stops reading holds a pipe, and the cap on connections leaves only so many files spare.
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

func (p pipe) giveBack() {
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

// CanSplice reports whether Splice works between two streams: both are TCP in the clear.
func CanSplice(a, b *Stream) bool { return a.clearTCP() != nil && b.clearTCP() != nil }

func (s *Stream) clearTCP() *net.TCPConn {
	if tcp, ok := s.socket.(*net.TCPConn); ok && s.tls == nil {
		return tcp
	}
	return nil
}

// Splice is Pump into dst without the bytes entering this process, except while no pipe
// is to be had. It tells moved how many it has passed on. It returns an error that wraps
// ErrSend if dst failed, after which Pump can take over.
func (s *Stream) Splice(dst *Stream, moved func(int)) error {
	if !CanSplice(s, dst) {
		return errors.ErrUnsupported
	}
	if !s.state.CompareAndSwap(idle, pumping) {
		return net.ErrClosed
	}
	defer s.state.CompareAndSwap(pumping, idle)
	sp := &splicer{src: s, dst: dst, moved: moved}
	if err := sp.send(s.takeReadAhead()); err != nil {
		return err
	}

	from, err := s.clearTCP().SyscallConn()
	if err != nil {
		return err
	}
	if sp.to, err = dst.clearTCP().SyscallConn(); err != nil {
		return err
	}
	sp.onWritable = sp.drain
	if err := from.Read(sp.fill); err != nil {
		return err
	}
	if errors.Is(sp.err, io.EOF) {
		return nil
	}
	return sp.err
}

// A splicer moves bytes from a socket through a borrowed pipe to another socket.
type splicer struct {
	src, dst   *Stream
	to         syscall.RawConn // dst's
	moved      func(int)
	onWritable func(uintptr) bool // drain, bound once
	pipe       pipe
	inPipe     int
	err        error
}

// send passes on bytes that have entered the process.
func (sp *splicer) send(p []byte) error {
	if err := sp.dst.Send(p); err != nil {
		return fmt.Errorf("%w: %w", ErrSend, err)
	}
	sp.moved(len(p))
	return nil
}

// fill moves all that fd has, and reports whether the splicer has finished.
func (sp *splicer) fill(fd uintptr) bool {
	for {
		var ok bool
		if sp.pipe, ok = borrowPipe(); ok {
			break
		}
		var n int
		if n, sp.err = sp.src.readOnce(int(fd), sp.send); n == 0 || sp.err != nil {
			return sp.err != nil
		}
	}
	for sp.err == nil {
		if sp.inPipe, sp.err = splice(int(fd), sp.pipe.w, pipeSize); sp.inPipe == 0 {
			sp.pipe.giveBack()
			return sp.err != nil
		}
		if err := sp.to.Write(sp.onWritable); err != nil {
			sp.err = err
		}
	}
	sp.pipe.close()
	sp.err = fmt.Errorf("%w: %w", ErrSend, sp.err)
	return true
}

// drain empties the pipe into fd, and reports false if it must wait for room.
func (sp *splicer) drain(fd uintptr) bool {
	for sp.inPipe > 0 {
		var n int
		if n, sp.err = splice(sp.pipe.r, int(fd), sp.inPipe); n == 0 {
			return sp.err != nil
		}
		sp.inPipe -= n
		sp.moved(n)
	}
	return true
}

// splice moves up to limit bytes. It returns 0 and no error where it would have to wait.
func splice(from, to, limit int) (int, error) {
	for {
		n, err := unix.Splice(from, nil, to, nil, limit, unix.SPLICE_F_NONBLOCK|unix.SPLICE_F_MOVE)
		switch {
		case n > 0:
			return int(n), nil
		case err == nil:
			return 0, io.EOF
		case errors.Is(err, unix.EAGAIN):
			return 0, nil
		case !errors.Is(err, unix.EINTR):
			return 0, os.NewSyscallError("splice", err)
		}
	}
}
