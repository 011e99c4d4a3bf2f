package amqp

import (
	"cmp"
	"errors"
	"fmt"
	"io"
)

// ErrNotOpen means that a connection's first frame is not a well-formed open.
var ErrNotOpen = errors.New("the first frame is not a valid open")

// ReadOpen reads a connection's first frame, and returns it decoded and as it came.
// If the peer closes with an error in its place, that *Error is returned.
func ReadOpen(r io.Reader, limit uint32) (Open, []byte, error) {
	frame, err := ReadFrame(r, FrameAMQP, limit)
	if errors.Is(err, ErrMalformedFrame) || errors.Is(err, ErrFrameTooLarge) {
		err = fmt.Errorf("%w: %w", ErrNotOpen, err)
	}
	if err != nil {
		return Open{}, nil, err
	}
	code, performative, payload, err := CutPerformative(frame.Body())
	if err == nil && code == CodeClose {
		if closing, err := DecodeClose(performative); err == nil && closing.Error != nil {
			return Open{}, nil, closing.Error
		}
	}
	var open Open
	if err == nil {
		open, err = DecodeOpen(performative)
	}
	switch {
	case err != nil:
	case frame.Channel != 0:
		err = fmt.Errorf("it is on channel %d", frame.Channel)
	case len(payload) > 0:
		err = fmt.Errorf("%d bytes follow it in its frame", len(payload))
	case open.MaxFrameSize.Or(MinMaxFrameSize) < MinMaxFrameSize:
		err = fmt.Errorf("its max-frame-size is below %d", MinMaxFrameSize)
	}
	if err != nil {
		return Open{}, nil, fmt.Errorf("%w: %w", ErrNotOpen, err)
	}
	return open, frame.Raw, nil
}

// Without returns a map without the entries whose key is this symbol or string.
func (v Value) Without(key string) (Value, error) {
	entries, err := v.Map()
	var kept []Value
	for err == nil && entries.Len() > 0 {
		name, nameErr := entries.Next()
		value, valueErr := entries.Next()
		symbol, _ := name.Symbol()
		if text, _ := name.Text(); symbol != key && text != key {
			kept = append(kept, name, value)
		}
		err = cmp.Or(nameErr, valueErr)
	}
	return Map(kept...), err
}
