package stream

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	ca           = devca.New("stream")
	serverConfig = &tls.Config{Certificates: []tls.Certificate{ca.Server().TLS()}}
	clientConfig = &tls.Config{RootCAs: ca.Pool(), ServerName: "localhost"}
)

func asServer(conn net.Conn) *tls.Conn { return tls.Server(conn, serverConfig) }
func asClient(conn net.Conn) *tls.Conn { return tls.Client(conn, clientConfig) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func sockets(t *testing.T) (near, far net.Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer listener.Close()
	far, err = net.Dial("tcp", listener.Addr().String())
	check(t, err)
	near, err = listener.Accept()
	check(t, err)
	t.Cleanup(func() { near.Close(); far.Close() })
	check(t, far.SetDeadline(time.Now().Add(peers.Patience)))
	return near, far
}

// secured does TLS on both ends. The client's last flight has been sent.
func secured(t *testing.T, server, client *Stream) (_, _ *Stream) {
	errs := make(chan error, 1)
	go func() {
		var err error
		if client, err = client.StartTLS(t.Context(), asClient); err == nil {
			err = client.Flush()
		}
		errs <- err
	}()
	server, err := server.StartTLS(t.Context(), asServer)
	check(t, errors.Join(err, <-errs))
	return server, client
}

// A mode says whether the fast path is on.
type mode struct{ portable bool }

var fast, portable = mode{}, mode{portable: true}

func bothWays(t *testing.T, test func(*testing.T, mode)) {
	t.Run("fast", func(t *testing.T) { test(t, fast) })
	t.Run("portable", func(t *testing.T) { test(t, portable) })
}

func (m mode) stream(conn net.Conn) *Stream {
	s := New(conn)
	if m.portable {
		s.DisableFastPath()
	}
	return s
}

// pumpToEnd is Pump with the parking that a slow machine may make necessary.
func pumpToEnd(s *Stream, deliver func([]byte)) error {
	for {
		if err := s.Pump(deliver); !errors.Is(err, ErrQuiet) {
			return err
		}
		resumed := make(chan struct{})
		s.Park(func() { close(resumed) })
		<-resumed
	}
}

func write(t *testing.T, w io.Writer, text string) {
	t.Helper()
	_, err := io.WriteString(w, text)
	check(t, err)
}

func expect(t *testing.T, r io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(r, got); err != nil || string(got) != want {
		t.Fatalf("read %.40q, %v; want %.40q", got, err, want)
	}
}

func TestPeek(t *testing.T) {
	near, far := sockets(t)
	s := New(near)
	long := string(bytes.Repeat([]byte("0123456789"), 1000))
	write(t, far, long)
	if got, err := s.Peek(len(long)); err != nil || string(got) != long || len(s.in) != len(long) {
		t.Fatalf("peeked %d bytes of %d buffered: %v", len(got), len(s.in), err)
	}
	expect(t, s, long[:len(long)-3])
	check(t, s.SetDeadline(time.Now()))
	if got, err := s.Peek(4); string(got) != "789" || !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("at the deadline: %q, %v", got, err)
	}
	check(t, errors.Join(s.SetDeadline(time.Time{}), far.Close()))
	if got, err := s.Peek(4); string(got) != "789" || !errors.Is(err, io.EOF) {
		t.Errorf("at the end: %q, %v", got, err)
	}
}

func TestAFlightIsOneWrite(t *testing.T) {
	near, far := sockets(t)
	conn := &peers.CountedConn{Conn: near}
	go func() {
		if peer := asServer(far); peer.Handshake() == nil {
			_, _ = io.Copy(peer, peer)
		}
	}()
	s, err := New(conn).StartTLS(t.Context(), asClient)
	check(t, err)
	write(t, s, "header ")
	write(t, s, "init")
	expect(t, s, "header init")
	if n := conn.Writes.Load(); n != 2 {
		t.Errorf("%d writes, want the hello, then the rest of the handshake with the data", n)
	}
	check(t, s.Send(make([]byte, batchSize)))
	if n := conn.Writes.Load(); n != 3 {
		t.Errorf("a batch of records took %d writes", n-2)
	}
}

func TestAWriteIsNotHeldWhileAReaderWaits(t *testing.T) {
	near, far := sockets(t)
	s, peer := secured(t, New(near), New(far))
	go func() { _, _ = s.Peek(1) }()
	peers.Wait(t, "the reader to wait", s.waiting.Load)
	write(t, s, "unflushed")
	expect(t, peer, "unflushed")
}

func TestBytesReadAheadBelongToTLS(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		near, far := sockets(t)
		server, client := m.stream(near), m.stream(far)
		write(t, client, "header 2") // leaves with the hello
		go func() {
			if client, err := client.StartTLS(t.Context(), asClient); err == nil {
				_ = client.Send([]byte("inside"))
			}
		}()
		expect(t, server, "header 2")
		_, err := server.Peek(1)
		check(t, err)
		inside, err := server.StartTLS(t.Context(), asServer)
		check(t, err)
		expect(t, inside, "inside")
		if server.TLS() != nil || !inside.TLS().HandshakeComplete {
			t.Errorf("TLS() is %v outside and %v inside", server.TLS(), inside.TLS())
		}

		near, far = sockets(t)
		server = m.stream(near)
		write(t, far, "header 2, and a command in the clear")
		expect(t, server, "header 2")
		if _, err := server.StartTLS(t.Context(), asServer); err == nil {
			t.Error("text in the clear was taken for TLS")
		}
	})
}

func TestLingerLetsThePeerReadTheLastWords(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		near, far := sockets(t)
		s, peer := secured(t, m.stream(near), m.stream(far))
		write(t, s, "refused")
		lingered := make(chan struct{})
		go func() { s.Linger(peers.Patience); close(lingered) }()
		check(t, peer.Send(make([]byte, 8<<20))) // more than the kernel would take unread
		if got, err := io.ReadAll(peer); err != nil || string(got) != "refused" {
			t.Errorf("read %q, %v", got, err)
		}
		check(t, peer.Close())
		<-lingered

		near, _ = sockets(t)
		m.stream(near).Linger(time.Millisecond)
		if _, err := near.Write([]byte{0}); !errors.Is(err, net.ErrClosed) {
			t.Errorf("after lingering on a silent peer: %v", err)
		}
	})
}

func TestCloseDoesNotWaitForPump(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		near, far := sockets(t)
		beneath := m.stream(near)
		s, peer := secured(t, beneath, m.stream(far))
		check(t, peer.Send([]byte("x")))
		if err := s.Pump(func([]byte) { check(t, errors.Join(beneath.Close(), s.Close())) }); !errors.Is(err, net.ErrClosed) {
			t.Errorf("Pump returned %v", err)
		}
	})
}

func TestCloseStopsAPumpThatNeverRunsDry(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		near, far := sockets(t)
		s, deliveries := m.stream(near), 0
		write(t, far, "x")
		err := s.Pump(func([]byte) {
			if deliveries++; deliveries < 100 {
				write(t, far, "x")
			}
			check(t, s.Close())
		})
		if !errors.Is(err, net.ErrClosed) || deliveries > 1 {
			t.Errorf("Pump returned %v after %d deliveries", err, deliveries)
		}
	})
}

// dribbling sends everything a byte at a time.
type dribbling struct{ net.Conn }

func (d dribbling) Write(p []byte) (int, error) {
	for i := range p {
		if _, err := d.Conn.Write(p[i : i+1]); err != nil {
			return i, err
		}
	}
	return len(p), nil
}

func TestPumpTakesRecordsCutAnywhere(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		near, far := sockets(t)
		s, peer := secured(t, m.stream(near), m.stream(dribbling{far}))
		want := bytes.Repeat([]byte("0123456789"), 500)
		go func() { _ = errors.Join(peer.Send(want[:4000]), peer.Send(want[4000:]), peer.CloseWrite()) }()
		expect(t, s, "012") // leaves bytes in the stream and in crypto/tls
		got := []byte("012")
		check(t, pumpToEnd(s, func(p []byte) { got = append(got, p...) }))
		if !bytes.Equal(got, want) {
			t.Errorf("got %d bytes that differ from the %d sent", len(got), len(want))
		}
	})
}

// encrypt returns the records in which peer would send text, and does not send them.
func encrypt(t *testing.T, peer *Stream, text string) string {
	write(t, peer.tls, text)
	defer func() { peer.under.out = nil }()
	return string(peer.under.out)
}

func TestAStreamThatEndsInsideARecordFails(t *testing.T) {
	bothWays(t, func(t *testing.T, m mode) {
		for cut, want := range map[int]error{0: nil, 3: io.ErrUnexpectedEOF, 9: io.ErrUnexpectedEOF} {
			near, far := sockets(t)
			s, peer := secured(t, m.stream(near), New(far))
			write(t, far, encrypt(t, peer, "whole")+encrypt(t, peer, "cut short")[:cut])
			check(t, far.(*net.TCPConn).CloseWrite())
			var got []byte
			if err := pumpToEnd(s, func(p []byte) { got = append(got, p...) }); !errors.Is(err, want) || string(got) != "whole" {
				t.Errorf("%d bytes into a record: got %q, %v", cut, got, err)
			}
		}
	})
}
