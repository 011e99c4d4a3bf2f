package stream

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime/debug"
	"strings"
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

	onSocket(t, near, enableINQ)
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
	bothWays(t, func(t *testing.T, m mode) {
		near, far := sockets(t)
		s, long := m.stream(near), make([]byte, 16<<20) // more than the kernel would take unread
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
	})
}

// strictConn makes crypto/tls give up for good after each read error that resumes rejects.
type strictConn struct {
	net.Conn
	resumes func(error) bool
}

func (c strictConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err != nil && !c.resumes(err) {
		err = fmt.Errorf("for good: %w", err) // This is no net.Error, so crypto/tls keeps it.
	}
	return n, err
}

// pumpThroughStrictTLS gives a pump two records, and makes it run out of input inside the second.
func pumpThroughStrictTLS(t *testing.T, resumes func(error) bool) (string, error) {
	near, far := sockets(t)
	shaken := make(chan *Stream, 1)
	go func() {
		peer, err := New(far).StartTLS(t.Context(), asClient)
		if err != nil || peer.Flush() != nil {
			t.Errorf("the client's handshake: %v", err)
		}
		shaken <- peer
	}()
	s, err := New(near).StartTLS(t.Context(), func(conn net.Conn) *tls.Conn { return asServer(strictConn{conn, resumes}) })
	check(t, err)
	peer := <-shaken
	first, second := encrypt(t, peer, "first "), encrypt(t, peer, "second")
	write(t, far, first+second[:9])
	var got string
	err = pumpToEnd(s, func(p []byte) {
		if got += string(p); got == "first " {
			write(t, far, second[9:])
			check(t, far.(*net.TCPConn).CloseWrite())
		}
	})
	return got, err
}

func TestPumpNeedsTLSToResumeOnlyAfterATimeout(t *testing.T) {
	timeouts := 0
	got, err := pumpThroughStrictTLS(t, func(err error) bool {
		timeouts++
		return os.IsTimeout(err) && errors.Is(err, os.ErrDeadlineExceeded)
	})
	if got != "first second" || err != nil || timeouts == 0 {
		t.Errorf("got %q, %v, after %d timeouts", got, err, timeouts)
	}
}

func TestPumpFailsIfTLSLeavesInputUnread(t *testing.T) {
	if got, err := pumpThroughStrictTLS(t, func(error) bool { return false }); !errors.Is(err, errLeftOver) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestDisableFastPathTurnsOffEveryTechnique(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		near, far := sockets(t)
		beneath := m.stream(near)
		splices := CanSplice(beneath, New(far)) || CanSplice(New(far), beneath)
		s, peer := secured(t, beneath, New(far))
		check(t, errors.Join(s.Send([]byte("x")), peer.Send([]byte("y")), peer.CloseWrite()))
		var stack string
		check(t, pumpToEnd(s, func([]byte) { stack = string(debug.Stack()) }))
		for technique, used := range map[string]bool{
			"splicing":   splices,
			"raw writes": beneath.writer != io.Writer(near),
			"polling, which alone reads raw, frees pages and leads to parking": strings.Contains(stack, ").poll("),
		} {
			if used == m.portable {
				t.Errorf("%s: used is %t", technique, used)
			}
		}
	})
}
