package amqp

import (
	"errors"
	"fmt"
	"unicode/utf8"
)

// IsNull reports whether v is null or absent.
func (v Value) IsNull() bool { return len(v) == 0 || v[0] == formatNull }

// IsString reports whether v is a string.
func (v Value) IsString() bool { return v.format()&^wide == formatString8 }

// IsSymbol reports whether v is a symbol.
func (v Value) IsSymbol() bool { return v.format()&^wide == formatSymbol8 }

// IsBinary reports whether v is binary.
func (v Value) IsBinary() bool { return v.format()&^wide == formatBinary8 }

func (v Value) format() byte {
	if len(v) == 0 {
		return formatNull
	}
	return v[0]
}

func (v Value) isNot(kind string) error {
	if v.IsNull() {
		return fmt.Errorf("want %s, found null", kind)
	}
	return fmt.Errorf("want %s, found format code 0x%02x", kind, v[0])
}

// data returns v's bytes after the constructor and size, if ok says that v is of the kind wanted.
func (v Value) data(kind string, ok bool) ([]byte, error) {
	if !ok {
		return nil, v.isNot(kind)
	}
	data, _, err := cutData(v[0], v[1:])
	return data, err
}

func (v Value) unsigned(kind string, ok bool) (n uint64, err error) {
	data, err := v.data(kind, ok)
	for _, b := range data {
		n = n<<8 | uint64(b)
	}
	return n, err
}

// Bool reads a boolean.
func (v Value) Bool() (bool, error) {
	format := v.format()
	if format == formatTrue || format == formatFalse {
		return format == formatTrue, nil
	}
	n, err := v.unsigned("a boolean", format == formatBool)
	if n > 1 {
		return false, fmt.Errorf("a boolean holds %d", n)
	}
	return n == 1, err
}

// Ubyte reads an unsigned byte.
func (v Value) Ubyte() (uint8, error) {
	n, err := v.unsigned("a ubyte", v.format() == formatUbyte)
	return uint8(n), err
}

// Ushort reads a 16-bit unsigned integer.
func (v Value) Ushort() (uint16, error) {
	n, err := v.unsigned("a ushort", v.format() == formatUshort)
	return uint16(n), err
}

// Uint reads a 32-bit unsigned integer.
func (v Value) Uint() (uint32, error) {
	format := v.format()
	n, err := v.unsigned("a uint", format == formatUint0 || format == formatSmallUint || format == formatUint)
	return uint32(n), err
}

// Ulong reads a 64-bit unsigned integer.
func (v Value) Ulong() (uint64, error) {
	format := v.format()
	return v.unsigned("a ulong", format == formatUlong0 || format == formatSmallUlong || format == formatUlong)
}

// Binary reads binary data. Empty data is not nil.
func (v Value) Binary() ([]byte, error) { return v.data("binary", v.IsBinary()) }

// TextBytes reads a string without copying it.
func (v Value) TextBytes() ([]byte, error) {
	data, err := v.data("a string", v.IsString())
	if err == nil && !utf8.Valid(data) {
		return nil, errors.New("a string is not UTF-8")
	}
	return data, err
}

// Text reads a string.
func (v Value) Text() (string, error) {
	data, err := v.TextBytes()
	return string(data), err
}

// SymbolBytes reads a symbol without copying it.
func (v Value) SymbolBytes() ([]byte, error) {
	data, err := v.data("a symbol", v.IsSymbol())
	if err == nil {
		err = checkASCII(data)
	}
	return data, err
}

func checkASCII(symbol []byte) error {
	for _, b := range symbol {
		if b >= utf8.RuneSelf {
			return errors.New("a symbol is not ASCII")
		}
	}
	return nil
}

// Symbol reads a symbol.
func (v Value) Symbol() (string, error) {
	data, err := v.SymbolBytes()
	return string(data), err
}

// maxSymbols bounds a field of several symbols.
const maxSymbols = 1024

// Symbols reads a field that may hold several symbols: null, one symbol, or an array of them.
func (v Value) Symbols() ([]string, error) {
	if v.IsNull() {
		return nil, nil
	}
	if v.IsSymbol() {
		symbol, err := v.Symbol()
		return []string{symbol}, err
	}
	array, err := v.elements("a symbol or an array of them", formatArray8)
	if err != nil || array.left == 0 {
		return nil, err
	}
	if array.left > maxSymbols {
		return nil, fmt.Errorf("an array has more than %d symbols", maxSymbols)
	}
	if !Value(array.rest).IsSymbol() {
		return nil, Value(array.rest).isNot("symbols in the array")
	}
	format, rest := array.rest[0], array.rest[1:]
	var symbols []string
	for range array.left {
		var symbol []byte
		if symbol, rest, err = cutData(format, rest); err == nil {
			err = checkASCII(symbol)
		}
		if err != nil {
			return nil, err
		}
		symbols = append(symbols, string(symbol))
	}
	return symbols, nil
}

// Elements walks a list, or a map's keys and values in turn.
type Elements struct {
	rest []byte
	left uint32
}

// List starts a walk over a list.
func (v Value) List() (Elements, error) {
	if v.format() == formatList0 {
		return Elements{}, nil
	}
	return v.elements("a list", formatList8)
}

// Map starts a walk over a map. Null counts as an empty map.
func (v Value) Map() (Elements, error) {
	if v.IsNull() {
		return Elements{}, nil
	}
	return v.elements("a map", formatMap8)
}

func (v Value) elements(kind string, format byte) (Elements, error) {
	data, err := v.data(kind, v.format()&^wide == format)
	if err != nil {
		return Elements{}, err
	}
	count, data, err := cutNumber(layouts[v[0]].prefix, data)
	return Elements{data, count}, err
}

// Len returns how many elements are left.
func (e *Elements) Len() int { return int(e.left) }

// Next returns the next element, and null once there are no more.
func (e *Elements) Next() (v Value, err error) {
	if e.left == 0 {
		return nil, nil
	}
	e.left--
	v, e.rest, err = Cut(e.rest)
	return v, err
}

// Lookup returns what a map holds under a symbol or string key, or null.
// A key that stands twice is an error, since decoders disagree on which one counts.
func (v Value) Lookup(key string) (Value, error) {
	entries, err := v.Map()
	if err != nil {
		return nil, err
	}
	var found Value
	for entries.Len() > 0 {
		name, err := entries.Next()
		if err != nil {
			return nil, err
		}
		value, err := entries.Next()
		if err != nil {
			return nil, err
		}
		if !name.IsSymbol() && !name.IsString() {
			continue
		}
		if text, _, _ := cutData(name[0], name[1:]); string(text) != key {
			continue
		}
		if found != nil {
			return nil, fmt.Errorf("a map has the key %q twice", key)
		}
		found = value
	}
	return found, nil
}
