package stream

import (
	"errors"
	"net"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// onSocket runs work on conn's descriptor, also while a pump holds it.
func onSocket(t *testing.T, conn net.Conn, work func(fd uintptr)) {
	t.Helper()
	raw, err := conn.(*net.TCPConn).SyscallConn()
	check(t, err)
	check(t, raw.Control(work))
}

func waitForEvent(t *testing.T, conn net.Conn, event int16) {
	t.Helper()
	peers.Wait(t, "the socket", func() (happened bool) {
		onSocket(t, conn, func(fd uintptr) {
			polled := []unix.PollFd{{Fd: int32(fd), Events: event}}
			_, err := unix.Poll(polled, 0)
			happened = err == nil && polled[0].Revents&event != 0
		})
		return happened
	})
}

func TestReceiveTellsWhenNothingFollows(t *testing.T) {
	near, far := sockets(t)
	want := func(room, n int, emptied bool) {
		t.Helper()
		waitForEvent(t, near, unix.POLLIN)
		onSocket(t, near, func(fd uintptr) {
			if got, gotEmptied, err := receive(fd, make([]byte, room)); got != n || gotEmptied != emptied || err != nil {
				t.Errorf("got %d bytes, emptied %t, %v; want %d, %t", got, gotEmptied, err, n, emptied)
			}
		})
	}
	write(t, far, "unasked")
	want(100, 7, false)

	onSocket(t, near, askWhatIsLeft)
	write(t, far, "abc")
	want(2, 2, false)
	want(1, 1, true)

	write(t, far, "end")
	check(t, far.Close())
	waitForEvent(t, near, unix.POLLRDHUP)
	want(100, 3, false)
}

// A socket that was emptied is not read again, although the end may have come with the same wake.
func TestPumpFindsAnEndThatCameWithTheData(t *testing.T) {
	for name, want := range map[string]error{"close": nil, "reset": syscall.ECONNRESET} {
		t.Run(name, func(t *testing.T) {
			near, far := sockets(t)
			s, delivered, ended := New(near), make(chan int, 1), make(chan error, 1)
			var pump func()
			pump = func() {
				err := s.Pump(func(p []byte) { delivered <- len(p) })
				if want != nil && errors.Is(err, ErrQuiet) { // only a reset may be found that late
					s.Park(pump)
				} else {
					ended <- err
				}
			}
			go pump()
			for asked := 0; asked == 0; {
				write(t, far, "x")
				<-delivered
				onSocket(t, near, func(fd uintptr) {
					var err error
					asked, err = unix.GetsockoptInt(int(fd), unix.SOL_TCP, unix.TCP_INQ)
					check(t, err)
				})
			}
			// Below the low-water mark, data wakes nobody until the end comes.
			onSocket(t, near, func(fd uintptr) { check(t, unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVLOWAT, 100)) })
			write(t, far, "last")
			if want != nil {
				check(t, far.(*net.TCPConn).SetLinger(0))
			}
			check(t, far.Close())
			if err := <-ended; !errors.Is(err, want) || len(delivered) != 1 || <-delivered != len("last") {
				t.Errorf("Pump returned %v, or lost the last bytes", err)
			}
		})
	}
}

func TestSendWaitsForRoomAndReportsAReset(t *testing.T) {
	near, far := sockets(t)
	s, long := New(near), make([]byte, 16<<20) // more than the kernel would take unread
	for i := range long {
		long[i] = byte(i % 251)
	}
	sent := make(chan error)
	go func() { sent <- s.Send(long) }()
	expect(t, far, string(long))
	check(t, <-sent)

	go func() { sent <- s.Send(long) }()
	expect(t, far, string(long[:1]))
	check(t, far.Close())
	if err := <-sent; !errors.Is(err, syscall.ECONNRESET) && !errors.Is(err, syscall.EPIPE) {
		t.Errorf("Send to a peer that left returned %v", err)
	}
}
