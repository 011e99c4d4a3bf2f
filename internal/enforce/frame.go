package enforce

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// errIncomplete tells the reader to hold the frame back until more of it has arrived.
var errIncomplete = errors.New("the frame ends inside its performative")

// errPaused tells the reader to leave the frame in the input, where it will come again.
var errPaused = errors.New("the frame must wait")

// A frame holds a frame's header and as many of its bytes as have arrived.
type frame struct {
	amqp.FrameHeader
	raw []byte
}

func (f frame) body() []byte { return f.raw[f.BodyOffset:] }

// code identifies the frame's performative.
func (f frame) code() (amqp.Code, error) {
	// Such nesting is never legal here, and would be parsed again for each byte that trickled in.
	if bytes.HasPrefix(f.body(), []byte{describedFormat, describedFormat}) {
		return 0, errors.New("a performative's descriptor is itself a described value")
	}
	code, rest, err := amqp.CutDescriptor(f.body())
	switch {
	case errors.Is(err, amqp.ErrShort) || err == nil && len(rest) == 0:
		return 0, errIncomplete
	case err == nil && rest[0] == describedFormat:
		return 0, errors.New("a performative has two descriptors")
	}
	return code, err
}

// split splits the body into its performative and the start of its payload.
func (f frame) split() (amqp.Value, []byte, error) {
	performative, payload, err := amqp.Cut(f.body())
	if errors.Is(err, amqp.ErrShort) {
		err = errIncomplete
	}
	return performative, payload, err
}

// performative returns the body of a frame that has no payload.
func (f frame) performative() (amqp.Value, error) {
	performative, _, err := f.split()
	if err == nil && len(performative) != int(f.Size-f.BodyOffset) {
		err = errors.New("bytes follow a performative that takes no payload")
	}
	return performative, err
}

// plainHeader returns the frame's header without any extension. Extensions mean nothing
// (part 2.3.2), but a broker that overlooked one would read it as the performative.
func (f frame) plainHeader() []byte {
	if f.BodyOffset == amqp.FrameHeaderSize {
		return f.raw[:amqp.FrameHeaderSize]
	}
	header := amqp.AppendFrame(nil, amqp.FrameAMQP, f.Channel, nil, nil)
	binary.BigEndian.PutUint32(header, f.Size-f.BodyOffset+amqp.FrameHeaderSize)
	return header
}

// A reader finds the frames in one direction.
type reader struct {
	held    []byte // the start of a frame whose performative is incomplete
	left    uint32 // bytes of the current frame that follow what was given to start
	stopped bool   // all further input is dropped
}

// step consumes some of p and returns the remainder. It calls start with the beginning of each frame,
// and again with more of it for as long as start returns errIncomplete. It calls rest with the frame's other bytes.
func (r *reader) step(p []byte, start func(frame) error, rest func([]byte) error) (_ []byte, err error) {
	var n int
	if r.left > 0 {
		n = int(min(uint64(r.left), uint64(len(p))))
		r.left -= uint32(n)
		err = rest(p[:n])
	} else {
		n, err = r.begin(p, start)
	}
	if err != nil && !errors.Is(err, errPaused) {
		r.stopped = true
	}
	return p[n:], err
}

func (r *reader) begin(p []byte, start func(frame) error) (int, error) {
	n := r.wanted(p)
	raw := p[:n]
	if len(r.held) > 0 {
		r.held = append(r.held, raw...)
		raw = r.held
	}
	err := r.parse(raw, start)
	switch {
	case err == nil:
		r.held = nil // not reused: the output may refer to it
	case errors.Is(err, errPaused):
		r.held, r.left, n = r.held[:max(0, len(r.held)-n)], 0, 0
	case !errors.Is(err, errIncomplete):
	case len(raw) == maxPerformative:
		err = violation(amqp.ResourceLimitExceeded,
			fmt.Sprintf("a performative is larger than the gateway's limit of %d KiB", maxPerformative>>10))
	case len(raw) < amqp.FrameHeaderSize || uint32(len(raw)) < binary.BigEndian.Uint32(raw):
		if len(r.held) == 0 {
			r.held = bytes.Clone(raw)
		}
		r.left, err = 0, nil
	}
	return n, err
}

// wanted returns how much of p belongs to the start of the current frame.
func (r *reader) wanted(p []byte) int {
	header, size := r.held, uint32(amqp.FrameHeaderSize)
	if len(header) == 0 {
		header = p
	}
	if len(header) >= amqp.FrameHeaderSize {
		size = max(size, min(binary.BigEndian.Uint32(header), maxPerformative))
	}
	return min(len(p), int(size)-len(r.held))
}

func (r *reader) parse(raw []byte, start func(frame) error) error {
	if len(raw) < amqp.FrameHeaderSize {
		return errIncomplete
	}
	header, err := amqp.ParseFrameHeader(raw, amqp.FrameAMQP)
	if err != nil {
		return violation(amqp.FramingError, err.Error())
	}
	if len(raw) < int(header.BodyOffset) {
		return errIncomplete
	}
	r.left = header.Size - uint32(len(raw))
	return start(frame{header, raw})
}

// Output is bytes for a peer. While they are one contiguous part of the input, they are not copied.
type Output struct {
	// Rest is input from the client that has to wait. The caller passes it again, and reads nothing more
	// until then: after Wait if the client is over its rate, or else after it has verified Token and called Renewed.
	Rest  []byte
	Wait  time.Duration
	Token []byte

	uncopied []byte
	copied   *bytes.Buffer
}

var outputs = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// Bytes returns the bytes, which are valid until Release.
func (o Output) Bytes() []byte {
	if o.copied != nil {
		return o.copied.Bytes()
	}
	return o.uncopied
}

// Release returns the buffer, if one was needed, to its pool.
func (o Output) Release() {
	if o.copied != nil {
		o.copied.Reset()
		outputs.Put(o.copied)
	}
}

func (o *Output) add(p []byte) {
	n := len(o.uncopied)
	switch {
	case len(p) == 0:
	case o.copied != nil:
		o.copied.Write(p)
	case n == 0:
		o.uncopied = p
	case cap(o.uncopied)-n >= len(p) && &o.uncopied[:n+1][n] == &p[0]:
		o.uncopied = o.uncopied[:n+len(p)]
	default:
		o.copied = outputs.Get().(*bytes.Buffer)
		o.copied.Write(o.uncopied)
		o.copied.Write(p)
	}
}

func (o *Output) addFrame(channel uint16, performative amqp.Value, payload []byte) {
	o.add(amqp.AppendFrame(nil, amqp.FrameAMQP, channel, performative, payload))
}
