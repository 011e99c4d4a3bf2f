package stream

import (
	"io"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The calls that move bytes are raw system calls, which the Go runtime is not told of. An ordinary
// call wakes the runtime's monitor thread, and may last long enough for that to start another thread
// in the caller's place. For small messages this costs more than the call itself.
//
// Raw calls are safe only if they never block. These rely on package net keeping its sockets
// non-blocking, and on RawConn keeping a descriptor open during its callback. Package unsafe serves
// only to give the kernel the addresses of our own buffers, in the form that syscall.RawSyscall allows.

// receive reads what has arrived. After enableINQ it also reports whether nothing follows, not even
// the end of the stream. The kernel does not count a reset, which then shows at the next call.
func receive(fd uintptr, p []byte) (n int, emptied bool, err error) {
	var left struct {
		unix.Cmsghdr
		bytes int32
	}
	data := unix.Iovec{Base: &p[0]}
	data.SetLen(len(p))
	message := unix.Msghdr{Iov: &data, Iovlen: 1, Control: (*byte)(unsafe.Pointer(&left))}
	message.SetControllen(int(unsafe.Sizeof(left)))
	n, err = attempt("read", func() (uintptr, uintptr, syscall.Errno) {
		return unix.RawSyscall(unix.SYS_RECVMSG, fd, uintptr(unsafe.Pointer(&message)), 0)
	})
	return n, left.Level == unix.SOL_TCP && left.Type == unix.TCP_CM_INQ && left.bytes == 0, err
}

// enableINQ has the kernel report with each read how many bytes are left (TCP_INQ). That saves
// the second read which would otherwise be needed to learn that the socket is empty. It relies on
// the kernel counting the end of the stream as one byte. The option does not exist before
// Linux 4.18, where receive never reports an empty socket.
func enableINQ(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_TCP, unix.TCP_INQ, 1) }

func transmit(fd uintptr, p []byte) (int, error) {
	return attempt("write", func() (uintptr, uintptr, syscall.Errno) {
		return unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), unix.MSG_NOSIGNAL, 0, 0)
	})
}

func splice(from, to uintptr, limit int) (int, error) {
	return attempt("splice", func() (uintptr, uintptr, syscall.Errno) {
		return unix.RawSyscall6(unix.SYS_SPLICE, from, 0, to, 0, uintptr(limit), unix.SPLICE_F_NONBLOCK|unix.SPLICE_F_MOVE)
	})
}

// attempt makes a system call that moves bytes. It returns 0 and no error where that would have to wait.
func attempt(name string, call func() (n, _ uintptr, errno syscall.Errno)) (int, error) {
	for {
		switch n, _, errno := call(); {
		case errno == 0 && n > 0:
			return int(n), nil
		case errno == 0:
			return 0, io.EOF
		case errno == unix.EAGAIN:
			return 0, nil
		case errno != unix.EINTR:
			return 0, os.NewSyscallError(name, errno)
		}
	}
}

// wakeRuntime makes an ordinary system call. The monitor thread, which preempts goroutines, sleeps
// in an idle process until there is one. Without it, a peer that never pauses could occupy a core.
func wakeRuntime() { _, _, _ = unix.Syscall(unix.SYS_GETPID, 0, 0, 0) }

// A rawWriter writes with transmit, for one caller at a time. Its fields spare each call an allocation.
type rawWriter struct {
	raw        syscall.RawConn
	onWritable func(uintptr) bool // sendUnsent, bound once
	unsent     []byte
	failure    error
}

// socketWriter returns the cheapest way to write to the socket.
func (s *Stream) socketWriter() io.Writer {
	tcp := s.fastSocket()
	if tcp == nil {
		return s.socket
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return s.socket
	}
	w := &rawWriter{raw: raw}
	w.onWritable = w.sendUnsent
	return w
}

func (w *rawWriter) Write(p []byte) (int, error) {
	w.unsent, w.failure = p, nil
	err := w.raw.Write(w.onWritable)
	if err == nil {
		err = w.failure
	}
	n := len(p) - len(w.unsent)
	w.unsent = nil
	return n, err
}

// sendUnsent reports false if it must wait for room.
func (w *rawWriter) sendUnsent(fd uintptr) bool {
	for len(w.unsent) > 0 {
		var n int
		if n, w.failure = transmit(fd, w.unsent); n == 0 {
			return w.failure != nil
		}
		w.unsent = w.unsent[n:]
	}
	return true
}
