// Package header reads, writes and negotiates the eight octets that start each
// layer of an AMQP 1.0 connection (parts 2.2, 5.2.1 and 5.3.1), and names what a
// peer sent in their place.
package header

import (
	"errors"
	"fmt"
	"io"
	"slices"
)

// Size is the length of a protocol header.
const Size = 8

// Layer is a header's protocol id.
type Layer uint8

// The layers of AMQP 1.0.
const (
	AMQP Layer = 0
	TLS  Layer = 2
	SASL Layer = 3
)

func (l Layer) String() string {
	switch l {
	case AMQP:
		return "AMQP"
	case TLS:
		return "TLS"
	case SASL:
		return "SASL"
	}
	return fmt.Sprintf("protocol id %d", uint8(l))
}

// Bytes returns the header that asks for, or agrees to, the layer at version 1.0.0.
func (l Layer) Bytes() []byte { return []byte{'A', 'M', 'Q', 'P', byte(l), 1, 0, 0} }

// Parse returns the layer that b asks for, if b is exactly a header of AMQP 1.0.0.
func Parse(b []byte) (Layer, bool) {
	if len(b) != Size || string(b[:4]) != "AMQP" || string(b[5:]) != "\x01\x00\x00" {
		return 0, false
	}
	layer := Layer(b[4])
	return layer, layer == AMQP || layer == TLS || layer == SASL
}

// MismatchError reports a peer that sent something else than an acceptable header.
type MismatchError struct {
	Received []byte // at most Size bytes
	Want     Layer
}

func (e *MismatchError) Error() string {
	return fmt.Sprintf("expected the %v header, received %s", e.Want, Describe(e.Received))
}

// Expect reads a header, and returns a *MismatchError unless it is want's.
// It is a client's half of the negotiation, after it has written want.Bytes().
func Expect(r io.Reader, want Layer) error {
	_, err := read(r, []Layer{want})
	return err
}

// Accept is a server's half of the negotiation. It reads the client's header and
// echoes it if it asks for preferred or one of the others. Otherwise it answers with
// preferred's header and returns a *MismatchError; the caller must then close.
// If the client leaves without a byte, Accept writes nothing and returns io.EOF.
//
// Accept never reads beyond the header.
func Accept(rw io.ReadWriter, preferred Layer, others ...Layer) (Layer, error) {
	layer, err := read(rw, append([]Layer{preferred}, others...))
	if _, mismatch := errors.AsType[*MismatchError](err); mismatch {
		_, _ = rw.Write(preferred.Bytes()) // the mismatch matters more than a peer that has gone
	}
	if err != nil {
		return 0, err
	}
	_, err = rw.Write(layer.Bytes())
	return layer, err
}

func read(r io.Reader, acceptable []Layer) (Layer, error) {
	received := make([]byte, Size)
	n, err := io.ReadFull(r, received)
	received = received[:n]
	if layer, ok := Parse(received); ok && slices.Contains(acceptable, layer) {
		return layer, nil
	}
	// A read that fails within what may yet be a header is the stream's fault, not the peer's.
	if err != nil && !errors.Is(err, io.ErrUnexpectedEOF) && mayBeHeader(received) {
		return 0, err
	}
	return 0, &MismatchError{Received: received, Want: acceptable[0]}
}
