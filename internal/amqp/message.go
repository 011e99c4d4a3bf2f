package amqp

import (
	"fmt"
)

// Properties is a message's standard properties (part 3.2.4).
type Properties struct {
	MessageID          Value
	UserID             []byte
	To                 Value
	Subject            Value
	ReplyTo            Value
	CorrelationID      Value
	ContentType        Value
	ContentEncoding    Value
	AbsoluteExpiryTime Value
	CreationTime       Value
	GroupID            Value
	GroupSequence      Value
	ReplyToGroupID     Value
}

// DecodeProperties reads the fields of properties.
func DecodeProperties(v Value) (Properties, error) {
	f := v.Fields(CodeProperties)
	p := Properties{
		MessageID:          f.Raw("message-id"),
		UserID:             OrZero(&f, "user-id", Value.Binary),
		To:                 f.Raw("to"),
		Subject:            f.Raw("subject"),
		ReplyTo:            f.Raw("reply-to"),
		CorrelationID:      f.Raw("correlation-id"),
		ContentType:        f.Raw("content-type"),
		ContentEncoding:    f.Raw("content-encoding"),
		AbsoluteExpiryTime: f.Raw("absolute-expiry-time"),
		CreationTime:       f.Raw("creation-time"),
		GroupID:            f.Raw("group-id"),
		GroupSequence:      f.Raw("group-sequence"),
		ReplyToGroupID:     f.Raw("reply-to-group-id"),
	}
	return p, f.Err()
}

// Encode is the inverse of DecodeProperties.
func (p Properties) Encode() Value {
	return Composite(CodeProperties, p.MessageID, Binary(p.UserID), p.To, p.Subject, p.ReplyTo, p.CorrelationID,
		p.ContentType, p.ContentEncoding, p.AbsoluteExpiryTime, p.CreationTime, p.GroupID, p.GroupSequence,
		p.ReplyToGroupID)
}

// Message is the bare message: what a sender wrote, without the annotations around it.
type Message struct {
	Properties            Properties
	ApplicationProperties Value   // a map, or null
	Body                  []Value // described data, amqp-sequence or amqp-value sections
}

// DecodeMessage reads a whole message of format 0.
func DecodeMessage(b []byte) (m Message, err error) {
	var previous Code
	for len(b) > 0 {
		var code Code
		var section Value
		if code, section, b, err = CutPerformative(b); err != nil {
			return Message{}, err
		}
		repeatable := code == CodeData || code == CodeSequence
		switch {
		case code < CodeHeader || code > CodeFooter:
			err = fmt.Errorf("%v is not a message section", code)
		case code < previous || (code == previous && !repeatable):
			err = fmt.Errorf("%v follows %v", code, previous)
		case code == CodeProperties:
			m.Properties, err = DecodeProperties(section)
		case code == CodeApplicationProperties:
			_, m.ApplicationProperties, err = section.Described()
		case repeatable || code == CodeValue:
			m.Body = append(m.Body, section)
		}
		if err != nil {
			return Message{}, err
		}
		previous = code
	}
	return m, nil
}

// Encode returns the message's sections, as the payload of a delivery.
func (m Message) Encode() []byte {
	b := m.Properties.Encode()
	if !m.ApplicationProperties.IsNull() {
		b = append(b, Described(CodeApplicationProperties, m.ApplicationProperties)...)
	}
	for _, section := range m.Body {
		b = append(b, section...)
	}
	return b
}
