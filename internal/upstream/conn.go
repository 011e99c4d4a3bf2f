package upstream

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/stream"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// maxFrame bounds a broker's SASL frames and its open.
const maxFrame = 64 << 10

// Conn is a connection to a broker. The caller closes it, also after handing Stream on.
type Conn struct {
	Stream *stream.Stream
	Broker string // its name

	offered         []string    // the broker's mechanisms
	headerExchanged bool        // header 0
	keep            func() bool // unties the socket from the context
	release         func()
	closed          sync.Once
}

// Keep lets the connection outlive the context that it was made with.
// It reports false if that has ended already.
func (c *Conn) Keep() bool {
	kept := c.keep()
	c.keep = func() bool { return false } // or the context, and the whole handshake with it, would stay in memory
	return kept
}

// Close closes the connection and stops counting it toward its broker's load.
func (c *Conn) Close() {
	c.closed.Do(func() {
		c.keep()
		c.Stream.Close()
		if c.release != nil {
			c.release()
		}
	})
}

// Step is a broker's turn in a SASL exchange: a challenge or, when Done, the outcome.
type Step struct {
	Data []byte
	Done bool
	Code saslframe.Code
}

func (c *Conn) readMechanisms() ([]string, error) {
	frame, err := saslframe.Read(c.Stream, maxFrame)
	if err != nil {
		return nil, err
	}
	offer, ok := frame.(saslframe.Mechanisms)
	if !ok {
		return nil, permanentError{fmt.Errorf("it sent %v in place of sasl-mechanisms", frame)}
	}
	return offer.Names, nil
}

// offer returns the broker's mechanisms for a message.
func (c *Conn) offer() string { return fmt.Sprintf("%.20q", c.offered[:min(len(c.offered), 16)]) }

// firstStep takes the setting that chose the mechanism, or "" if none did.
func (c *Conn) firstStep(mechanism, chosenBy string) (Step, error) {
	if slices.Contains(c.offered, mechanism) {
		return c.readStep()
	}
	fix := "turn that on at the broker"
	if chosenBy != "" {
		fix += ", or change " + chosenBy
	}
	return Step{}, withFix(fmt.Errorf("it offers %s and not %s", c.offer(), mechanism), fix)
}

func (c *Conn) readStep() (Step, error) {
	frame, err := saslframe.Read(c.Stream, maxFrame)
	if err != nil {
		return Step{}, explain(err)
	}
	switch frame := frame.(type) {
	case saslframe.Challenge:
		return Step{Data: frame.Data}, nil
	case saslframe.Outcome:
		return Step{Data: frame.AdditionalData, Done: true, Code: frame.Code}, nil
	}
	return Step{}, permanentError{fmt.Errorf("it sent %v in place of a challenge or outcome", frame)}
}

// Respond answers the broker's challenge.
func (c *Conn) Respond(response []byte) (Step, error) {
	if err := saslframe.Write(c.Stream, saslframe.Response{Data: response}); err != nil {
		return Step{}, c.failure(err)
	}
	step, err := c.readStep()
	return step, c.failure(err)
}

// Open sends header 0 and an open frame together, and returns the broker's open, decoded and as it came.
// If the broker closes instead, the error also wraps its *amqp.Error.
func (c *Conn) Open(frame []byte) (amqp.Open, []byte, error) {
	open, raw, err := c.open(frame)
	switch {
	case isHangUp(err):
		err = fmt.Errorf("%s: %w", c.Broker, ErrDroppedOpen)
	case errors.As(err, new(*amqp.Error)):
		err = c.failure(permanentError{fmt.Errorf("it refused the connection with a close frame: %.500w", err)})
	default:
		err = c.failure(explain(err))
	}
	return open, raw, err
}

func (c *Conn) open(frame []byte) (amqp.Open, []byte, error) {
	if !c.headerExchanged {
		frame = append(header.AMQP.Bytes(), frame...)
	}
	_, err := c.Stream.Write(frame)
	if err == nil && !c.headerExchanged {
		err = header.Expect(c.Stream, header.AMQP)
	}
	if err != nil {
		return amqp.Open{}, nil, err
	}
	return amqp.ReadOpen(c.Stream, maxFrame)
}

// ErrDroppedOpen says that a broker which had taken the login hung up without a word when it got the open.
var ErrDroppedOpen = errors.New("the broker hung up when it received the open frame")

func (c *Conn) failure(err error) error {
	switch {
	case err == nil:
		return nil
	case isPermanent(err):
		return fmt.Errorf("%w: %s: %w", ErrRefused, c.Broker, err)
	}
	return fmt.Errorf("%w: %s: %w", ErrUnreachable, c.Broker, err)
}
