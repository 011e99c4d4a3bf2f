package stream

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// socketStatus reads TCP_INFO. Package unix has the numbers of TCP's states only under BPF's names.
func socketStatus(fd uintptr) Status {
	info, err := unix.GetsockoptTCPInfo(int(fd), unix.SOL_TCP, unix.TCP_INFO)
	if err != nil {
		return Status{}
	}
	status := Status{Acked: int64(info.Bytes_acked)}
	switch info.State {
	case unix.BPF_TCP_CLOSE:
		// In any other state, SO_ERROR could be an ICMP error that the connection will outlive.
		if errno, err := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_ERROR); err == nil && errno != 0 {
			status.Err = syscall.Errno(errno)
		}
		status.HungUp = true
		return status
	case unix.BPF_TCP_CLOSE_WAIT, unix.BPF_TCP_LAST_ACK, unix.BPF_TCP_CLOSING:
		status.HungUp = true
	}
	status.Backlog = info.Notsent_bytes > 0
	return status
}
