package amqp

import "fmt"

// Optional is a number that may be null.
type Optional[T uint8 | uint16 | uint32] struct {
	Value T
	Set   bool
}

// Some returns an Optional that is set.
func Some[T uint8 | uint16 | uint32](n T) Optional[T] { return Optional[T]{n, true} }

// Or returns the number, or fallback if it is null.
func (o Optional[T]) Or(fallback T) T {
	if o.Set {
		return o.Value
	}
	return fallback
}

func (o Optional[T]) encode(encode func(T) Value) Value {
	if !o.Set {
		return nil
	}
	return encode(o.Value)
}

// Fields reads a composite value's fields in order, and remembers the first error.
type Fields struct {
	code     Code
	elements Elements
	err      error
}

// Fields starts to read a composite value, which must have the given descriptor.
func (v Value) Fields(want Code) Fields {
	f := Fields{code: want}
	code, list, err := v.Described()
	switch {
	case err != nil:
		f.err = fmt.Errorf("%v: %w", want, err)
	case code != want:
		f.err = fmt.Errorf("want %v, found %v", want, code)
	default:
		if f.elements, err = list.List(); err != nil {
			f.err = fmt.Errorf("%v: %w", want, err)
		}
	}
	return f
}

// Err returns the first error met.
func (f *Fields) Err() error { return f.err }

func (f *Fields) check(name string, err error) {
	if err != nil && f.err == nil {
		f.err = fmt.Errorf("%v: %s: %w", f.code, name, err)
	}
}

// Raw returns the next field as it is encoded; null is nil.
func (f *Fields) Raw(name string) Value {
	v, err := f.elements.Next()
	f.check(name, err)
	if v.IsNull() {
		return nil
	}
	return v
}

type fieldType interface {
	bool | uint8 | uint16 | uint32 | uint64 | string | []byte | []string | *Error
}

// Required reads the next field, which must not be null.
func Required[T fieldType](f *Fields, name string, read func(Value) (T, error)) T {
	value, err := read(f.Raw(name))
	f.check(name, err)
	return value
}

// OrZero reads the next field, and takes null for the zero value.
func OrZero[T fieldType](f *Fields, name string, read func(Value) (T, error)) (value T) {
	if v := f.Raw(name); v != nil {
		var err error
		value, err = read(v)
		f.check(name, err)
	}
	return value
}

func optional[T uint8 | uint16 | uint32](f *Fields, name string, read func(Value) (T, error)) Optional[T] {
	v := f.Raw(name)
	if v == nil {
		return Optional[T]{}
	}
	n, err := read(v)
	f.check(name, err)
	return Some(n)
}

// rawMap returns the next field, which must be a map or null.
func (f *Fields) rawMap(name string) Value {
	v := f.Raw(name)
	_, err := v.Map()
	f.check(name, err)
	return v
}

// TextOrNull encodes a string field whose absence is the empty string.
func TextOrNull(s string) Value {
	if s == "" {
		return nil
	}
	return Text(s)
}

func trueOrNull(b bool) Value {
	if !b {
		return nil
	}
	return Bool(true)
}
