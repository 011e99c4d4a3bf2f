package enforce

import (
	"errors"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// sections are those that a message is judged by. Any may be nil.
type sections struct{ annotations, properties, application amqp.Value }

// A judge decides on a message.
type judge func(sections) error

// batchError is the denial of a message inside a batch. It comes too late to withhold the frame.
type batchError struct{ *Denial }

func (e batchError) Unwrap() error { return e.Denial }

// A message reads the sections of one message as they stream by (part 3.2). It keeps
// their bytes until it has read all that a decision needs, and then has the message judged.
// It reads on to the end, because a broker might act on properties that follow the body.
type message struct {
	at      uint64    // bytes read
	section amqp.Code // the current or last section; 0 before the first
	start   uint64    // where that begins
	inValue bool      // its descriptor has been read, and its value has not ended
	valueAt uint64    // where the value begins
	value   scanner

	descriptor [40]byte // the start of a descriptor that came in pieces; the longest takes 37
	partial    int      // how much of descriptor is in use

	last                                 amqp.Code // the last section that a decision needs
	judged                               bool
	head                                 []byte // earlier pieces of the message, until it is judged
	annotations, properties, application span

	batch     bool     // each data section holds a whole message
	inner     *message // the message in the batch's current data section
	contentAt uint64   // where that begins
}

// A span is where a section lies in its message.
type span struct{ from, to uint64 }

func (s span) in(head []byte) amqp.Value {
	if s.to == 0 {
		return nil
	}
	return head[s.from:s.to]
}

func (m *message) reset(batch bool, last amqp.Code) {
	*m = message{batch: batch, last: last, inner: m.inner, value: scanner{levels: m.value.levels}}
}

// retained returns the size of the memory that m keeps.
func (m *message) retained() int {
	if m == nil {
		return 0
	}
	return cap(m.head) + cap(m.value.levels)*levelSize + m.inner.retained()
}

// read takes the next piece of the message.
func (m *message) read(p []byte, decide judge) error {
	for n := 0; n < len(p); {
		step := m.readDescriptor
		if m.inValue {
			step = func(p []byte) (int, error) { return m.readValue(p, decide) }
		}
		used, err := step(p[n:])
		if err != nil {
			return err
		}
		n += used
		if m.judged {
			continue
		}
		if m.at > maxHead {
			return violation(amqp.ResourceLimitExceeded,
				fmt.Sprintf("a message's header, annotations and properties exceed the gateway's limit of %d KiB", maxHead>>10))
		}
		if m.section > m.last || m.section == m.last && !m.inValue {
			if err := m.judge(p[:n], decide); err != nil {
				return err
			}
		}
	}
	if !m.judged {
		m.head = append(m.head, p...)
	}
	return nil
}

// end checks that the message can end here.
func (m *message) end(decide judge) error {
	if m.inValue || m.partial > 0 {
		return errors.New("a message ends inside a section")
	}
	return m.judge(nil, decide)
}

// judge calls decide, once for each message, with the sections that are complete in head followed by p.
func (m *message) judge(p []byte, decide judge) error {
	if m.judged {
		return nil
	}
	if len(m.head) > 0 {
		p = append(m.head, p...)
	}
	m.judged, m.head = true, nil
	return decide(sections{m.annotations.in(p), m.properties.in(p), m.application.in(p)})
}

func (m *message) readDescriptor(p []byte) (int, error) {
	if m.partial == 0 {
		m.start = m.at
	}
	n := copy(m.descriptor[m.partial:], p)
	code, rest, err := amqp.CutDescriptor(m.descriptor[:m.partial+n])
	if errors.Is(err, amqp.ErrShort) && m.partial+n < len(m.descriptor) {
		m.partial += n
		m.at += uint64(n)
		return n, nil
	}
	if err != nil {
		return 0, fmt.Errorf("a message section: %w", err)
	}
	switch {
	case code < amqp.CodeHeader || code > amqp.CodeFooter:
		return 0, fmt.Errorf("a message holds %v, which is not a section", code)
	// The order of body and footer is free, because neither routes a message and rhea sends the footer first.
	case code <= m.section && code < amqp.CodeData:
		return 0, fmt.Errorf("a message has the section %v after %v", code, m.section)
	}
	n -= len(rest)
	m.at += uint64(n)
	m.section, m.inValue, m.valueAt, m.partial = code, true, m.at, 0
	m.value.reset()
	return n, nil
}

func (m *message) readValue(p []byte, decide judge) (int, error) {
	if m.at == m.valueAt && p[0] == describedFormat && m.section != amqp.CodeValue {
		return 0, fmt.Errorf("the section %v has two descriptors", m.section)
	}
	n, done, err := m.value.scan(p)
	if err != nil {
		return 0, fmt.Errorf("the section %v: %w", m.section, err)
	}
	if m.batch && m.section >= amqp.CodeData && m.section <= amqp.CodeValue {
		if err := m.readInner(p[:n], done, decide); err != nil {
			return 0, err
		}
	}
	m.at += uint64(n)
	m.inValue = !done
	switch {
	case done && m.section == amqp.CodeMessageAnnotations:
		m.annotations = span{m.start, m.at}
	case done && m.section == amqp.CodeProperties:
		m.properties = span{m.start, m.at}
	case done && m.section == amqp.CodeApplicationProperties:
		m.application = span{m.start, m.at}
	}
	return n, nil
}

// readInner takes the next piece of a body section's value in a batch.
func (m *message) readInner(p []byte, done bool, decide judge) error {
	if m.at == m.valueAt {
		if m.section != amqp.CodeData || !amqp.Value(p).IsBinary() {
			return errors.New("a batch's body is not binary data")
		}
		if m.inner == nil {
			m.inner = new(message)
		}
		m.inner.reset(false, m.last)
		m.contentAt = m.at + 1 + uint64(shapes[p[0]>>4].prefix)
	}
	if m.at < m.contentAt {
		p = p[min(m.contentAt-m.at, uint64(len(p))):]
	}
	err := m.inner.read(p, decide)
	if err == nil && done {
		err = m.inner.end(decide)
	}
	if denial, ok := errors.AsType[*Denial](err); ok {
		return batchError{denial}
	}
	return err
}
