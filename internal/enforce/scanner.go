package enforce

import (
	"errors"
	"fmt"
)

// Format codes (part 1.2).
const (
	describedFormat = 0x00
	map32Format     = 0xd1
)

var errUntypedArray = errors.New("an array has no element constructor, which even an empty one needs")

// A shape is how the formats that share their upper four bits are laid out (part 1.2).
type shape struct {
	fixed   uint8 // bytes of data, if that is constant
	prefix  uint8 // else the width of the size
	counted bool  // a count as wide follows the size
	array   bool
}

var shapes = [16]shape{
	0x5: {fixed: 1}, 0x6: {fixed: 2}, 0x7: {fixed: 4}, 0x8: {fixed: 8}, 0x9: {fixed: 16},
	0xa: {prefix: 1}, 0xb: {prefix: 4},
	0xc: {prefix: 1, counted: true}, 0xd: {prefix: 4, counted: true},
	0xe: {prefix: 1, counted: true, array: true}, 0xf: {prefix: 4, counted: true, array: true},
}

// A scanner finds the end of one value that comes in pieces, and keeps none of it.
// Some decoders find the end of a list by its size and others by its count. If those
// disagreed, a section could hide from the gateway inside the body, so it checks both.
// Proton-J also leaves an odd map's last value unread, and takes an array's missing
// constructor from the value that follows.
type scanner struct {
	at     uint64  // bytes read
	skip   uint64  // bytes of data to pass over
	format byte    // of the value whose size is being read, or 0
	need   uint8   // bytes of its size and count still to read
	number uint64  // those read so far
	levels []level // the values that are open, outermost first
}

// A level is a list, map or array, or else a slot for exactly one value.
type level struct {
	end     uint64 // where its size says that it ends; 0 in a slot
	left    uint64 // values still to begin
	untyped bool   // it is an array whose elements' format is yet to come
	element byte   // that format
}

const levelSize = 24

func (s *scanner) reset() { *s = scanner{levels: append(s.levels[:0], level{left: 1})} }

// checkEncoding checks a complete value against the scanner's rules, which are stricter than the codec's.
func checkEncoding(value []byte) error {
	var s scanner
	s.reset()
	_, _, err := s.scan(value)
	return err
}

// scan reads p as far as the value goes, and reports whether it has ended.
func (s *scanner) scan(p []byte) (n int, done bool, err error) {
	for err == nil {
		var top *level
		if len(s.levels) > 0 {
			top = &s.levels[len(s.levels)-1]
		}
		between := s.skip == 0 && s.format == 0
		switch {
		case top == nil:
			return n, true, nil
		case between && top.left == 0 && !top.untyped:
			if top.end != 0 && top.end != s.at {
				return n, false, errors.New("a list, map or array has a size that disagrees with its count")
			}
			s.levels = s.levels[:len(s.levels)-1]
		case between && top.untyped && s.at == top.end:
			return n, false, errUntypedArray
		case between && top.element != 0:
			s.beginElements(top)
		case n == len(p):
			return n, false, nil
		case s.skip > 0:
			passed := min(s.skip, uint64(len(p)-n))
			s.skip, s.at, n = s.skip-passed, s.at+passed, n+int(passed)
		case between:
			s.at, n = s.at+1, n+1
			err = s.readFormat(top, p[n-1])
		default:
			s.at, n = s.at+1, n+1
			err = s.readNumber(p[n-1])
		}
	}
	return n, false, err
}

func (s *scanner) readFormat(top *level, format byte) error {
	switch {
	case format == describedFormat && top.untyped:
		return s.open(level{left: 1})
	case format == describedFormat:
		top.left++ // the descriptor is one more value
	case format < 0x40 || format&0xf == 0xf: // reserved, or followed by an extension byte
		return fmt.Errorf("unknown format code 0x%02x", format)
	case top.untyped:
		top.untyped, top.element = false, format
	default:
		top.left--
		s.begin(format)
	}
	return nil
}

// beginElements begins an array's next element, or all of them if their width is constant.
func (s *scanner) beginElements(array *level) {
	if shape := shapes[array.element>>4]; shape.prefix == 0 {
		s.skip, array.left = array.left*uint64(shape.fixed), 0
		return
	}
	array.left--
	s.begin(array.element)
}

func (s *scanner) begin(format byte) {
	switch shape := shapes[format>>4]; {
	case shape.counted:
		s.format, s.need, s.number = format, 2*shape.prefix, 0
	case shape.prefix > 0:
		s.format, s.need, s.number = format, shape.prefix, 0
	default:
		s.skip = uint64(shape.fixed)
	}
}

func (s *scanner) readNumber(b byte) error {
	s.number = s.number<<8 | uint64(b)
	if s.need--; s.need > 0 {
		return nil
	}
	shape, isMap := shapes[s.format>>4], s.format|0x10 == map32Format
	s.format = 0
	if !shape.counted {
		s.skip = s.number
		return nil
	}
	bits := 8 * shape.prefix
	size, count := s.number>>bits, s.number&(1<<bits-1)
	if isMap && count%2 != 0 {
		return errors.New("a map has a key without a value")
	}
	return s.open(level{end: s.at - uint64(shape.prefix) + size, left: count, untyped: shape.array})
}

func (s *scanner) open(l level) error {
	if len(s.levels) > maxNesting {
		return fmt.Errorf("values nest deeper than %d", maxNesting)
	}
	s.levels = append(s.levels, l)
	return nil
}
