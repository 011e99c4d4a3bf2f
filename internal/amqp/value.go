// Package amqp reads and writes AMQP 1.0 values, frames and performatives.
//
// Decoding is strict, because the gateway forwards the bytes that it has judged:
// whatever two decoders could read differently is an error. Decoded values alias
// their input, and reading them allocates only to make a string.
package amqp

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// Value is one encoded value, constructor included. An empty Value is null.
type Value []byte

// MaxDepth bounds the nesting of lists, maps, arrays and described values.
const MaxDepth = 32

// maxEmptyElements bounds an array whose elements take no bytes.
const maxEmptyElements = 1 << 16

var (
	// ErrShort means that the input ends inside a value.
	ErrShort   = errors.New("a value is cut short")
	errTooDeep = fmt.Errorf("values nest deeper than %d", MaxDepth)
	errExtent  = errors.New("a list, map or array has a size that disagrees with its count")
)

// Format codes, from part 1.6.
const (
	formatDescribed  = 0x00
	formatNull       = 0x40
	formatTrue       = 0x41
	formatFalse      = 0x42
	formatUint0      = 0x43
	formatUlong0     = 0x44
	formatList0      = 0x45
	formatUbyte      = 0x50
	formatSmallUint  = 0x52
	formatSmallUlong = 0x53
	formatBool       = 0x56
	formatUshort     = 0x60
	formatUint       = 0x70
	formatInt        = 0x71
	formatUlong      = 0x80
	formatBinary8    = 0xa0
	formatString8    = 0xa1
	formatSymbol8    = 0xa3
	formatList8      = 0xc0
	formatMap8       = 0xc1
	formatArray8     = 0xe0
	wide             = 0x10 // turns a format with one-byte sizes into its four-byte twin
)

// layout says how a format's data is delimited: by a fixed width, or by a size prefix.
type layout struct {
	known         bool
	fixed, prefix uint8
}

var layouts = func() (table [256]layout) {
	for shape, formats := range map[layout][]byte{
		{fixed: 0}:  {0x40, 0x41, 0x42, 0x43, 0x44, 0x45},
		{fixed: 1}:  {0x50, 0x51, 0x52, 0x53, 0x54, 0x55, 0x56},
		{fixed: 2}:  {0x60, 0x61},
		{fixed: 4}:  {0x70, 0x71, 0x72, 0x73, 0x74},
		{fixed: 8}:  {0x80, 0x81, 0x82, 0x83, 0x84},
		{fixed: 16}: {0x94, 0x98},
		{prefix: 1}: {0xa0, 0xa1, 0xa3, 0xc0, 0xc1, 0xe0},
		{prefix: 4}: {0xb0, 0xb1, 0xb3, 0xd0, 0xd1, 0xf0},
	} {
		shape.known = true
		for _, format := range formats {
			table[format] = shape
		}
	}
	return table
}()

// Cut splits the first value off b, having checked it to its full depth.
// It returns ErrShort if more input could complete the value.
func Cut(b []byte) (v Value, rest []byte, err error) {
	if rest, err = skipValue(b, MaxDepth); err != nil {
		return nil, nil, err
	}
	n := len(b) - len(rest)
	return Value(b[:n:n]), rest, nil
}

func skipValue(b []byte, depth int) ([]byte, error) {
	format, b, err := cutConstructor(b, depth)
	if err != nil {
		return nil, err
	}
	return skipData(format, b, depth)
}

// cutConstructor returns the format code that follows any descriptors.
func cutConstructor(b []byte, depth int) (format byte, rest []byte, err error) {
	for len(b) > 0 && b[0] == formatDescribed {
		if depth--; depth < 0 {
			return 0, nil, errTooDeep
		}
		if b, err = skipValue(b[1:], depth); err != nil {
			return 0, nil, err
		}
	}
	if len(b) == 0 {
		return 0, nil, ErrShort
	}
	if !layouts[b[0]].known {
		return 0, nil, fmt.Errorf("unknown format code 0x%02x", b[0])
	}
	return b[0], b[1:], nil
}

func skipData(format byte, b []byte, depth int) ([]byte, error) {
	data, rest, err := cutData(format, b)
	if err != nil || format < formatList8 {
		return rest, err
	}
	if depth == 0 {
		return nil, errTooDeep
	}
	// Some decoders trust the size and others the count, so the two must agree.
	data, err = skipElements(format, data, depth-1)
	if errors.Is(err, ErrShort) || (err == nil && len(data) > 0) {
		err = errExtent
	}
	return rest, err
}

func skipElements(format byte, b []byte, depth int) ([]byte, error) {
	count, b, err := cutNumber(layouts[format].prefix, b)
	if err != nil {
		return nil, err
	}
	if format&^wide == formatArray8 {
		return skipArray(count, b, depth)
	}
	if format&^wide == formatMap8 && count%2 != 0 {
		return nil, errors.New("a map has a key without a value")
	}
	for ; count > 0 && err == nil; count-- {
		b, err = skipValue(b, depth)
	}
	return b, err
}

func skipArray(count uint32, b []byte, depth int) ([]byte, error) {
	if count == 0 && len(b) == 0 {
		return nil, nil // some encoders leave the constructor out of an empty array
	}
	format, b, err := cutConstructor(b, depth)
	if err != nil {
		return nil, err
	}
	if layouts[format] == layouts[formatNull] {
		if count > maxEmptyElements {
			return nil, fmt.Errorf("an array has more than %d empty elements", maxEmptyElements)
		}
		return b, nil
	}
	for ; count > 0 && err == nil; count-- {
		b, err = skipData(format, b, depth)
	}
	return b, err
}

// cutData splits off the bytes that belong to a format code, less any size prefix.
func cutData(format byte, b []byte) (data, rest []byte, err error) {
	shape := layouts[format]
	size := uint32(shape.fixed)
	if shape.prefix > 0 {
		if size, b, err = cutNumber(shape.prefix, b); err != nil {
			return nil, nil, err
		}
	}
	if uint64(len(b)) < uint64(size) {
		return nil, nil, ErrShort
	}
	return b[:size:size], b[size:], nil
}

func cutNumber(width uint8, b []byte) (uint32, []byte, error) {
	switch {
	case len(b) < int(width):
		return 0, nil, ErrShort
	case width == 1:
		return uint32(b[0]), b[1:], nil
	default:
		return binary.BigEndian.Uint32(b), b[4:], nil
	}
}
