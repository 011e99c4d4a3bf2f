package beep

import (
	"bufio"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
)

// A kind is a frame's keyword in BEEP. BXXP's frames map onto these.
type kind string

const (
	kindMSG kind = "MSG"
	kindRPY kind = "RPY"
	kindERR kind = "ERR"
	kindANS kind = "ANS"
	kindNUL kind = "NUL"
	kindSEQ kind = "SEQ"

	trailer       = "END" + crlf
	maxHeaderLine = 1024
)

// A header is all of a frame that comes before its payload, in either dialect.
type header struct {
	kind    kind
	channel uint32 // not on the wire in a BXXP reply
	msgno   uint32
	more    bool
	seqno   uint32 // in SEQ, the acknowledgement number
	size    uint32 // in SEQ, the window
	ansno   uint32

	mime       []byte // BXXP: the entity headers and their empty line
	diagnostic string // BXXP: the text after a reply's status
}

// readLine returns a line without its CRLF, and gives up at the first octet that cannot be part of one.
func readLine(r *bufio.Reader, limit int) (string, error) {
	line := make([]byte, 0, 64)
	for {
		c, err := r.ReadByte()
		if err != nil {
			return "", err
		}
		switch {
		case c == '\r':
			if c, err = r.ReadByte(); err != nil || c == '\n' {
				return string(line), err
			}
			return "", violation("a frame header has CR without LF")
		case c < ' ' && c != '\t':
			return "", violation(fmt.Sprintf("control character %#02x in a frame header", c))
		case len(line) >= limit:
			return "", violation("a frame header is too long")
		}
		line = append(line, c)
	}
}

// readPayload reads the rest of a data frame, whose size the caller has checked.
func readPayload(r *bufio.Reader, size uint32) ([]byte, error) {
	b := make([]byte, int(size)+len(trailer))
	if _, err := io.ReadFull(r, b); err != nil {
		return nil, err
	}
	if string(b[size:]) != trailer {
		return nil, violation(fmt.Sprintf("no END after a frame's %d octets", size))
	}
	return b[:size], nil
}

func parseNumber(digits string, limit uint32) (uint32, bool) {
	n, err := strconv.ParseUint(digits, 10, 32)
	return uint32(n), err == nil && uint32(n) <= limit
}

// fields takes a header line apart, and remembers whether any part was wrong.
type fields struct {
	line, rest  string
	ended, fail bool
}

func readFields(r *bufio.Reader) (fields, error) {
	line, err := readLine(r, maxHeaderLine)
	return fields{line: line, rest: line}, err
}

func (f *fields) next() string {
	field, rest, found := strings.Cut(f.rest, " ")
	f.rest, f.ended = rest, !found
	return field
}

func (f *fields) number(limit uint32) uint32 {
	n, ok := parseNumber(f.next(), limit)
	f.fail = f.fail || !ok
	return n
}

// either reads a field that has two values, and reports whether it is the first.
func (f *fields) either(yes, no string) bool {
	field := f.next()
	f.fail = f.fail || field != yes && field != no
	return field == yes
}

func (f *fields) seq(maxChannel uint32) header {
	return header{kind: kindSEQ, channel: f.number(maxChannel), seqno: f.number(math.MaxUint32), size: f.number(math.MaxInt32)}
}

func (f *fields) finish() error {
	if f.fail || !f.ended {
		return violation(fmt.Sprintf("poorly-formed frame header %.80q", f.line))
	}
	return nil
}

func appendNumbers(b []byte, numbers ...uint32) []byte {
	for _, n := range numbers {
		b = strconv.AppendUint(append(b, ' '), uint64(n), 10)
	}
	return b
}

func appendMore(b []byte, more bool) []byte {
	if more {
		return append(b, " *"...)
	}
	return append(b, " ."...)
}

func appendSEQ(b []byte, channel, ackno, window uint32) []byte {
	return append(appendNumbers(append(b, kindSEQ...), channel, ackno, window), crlf...)
}
