package saslframe

import (
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// Write sends a frame in one call to w. It refuses a frame that the specification forbids.
func Write(w io.Writer, frame Frame) error {
	body, err := frame.encode()
	if err != nil {
		return fmt.Errorf("%v: %w", frame, err)
	}
	_, err = w.Write(amqp.AppendFrame(nil, amqp.FrameSASL, 0, body, nil))
	return err
}

func (m Mechanisms) encode() ([]byte, error) {
	// Always an array, even of one: not every client takes a bare symbol.
	names := amqp.Symbols(m.Names)
	_, err := readMechanisms(names)
	return amqp.Composite(amqp.CodeSASLMechanisms, names), err
}

func (i Init) encode() ([]byte, error) {
	if !utf8.ValidString(i.Hostname) {
		return nil, errors.New("the hostname is not UTF-8")
	}
	mechanism := amqp.Symbol(i.Mechanism)
	_, err := mechanism.SymbolBytes()
	return amqp.Composite(amqp.CodeSASLInit, mechanism, amqp.Binary(i.InitialResponse), amqp.TextOrNull(i.Hostname)), err
}

func (c Challenge) encode() ([]byte, error) {
	return amqp.Composite(amqp.CodeSASLChallenge, mandatory(c.Data)), nil
}

func (r Response) encode() ([]byte, error) {
	return amqp.Composite(amqp.CodeSASLResponse, mandatory(r.Data)), nil
}

func mandatory(data []byte) amqp.Value {
	if data == nil {
		data = []byte{}
	}
	return amqp.Binary(data)
}

func (o Outcome) encode() ([]byte, error) {
	if o.Code != OK && o.AdditionalData != nil {
		return nil, errors.New("a failure must not have additional data")
	}
	code := amqp.Ubyte(uint8(o.Code))
	_, err := readCode(code)
	return amqp.Composite(amqp.CodeSASLOutcome, code, amqp.Binary(o.AdditionalData)), err
}
