package stream

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A tcpSocket moves bytes with raw system calls. None can block, yet one on a socket often
// lasts long enough for the runtime to take it for blocked, and wake a thread in its place.
type tcpSocket struct {
	*net.TCPConn
	raw syscall.RawConn

	// The state of Write, kept here so that it allocates nothing. The stream's lock guards it.
	onWritable func(uintptr) bool
	unsent     []byte
	failure    error
}

// direct gives a TCP connection the fast paths.
func direct(conn net.Conn) net.Conn {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return conn
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return conn
	}
	t := &tcpSocket{TCPConn: tcp, raw: raw}
	t.onWritable = t.sendUnsent
	return t
}

func (t *tcpSocket) Write(p []byte) (int, error) {
	t.unsent, t.failure = p, nil
	err := t.raw.Write(t.onWritable)
	if err == nil && t.failure != nil {
		err = &net.OpError{Op: "write", Net: "tcp", Source: t.LocalAddr(), Addr: t.RemoteAddr(), Err: t.failure}
	}
	n := len(p) - len(t.unsent)
	t.unsent = nil
	return n, err
}

// sendUnsent reports false if it must wait for room.
func (t *tcpSocket) sendUnsent(fd uintptr) bool {
	for len(t.unsent) > 0 {
		var n int
		if n, t.failure = send(fd, t.unsent); n == 0 {
			return t.failure != nil
		}
		t.unsent = t.unsent[n:]
	}
	return true
}

func send(fd uintptr, p []byte) (int, error) {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), unix.MSG_NOSIGNAL, 0, 0)
	return outcome("write", n, errno)
}

func receive(fd uintptr, p []byte) (int, error) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), 0, 0, 0)
	return outcome("read", n, errno)
}

func splice(from, to uintptr, limit int) (int, error) {
	for {
		n, _, errno := unix.RawSyscall6(unix.SYS_SPLICE, from, 0, to, 0, uintptr(limit), unix.SPLICE_F_NONBLOCK|unix.SPLICE_F_MOVE)
		if errno != unix.EINTR {
			return outcome("splice", n, errno)
		}
	}
}

// outcome gives 0 and no error where a call would have had to wait.
func outcome(call string, n uintptr, errno syscall.Errno) (int, error) {
	switch {
	case errno == unix.EAGAIN:
		return 0, nil
	case errno != 0:
		return 0, os.NewSyscallError(call, errno)
	case n == 0:
		return 0, io.EOF
	}
	return int(n), nil
}

// wakeRuntime makes an ordinary system call. The thread that preempts goroutines falls
// asleep in an idle process and wakes at one of those; till then a flood would hold its core.
func wakeRuntime() { _, _, _ = unix.Syscall(unix.SYS_GETPID, 0, 0, 0) }
