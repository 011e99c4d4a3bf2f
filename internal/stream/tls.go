package stream

import (
	"context"
	"crypto/tls"
	"net"
	"time"
)

// StartTLS shakes hands on the connection that wrap makes (with tls.Server or
// tls.Client) and returns the stream inside it. Bytes that s has read ahead go to
// TLS as records. After success only the new stream is used; the handshake's
// last flight leaves with its first read or flush. After a failure the alert has
// been sent, and the caller still closes s.
func (s *Stream) StartTLS(ctx context.Context, wrap func(net.Conn) *tls.Conn) (*Stream, error) {
	r := &records{Stream: s}
	conn := wrap(r)
	if err := conn.HandshakeContext(ctx); err != nil {
		_ = s.Flush()
		return nil, err
	}
	return &Stream{socket: s.socket, tls: conn, under: s, records: r, shared: s.shared}, nil
}

// TLS describes the TLS that StartTLS began, or is nil in the clear.
func (s *Stream) TLS() *tls.ConnectionState {
	if s.tls == nil {
		return nil
	}
	state := s.tls.ConnectionState()
	return &state
}

// A TLS record's header ends with its length in two bytes (RFC 8446, 5.1).
const (
	recordLengthAt   = 3
	recordHeaderSize = 5
)

// largeRecord is the size from which a record is worth freeing pages for.
const largeRecord = 4 << 10

// records is a stream as crypto/tls sees it. No read crosses the end of a record, because
// crypto/tls keeps its input buffer as long as the connection, and doubles it to fit any surplus.
type records struct {
	*Stream
	header int // bytes of the current record's header already read
	left   int // bytes of its body still to read

	large   bool // a record has spread over pages of crypto/tls's buffer
	freeing bool // a read that finds nothing frees the pages that it is given; see freeRecordBuffer
}

func (r *records) Read(p []byte) (int, error) {
	// The rest of a long record comes in one read, where Peek would fetch it in many small ones.
	if rest := min(r.left, len(p)); r.header == recordHeaderSize && rest >= readAhead && len(r.in) == 0 && !r.polled {
		n, err := r.await(p[:rest])
		r.passBody(n)
		return n, err
	}
	if _, err := r.Peek(1); err != nil {
		if r.freeing {
			freePages(p)
		}
		return 0, err
	}
	ready := r.in[:min(len(r.in), len(p))]
	n := 0
	for ; r.header < recordHeaderSize && n < len(ready); n++ {
		if r.header >= recordLengthAt {
			r.left = r.left<<8 | int(ready[n])
		}
		r.header++
	}
	if r.header == recordHeaderSize {
		r.large = r.large || r.left > largeRecord
		body := min(r.left, len(ready)-n)
		n += body
		r.passBody(body)
	}
	r.in = r.in[n:]
	return copy(p, ready[:n]), nil
}

// passBody notes that n bytes of the current record's body have been read.
func (r *records) passBody(n int) {
	if r.left -= n; r.left == 0 {
		r.header = 0
	}
}

// SetWriteDeadline ignores the expired deadline that crypto/tls sets after
// close_notify, which at that moment is still held here.
func (*records) SetWriteDeadline(time.Time) error { return nil }
