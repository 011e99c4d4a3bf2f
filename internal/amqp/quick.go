package amqp

import "encoding/binary"

// The quick readers take the usual encodings of the frames that make up nearly all traffic, in one pass and
// with no intermediate values. They never report an error. They decline whatever is unusual, and the caller
// then asks the general decoder. FuzzQuick holds them to it: what they accept, it reads alike.

// quickDepth bounds the nesting that Skip follows, well below MaxDepth.
const quickDepth = 8

// fixedSizes has the size, constructor included, of each format that has no size prefix, and 0 for all others.
var fixedSizes = func() (sizes [256]uint8) {
	for format, shape := range layouts {
		if shape.known && shape.prefix == 0 {
			sizes[format] = 1 + shape.fixed
		}
	}
	return sizes
}()

// Skip checks count values from b[at:] to their full depth, as Cut does, and returns where they
// end. It returns -1 for values that are malformed, cut short, deeply nested, or hold an array.
func Skip(b []byte, at, count int) int { return skip(b, at, count, quickDepth) }

func skip(b []byte, at, count, depth int) int {
	for ; count > 0; count-- {
		if uint(at) >= uint(len(b)) {
			return -1
		}
		switch format := b[at]; {
		case fixedSizes[format] != 0:
			at += int(fixedSizes[format])
		case (format == formatString8 || format == formatBinary8 || format == formatSymbol8) && at+1 < len(b):
			at += 2 + int(b[at+1])
		default:
			at = skipLarge(b, at, depth)
		}
	}
	if at > len(b) {
		return -1
	}
	return at
}

func skipLarge(b []byte, at, depth int) int {
	switch format := b[at]; {
	case depth == 0:
	case format == formatDescribed:
		return skip(b, at+1, 2, depth-1)
	case format == formatString8|wide || format == formatBinary8|wide || format == formatSymbol8|wide:
		if at+5 <= len(b) && uint64(binary.BigEndian.Uint32(b[at+1:])) <= uint64(len(b)) {
			return at + 5 + int(binary.BigEndian.Uint32(b[at+1:]))
		}
	default:
		if first, count, end := Compound(b, at); end >= 0 && skip(b[:end], first, count, depth-1) == end {
			return end
		}
	}
	return -1
}

// Compound reads the start of a list or map at b[at:]. It returns where its elements begin, their
// number, and where it ends. The end is -1 if there is no such value, or b does not hold all of it.
func Compound(b []byte, at int) (first, count, end int) {
	b = b[at:]
	var size, elements uint64
	switch {
	case len(b) >= 3 && (b[0] == formatList8 || b[0] == formatMap8):
		first, size, elements = 3, 2+uint64(b[1]), uint64(b[2])
	case len(b) >= 9 && (b[0] == formatList8|wide || b[0] == formatMap8|wide):
		first, size, elements = 9, 5+uint64(binary.BigEndian.Uint32(b[1:])), uint64(binary.BigEndian.Uint32(b[5:]))
	case len(b) >= 1 && b[0] == formatList0:
		return at + 1, 0, at + 1
	default:
		return 0, 0, -1
	}
	if size > uint64(len(b)) || uint64(first)+elements > size || b[0]&^wide == formatMap8 && elements%2 != 0 {
		return 0, 0, -1
	}
	return at + first, int(elements), at + int(size)
}

// IsList reports whether v is a list.
func (v Value) IsList() bool { return v.format() == formatList0 || v.format()&^wide == formatList8 }

// QuickCode returns the descriptor at b[at:] if it has the usual three bytes and something follows, and otherwise 0.
func QuickCode(b []byte, at int) Code {
	if at+3 < len(b) && b[at] == formatDescribed && b[at+1] == formatSmallUlong {
		return Code(b[at+2])
	}
	return 0
}

// QuickFrame returns the size of the frame at the start of b, if b holds all of it, and it is an AMQP
// frame with a body and no extended header. Otherwise it returns 0.
func QuickFrame(b []byte) int {
	if len(b) > FrameHeaderSize && b[4] == FrameHeaderSize/4 && FrameType(b[5]) == FrameAMQP {
		if size := binary.BigEndian.Uint32(b); size > FrameHeaderSize && uint64(size) <= uint64(len(b)) {
			return int(size)
		}
	}
	return 0
}

// quickUint reads a uint, and returns the bytes after it. It returns nil for anything else.
func quickUint(b []byte) (uint32, []byte) {
	switch {
	case len(b) >= 1 && b[0] == formatUint0:
		return 0, b[1:]
	case len(b) >= 2 && b[0] == formatSmallUint:
		return uint32(b[1]), b[2:]
	case len(b) >= 5 && b[0] == formatUint:
		return binary.BigEndian.Uint32(b[1:]), b[5:]
	}
	return 0, nil
}

func isUnset(format byte) bool { return format == formatNull || format == formatFalse }

// WholeTransfer is a transfer that carries all of a message of format 0, outside any transaction.
type WholeTransfer struct {
	Handle, DeliveryID uint32
	Settled            bool
}

// QuickTransfer reads such a transfer from a frame's body, whose QuickCode is CodeTransfer. It returns
// where the payload begins, or -1.
func QuickTransfer(body []byte) (t WholeTransfer, end int) {
	first, count, end := Compound(body, 3)
	if end < 0 || count < 4 || body[3]&^wide != formatList8 {
		return t, -1
	}
	b := body[first:end]
	t.Handle, b = quickUint(b)
	t.DeliveryID, b = quickUint(b)
	if len(b) < 2 || b[0] != formatBinary8 || len(b) < 2+int(b[1]) { // the tag
		return t, -1
	}
	// Each further field is one byte, or the transfer is not of this kind.
	format, flags := quickUint(b[2+int(b[1]):])
	if flags == nil || format != 0 || len(flags) != count-4 {
		return t, -1
	}
	const settled, settleMode, state, batchable = 0, 2, 3, 6
	for i, flag := range flags {
		switch {
		case flag == formatNull, flag == formatFalse && i != settleMode && i != state:
		case flag == formatTrue && (i == settled || i == batchable):
			t.Settled = t.Settled || i == settled
		default:
			return t, -1
		}
	}
	return t, end
}

// QuickAccepted reads a frame's body, whose QuickCode is CodeDisposition, if that is a receiver who accepts and settles deliveries.
func QuickAccepted(body []byte) (first, last uint32, ok bool) {
	start, count, end := Compound(body, 3)
	if end != len(body) || count < 5 || body[3]&^wide != formatList8 || body[start] != formatTrue {
		return 0, 0, false
	}
	first, b := quickUint(body[start+1:])
	if last = first; len(b) > 0 && b[0] == formatNull {
		b = b[1:]
	} else {
		last, b = quickUint(b)
	}
	if count == 6 && len(b) > 0 && (isUnset(b[len(b)-1]) || b[len(b)-1] == formatTrue) { // batchable
		b, count = b[:len(b)-1], 5
	}
	const settledAndAccepted = "\x41\x00\x53\x24" // An empty list follows, in either of its forms.
	return first, last, count == 5 && (string(b) == settledAndAccepted+"\x45" || string(b) == settledAndAccepted+"\xc0\x01\x00")
}
