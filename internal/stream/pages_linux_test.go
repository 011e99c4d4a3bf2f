package stream

import (
	"bytes"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"strings"
	"testing"
)

func TestFreePagesTouchesNothingOutsideItsSlice(t *testing.T) {
	page := os.Getpagesize()
	all := make([]byte, 16*page)
	for _, from := range []int{0, 1, page - 1, page, page + page/2} {
		for _, size := range []int{0, 1, page - 1, page, page + 1, 2*page - 1, 4*page + page/2} {
			copy(all, bytes.Repeat([]byte{1}, len(all)))
			freePages(all[from : from+size])
			zeros := bytes.Count(all, []byte{0})
			if zeros != bytes.Count(all[from:from+size], []byte{0}) || zeros%page != 0 || size-zeros > 2*(page-1) {
				t.Errorf("%d bytes from %d on: %d were returned", size, from, zeros)
			}
		}
	}
}

// lender notes the last buffer that it was asked to fill.
type lender struct {
	net.Conn
	lent []byte
}

func (l *lender) Read(p []byte) (int, error) {
	l.lent = p
	return l.Conn.Read(p)
}

func TestAQuietStreamReturnsItsRecordBufferAndLosesNothing(t *testing.T) {
	if os.Getpagesize() > 4096 {
		t.Skip("a record need not cover a whole page")
	}
	near, far := sockets(t)
	config := clientConfig.Clone()
	config.DynamicRecordSizingDisabled = true
	beneath, shaken := New(far), make(chan *Stream, 1)
	go func() {
		peer, err := beneath.StartTLS(t.Context(), func(conn net.Conn) *tls.Conn { return tls.Client(conn, config) })
		if err := errors.Join(err, beneath.Flush()); err != nil {
			t.Error(err)
		}
		shaken <- peer
	}()
	var spy lender
	s, err := New(near).StartTLS(t.Context(), func(conn net.Conn) *tls.Conn { spy.Conn = conn; return asServer(&spy) })
	check(t, err)
	peer, text := <-shaken, strings.Repeat("x", 16<<10)
	var got []byte
	pumpUntilQuiet := func(records int) {
		t.Helper()
		err := s.Pump(func(p []byte) { got = append(got, p...) })
		if !errors.Is(err, ErrQuiet) || string(got) != strings.Repeat(text, records) {
			t.Fatalf("Pump returned %v after %d bytes", err, len(got))
		}
	}

	first, second := encrypt(t, peer, text), encrypt(t, peer, text)
	write(t, far, first+second[:12<<10])
	pumpUntilQuiet(1)
	write(t, far, second[12<<10:])
	pumpUntilQuiet(2)
	if left := bytes.Count(spy.lent, []byte("x")); len(spy.lent) < len(text) || left > 4096 {
		t.Errorf("%d bytes of the last record are left in a buffer of %d", left, len(spy.lent))
	}
	write(t, far, encrypt(t, peer, text))
	pumpUntilQuiet(3)
}
