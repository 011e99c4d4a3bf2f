package stream

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"testing"
)

// arrived is a connection at which all input is there already.
type arrived struct {
	net.Conn
	input *bytes.Reader
	reads int
}

func (a *arrived) Read(p []byte) (int, error) {
	a.reads++
	return a.input.Read(p)
}

func TestALongRecordTakesTwoReadsThatStopAtItsEnd(t *testing.T) {
	var sent [][]byte
	for i, size := range []int{16 << 10, 20, 2 * readAhead, 16 << 10} {
		header := binary.BigEndian.AppendUint16([]byte{23, 3, 3}, uint16(size))
		sent = append(sent, append(header, bytes.Repeat([]byte{byte(i)}, size)...))
	}
	conn := &arrived{input: bytes.NewReader(slices.Concat(sent...))}
	r, room := &records{Stream: New(conn)}, make([]byte, 64<<10)
	for i, record := range sent {
		n, err := io.ReadAtLeast(r, room, len(record))
		if err != nil || !bytes.Equal(room[:n], record) {
			t.Fatalf("record %d of %d bytes was read as %d, with %v", i, len(record), n, err)
		}
	}
	if conn.reads > 2*len(sent) {
		t.Errorf("%d records took %d reads", len(sent), conn.reads)
	}
}
