package tunnel

import (
	"errors"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// maxInspected is how much of a frame's start is kept: enough for the longest
// extended header, and for the error in an ordinary close.
const maxInspected = 2048

// frames follows the frame boundaries in what is sent to a peer, so that the
// gateway can add a close of its own. It neither holds nor changes a byte.
//
// It is not the reader of package enforce, whose job is the opposite. That one sees a peer's
// input, withholds it, and fails on what it cannot parse. This one sees the output, with the
// enforcer's changes or with no policy at all, and must let anything pass.
type frames struct {
	left    uint32      // bytes of the current frame still to pass, once its start is understood
	start   []byte      // the frame's first bytes, until then
	unknown bool        // the boundaries are unknown, because the bytes are spliced or are not AMQP frames
	closed  bool        // a close has begun to pass
	cause   *amqp.Error // its error, if any
}

func (f *frames) atBoundary() bool { return f.left == 0 && len(f.start) == 0 && !f.unknown }

// follow notes that p passes.
func (f *frames) follow(p []byte) {
	for len(p) > 0 {
		n := amqp.QuickFrame(p)
		if code := amqp.QuickCode(p[:n], amqp.FrameHeaderSize); code == 0 || code == amqp.CodeClose || !f.atBoundary() {
			n = f.advance(p)
		}
		p = p[n:]
	}
}

// finish follows and returns as much of p as belongs to the current frame.
func (f *frames) finish(p []byte) []byte {
	if f.atBoundary() || f.unknown || len(p) == 0 {
		return nil
	}
	return p[:f.advance(p)]
}

// advance follows p no further than the end of a frame, and returns how far that is.
func (f *frames) advance(p []byte) int {
	if f.left == 0 && !f.unknown {
		seen, start := len(f.start), p
		if seen > 0 {
			start = slices.Concat(f.start, p[:min(len(p), maxInspected-seen)])
		}
		size, understood := f.inspect(start)
		if !understood {
			f.start = append(f.start, p...)
			return len(p)
		}
		f.left, f.start = size-uint32(seen), nil
	}
	if f.unknown {
		return len(p)
	}
	n := min(uint64(f.left), uint64(len(p)))
	f.left -= uint32(n)
	return int(n)
}

// inspect reads the start of a frame, unless there is too little of it yet.
func (f *frames) inspect(start []byte) (size uint32, understood bool) {
	if len(start) < amqp.FrameHeaderSize {
		return 0, false
	}
	header, err := amqp.ParseFrameHeader(start, amqp.FrameAMQP)
	if err != nil {
		f.unknown = true
		return 0, true
	}
	want := int(min(header.Size, maxInspected))
	start = start[:min(len(start), want)]
	body := start[min(len(start), int(header.BodyOffset)):]
	code, _, err := amqp.CutDescriptor(body)
	if len(start) < want && (code == amqp.CodeClose || errors.Is(err, amqp.ErrShort)) {
		return 0, false
	}
	if code == amqp.CodeClose {
		f.closed = true
		if closing, err := amqp.DecodeClose(body); err == nil {
			f.cause = closing.Error
		}
	}
	return header.Size, true
}
