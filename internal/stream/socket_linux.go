package stream

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The calls that move bytes are raw: the runtime does not hear of them. None can block, yet an ordinary
// one wakes the runtime's monitor thread, and may last long enough to have a thread woken in its place.
// A raw call takes addresses as numbers, which is all that package unsafe is here for.

// receive reads what has arrived. After askWhatIsLeft it also reports that nothing follows, not even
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

// askWhatIsLeft fails before Linux 4.18, where receive then never reports an empty socket.
func askWhatIsLeft(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_TCP, unix.TCP_INQ, 1) }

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

// wakeRuntime makes an ordinary system call. The thread that preempts goroutines falls
// asleep in an idle process and wakes at one of those; till then a flood would hold its core.
func wakeRuntime() { _, _, _ = unix.Syscall(unix.SYS_GETPID, 0, 0, 0) }

// A rawWriter writes with transmit, for one caller at a time. Its fields spare each call an allocation.
type rawWriter struct {
	raw        syscall.RawConn
	onWritable func(uintptr) bool // sendUnsent, bound once
	unsent     []byte
	failure    error
}

// fastWriter returns the cheapest way to write to conn.
func fastWriter(conn net.Conn) io.Writer {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return conn
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return conn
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
