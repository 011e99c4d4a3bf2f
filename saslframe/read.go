package saslframe

import (
	"errors"
	"fmt"
	"io"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

var (
	// ErrTooLarge means that a frame announces a size above the limit given to Read.
	ErrTooLarge = errors.New("SASL frame too large")
	// ErrMalformed means that the bytes are not one of the five frames.
	ErrMalformed = errors.New("malformed SASL frame")
)

// Read reads one frame of at most limit bytes, and nothing beyond it. The size is
// checked before any memory is taken for it. The specification's limit is 512,
// which long passwords and tokens outgrow.
//
// The error wraps ErrTooLarge or ErrMalformed, or is r's own: io.EOF if r ends
// before the frame, and io.ErrUnexpectedEOF if it ends inside.
func Read(r io.Reader, limit uint32) (Frame, error) {
	raw, err := amqp.ReadFrame(r, amqp.FrameSASL, limit)
	switch {
	case errors.Is(err, amqp.ErrFrameTooLarge):
		return nil, fmt.Errorf("%w: the limit is %d bytes", ErrTooLarge, limit)
	case errors.Is(err, amqp.ErrMalformedFrame):
		return nil, fmt.Errorf("%w: bad header: %w", ErrMalformed, err)
	case err != nil:
		return nil, err
	}
	frame, err := decode(raw.Body())
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return frame, nil
}

func decode(body []byte) (Frame, error) {
	if len(body) == 0 {
		return nil, errors.New("it is empty")
	}
	code, value, rest, err := amqp.CutPerformative(body)
	if err != nil {
		return nil, err
	}
	if len(rest) > 0 {
		return nil, fmt.Errorf("%d bytes follow %v", len(rest), code)
	}
	var frame Frame
	f := value.Fields(code)
	switch code {
	case amqp.CodeSASLMechanisms:
		frame = Mechanisms{amqp.Required(&f, "sasl-server-mechanisms", readMechanisms)}
	case amqp.CodeSASLInit:
		frame = Init{
			Mechanism:       amqp.Required(&f, "mechanism", amqp.Value.Symbol),
			InitialResponse: amqp.OrZero(&f, "initial-response", amqp.Value.Binary),
			Hostname:        amqp.OrZero(&f, "hostname", amqp.Value.Text),
		}
	case amqp.CodeSASLChallenge:
		frame = Challenge{amqp.Required(&f, "challenge", amqp.Value.Binary)}
	case amqp.CodeSASLResponse:
		frame = Response{amqp.Required(&f, "response", amqp.Value.Binary)}
	case amqp.CodeSASLOutcome:
		frame = Outcome{
			Code:           Code(amqp.Required(&f, "code", readCode)),
			AdditionalData: amqp.OrZero(&f, "additional-data", amqp.Value.Binary),
		}
	default:
		return nil, fmt.Errorf("it holds %v", code)
	}
	return frame, f.Err()
}

var errNoMechanisms = errors.New("no mechanism is listed")

func readMechanisms(v amqp.Value) ([]string, error) {
	names, err := v.Symbols()
	if err == nil && len(names) == 0 {
		err = errNoMechanisms
	}
	return names, err
}

func readCode(v amqp.Value) (uint8, error) {
	code, err := v.Ubyte()
	if Code(code) > SysTemp {
		err = fmt.Errorf("unknown %v", Code(code))
	}
	return code, err
}
