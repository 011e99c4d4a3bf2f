package stream

import (
	"net"
	"syscall"
)

// Status is what the kernel knows of a connection, however much of its input is still unread.
type Status struct {
	// HungUp says that nothing more will arrive.
	HungUp bool
	// Err says why the connection broke. The kernel tells that once, here or to a read or write.
	// It is syscall.EPIPE if the end of the peer's stream had arrived before.
	Err error
	// Acked counts the bytes that the peer's system has taken.
	Acked int64
	// Backlog says that bytes which were written are waiting for room at the peer.
	Backlog bool
}

// Status never blocks, and may be called from any goroutine. It returns the zero value on
// systems other than Linux, for a closed stream, and for one with no TCP socket. A connection
// that wraps a socket can show it with a method NetConn, as tls.Conn does.
func (s *Stream) Status() (status Status) {
	conn := s.socket
	if wrapper, ok := conn.(interface{ NetConn() net.Conn }); ok {
		conn = wrapper.NetConn()
	}
	if socket, ok := conn.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { status = socketStatus(fd) }) // It fails only for a closed socket.
		}
	}
	return status
}
