package otp

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
)

// A Password is one one-time password.
type Password [8]byte

// A Format is a way to write a password, named as in a response.
type Format string

// The formats.
const (
	Hex   Format = "hex"
	Words Format = "word"
)

// Encode writes a password as 16 hexadecimal digits or as six words.
func (f Format) Encode(p Password) string {
	if f == Hex {
		return hex.EncodeToString(p[:])
	}
	bits := binary.BigEndian.Uint64(p[:])
	words := make([]string, 6)
	for i := range 5 {
		words[i] = dictionary[bits>>(53-11*i)&0x7ff]
	}
	words[5] = dictionary[bits&0x1ff<<2|checksum(bits)]
	return strings.Join(words, " ")
}

// Response returns the "hex" or "word" response that gives a password.
func (f Format) Response(p Password) string { return string(f) + ":" + f.Encode(p) }

// InitResponse returns the "init-hex" or "init-word" response that gives a password and begins a
// new sequence, which must have a new seed.
func (f Format) InitResponse(p Password, next State) string {
	return "init-" + f.Response(p) + ":" + next.text() + ":" + f.Encode(next.Last)
}

// checksum adds up the pairs of bits (RFC 2289, 6.0).
func checksum(bits uint64) (sum uint64) {
	for ; bits != 0; bits >>= 2 {
		sum += bits & 3
	}
	return sum & 3
}

// parse ignores case and spacing. Its errors never repeat the text, which may be a password or nearly one.
func (f Format) parse(text string) (p Password, err error) {
	fields := strings.Fields(text)
	if f == Hex {
		b, err := hex.DecodeString(strings.Join(fields, ""))
		if err != nil || len(b) != len(p) {
			return p, errors.New("expected 16 hexadecimal digits")
		}
		return Password(b), nil
	}
	if len(fields) != 6 {
		return p, errors.New("expected six words")
	}
	var bits, sum uint64
	for i, word := range fields {
		index := slices.Index(dictionary, strings.ToUpper(word))
		switch {
		case index < 0:
			return p, errors.New("a word is not in the standard dictionary")
		case i < 5:
			bits = bits<<11 | uint64(index)
		default:
			bits, sum = bits<<9|uint64(index)>>2, uint64(index)&3
		}
	}
	if sum != checksum(bits) {
		return p, errors.New("the checksum of the six words is wrong")
	}
	binary.BigEndian.PutUint64(p[:], bits)
	return p, nil
}

// A response is what a client answered a challenge with.
type response struct {
	readings []Password // two, if it reads both as words and as digits
	format   Format
	init     bool
	next     string // the new sequence, unread
}

func parseResponse(text string) (response, error) {
	if len(text) > maxResponse {
		return response{}, errors.New("it is too long")
	}
	label, rest, extended := strings.Cut(text, ":")
	if !extended { // servers take RFC 2289's bare form too (RFC 2243, 2.2)
		var r response
		for _, f := range []Format{Words, Hex} {
			if p, err := f.parse(text); err == nil {
				r.readings = append(r.readings, p)
			}
		}
		if r.readings == nil {
			return r, errors.New("expected six words or 16 hexadecimal digits")
		}
		return r, nil
	}
	label, init := strings.CutPrefix(strings.ToLower(strings.TrimSpace(label)), "init-")
	r := response{format: Format(label), init: init}
	if r.format != Hex && r.format != Words {
		return response{}, errors.New("its type is not hex, word, init-hex or init-word")
	}
	if init {
		rest, r.next, _ = strings.Cut(rest, ":")
	}
	p, err := r.format.parse(rest)
	r.readings = []Password{p}
	return r, err
}
