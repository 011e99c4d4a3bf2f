package amqp

import (
	"encoding/binary"
	"math"
	"slices"
)

// Bool encodes a boolean.
func Bool(b bool) Value {
	if b {
		return Value{formatTrue}
	}
	return Value{formatFalse}
}

// Ubyte encodes an unsigned byte.
func Ubyte(n uint8) Value { return Value{formatUbyte, n} }

// Ushort encodes a 16-bit unsigned integer.
func Ushort(n uint16) Value { return binary.BigEndian.AppendUint16(Value{formatUshort}, n) }

// Uint encodes a 32-bit unsigned integer.
func Uint(n uint32) Value {
	if n <= math.MaxUint8 {
		return Value{formatSmallUint, byte(n)}
	}
	return binary.BigEndian.AppendUint32(Value{formatUint}, n)
}

// Ulong encodes a 64-bit unsigned integer.
func Ulong(n uint64) Value {
	if n <= math.MaxUint8 {
		return Value{formatSmallUlong, byte(n)}
	}
	return binary.BigEndian.AppendUint64(Value{formatUlong}, n)
}

// Int encodes a 32-bit signed integer.
func Int(n int32) Value { return binary.BigEndian.AppendUint32(Value{formatInt}, uint32(n)) }

// Binary encodes binary data; nil is null.
func Binary(data []byte) Value {
	if data == nil {
		return nil
	}
	return variable(formatBinary8, data)
}

// Text encodes a string.
func Text(s string) Value { return variable(formatString8, s) }

// Symbol encodes a symbol.
func Symbol(s string) Value { return variable(formatSymbol8, s) }

func variable[T string | []byte](format byte, data T) Value {
	v := make(Value, 0, 5+len(data))
	if len(data) <= math.MaxUint8 {
		v = append(v, format, byte(len(data)))
	} else {
		v = binary.BigEndian.AppendUint32(append(v, format|wide), uint32(len(data)))
	}
	return append(v, data...)
}

// Symbols encodes an array of symbols; none is null.
func Symbols(symbols []string) Value {
	if len(symbols) == 0 {
		return nil
	}
	long := slices.ContainsFunc(symbols, func(s string) bool { return len(s) > math.MaxUint8 })
	body := Value{formatSymbol8}
	if long {
		body[0] |= wide
	}
	for _, symbol := range symbols {
		if long {
			body = binary.BigEndian.AppendUint32(body, uint32(len(symbol)))
		} else {
			body = append(body, byte(len(symbol)))
		}
		body = append(body, symbol...)
	}
	return appendCompound(nil, formatArray8, len(symbols), []Value{body})
}

// List encodes a list.
func List(elements ...Value) Value { return appendCompound(nil, formatList8, len(elements), elements) }

// Map encodes keys and values, given in turn.
func Map(entries ...Value) Value { return appendCompound(nil, formatMap8, len(entries), entries) }

// Described puts a descriptor before a value.
func Described(code Code, v Value) Value {
	return appendValue(append(Value{formatDescribed}, Ulong(uint64(code))...), v)
}

// Composite encodes a described list, less its trailing nulls.
func Composite(code Code, fields ...Value) Value {
	for len(fields) > 0 && fields[len(fields)-1].IsNull() {
		fields = fields[:len(fields)-1]
	}
	return appendCompound(append(Value{formatDescribed}, Ulong(uint64(code))...), formatList8, len(fields), fields)
}

// WithField returns a composite value with one field replaced, counting from 0. The others keep their
// bytes, so the result is no longer than v unless the new field is longer than the old.
func (v Value) WithField(index int, field Value) (Value, error) {
	code, list, err := v.Described()
	if err != nil {
		return nil, err
	}
	elements, err := list.List()
	fields := make([]Value, 0, 16)
	for err == nil && (elements.Len() > 0 || len(fields) <= index) {
		var next Value
		next, err = elements.Next()
		fields = append(fields, next)
	}
	if err != nil {
		return nil, err
	}
	fields[index] = field
	return Composite(code, fields...), nil
}

func appendCompound(dst Value, format byte, count int, parts []Value) Value {
	size := 0
	for _, part := range parts {
		size += max(len(part), 1)
	}
	dst = slices.Grow(dst, 9+size)
	if size < math.MaxUint8 {
		dst = append(dst, format, byte(size+1), byte(count))
	} else {
		dst = binary.BigEndian.AppendUint32(append(dst, format|wide), uint32(size+4))
		dst = binary.BigEndian.AppendUint32(dst, uint32(count))
	}
	for _, part := range parts {
		dst = appendValue(dst, part)
	}
	return dst
}

func appendValue(dst, v Value) Value {
	if len(v) == 0 {
		return append(dst, formatNull)
	}
	return append(dst, v...)
}
