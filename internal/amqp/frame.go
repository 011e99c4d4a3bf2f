package amqp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// Sizes from parts 2.3.1 and 2.4.1.
const (
	FrameHeaderSize = 8
	MinMaxFrameSize = 512
)

// FrameType tells AMQP frames from SASL frames.
type FrameType uint8

// The frame types.
const (
	FrameAMQP FrameType = 0
	FrameSASL FrameType = 1
)

var (
	// ErrFrameTooLarge means that a frame announces a size above the reader's limit.
	ErrFrameTooLarge = errors.New("frame too large")
	// ErrMalformedFrame means that a frame's header is illegal or of the wrong type.
	ErrMalformedFrame = errors.New("malformed frame")
)

// FrameHeader is the fixed start of every frame.
type FrameHeader struct {
	Size       uint32 // of the whole frame
	BodyOffset uint32 // in bytes; what lies before it is ignored
	Type       FrameType
	Channel    uint16
}

// ParseFrameHeader reads the first FrameHeaderSize bytes of b as a frame of the given type.
func ParseFrameHeader(b []byte, want FrameType) (FrameHeader, error) {
	h := FrameHeader{
		Size:       binary.BigEndian.Uint32(b),
		BodyOffset: 4 * uint32(b[4]),
		Type:       FrameType(b[5]),
		Channel:    binary.BigEndian.Uint16(b[6:]),
	}
	switch {
	case h.BodyOffset < FrameHeaderSize || h.BodyOffset > h.Size:
		return h, fmt.Errorf("%w: its size is %d and its body starts at %d", ErrMalformedFrame, h.Size, h.BodyOffset)
	case h.Type != want:
		return h, fmt.Errorf("%w: its type is %d, not %d", ErrMalformedFrame, h.Type, want)
	}
	return h, nil
}

// Frame is a whole frame in memory.
type Frame struct {
	FrameHeader
	Raw []byte // as it came, header included
}

// Body returns the performative and payload. It is empty in a heartbeat.
func (f Frame) Body() []byte { return f.Raw[f.BodyOffset:] }

// ReadFrame reads one frame and not a byte more. It checks the size before it allocates.
// It returns io.EOF only if r ends before the frame's first byte.
func ReadFrame(r io.Reader, want FrameType, limit uint32) (Frame, error) {
	var start [FrameHeaderSize]byte
	if _, err := io.ReadFull(r, start[:]); err != nil {
		return Frame{}, err
	}
	h, err := ParseFrameHeader(start[:], want)
	if err != nil {
		return Frame{}, err
	}
	if h.Size > limit {
		return Frame{}, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrFrameTooLarge, h.Size, limit)
	}
	raw := make([]byte, h.Size)
	copy(raw, start[:])
	if _, err := io.ReadFull(r, raw[FrameHeaderSize:]); err != nil {
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return Frame{}, err
	}
	return Frame{h, raw}, nil
}

// AppendFrame appends a frame. Without a performative and payload it is a heartbeat.
func AppendFrame(dst []byte, kind FrameType, channel uint16, performative Value, payload []byte) []byte {
	dst = binary.BigEndian.AppendUint32(dst, uint32(FrameHeaderSize+len(performative)+len(payload)))
	dst = binary.BigEndian.AppendUint16(append(dst, FrameHeaderSize/4, byte(kind)), channel)
	return append(append(dst, performative...), payload...)
}

// CutPerformative splits a frame's body, or its start, into a checked performative and the payload.
func CutPerformative(body []byte) (code Code, performative Value, payload []byte, err error) {
	if performative, payload, err = Cut(body); err != nil {
		return 0, nil, nil, err
	}
	code, _, err = performative.Described()
	return code, performative, payload, err
}

// Performative is what a frame of the AMQP layer holds (part 2.7).
type Performative interface {
	Open | Begin | Attach | Flow | Transfer | Disposition | Detach | End | Close
}
