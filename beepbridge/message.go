package beepbridge

import (
	"bytes"
	"encoding/xml"
	"errors"
	"unicode/utf8"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
)

// request is a message to $sacred.
type request struct {
	xml         []byte
	isText      bool // the body is a string, as the reply's will be
	replyTo     string
	correlation amqp.Value
}

func parseRequest(payload []byte) (r request, refused *amqp.Error) {
	message, err := amqp.DecodeMessage(payload)
	if err != nil {
		return r, amqp.NewError(amqp.DecodeError, "the message cannot be read: "+err.Error())
	}
	if replyTo := message.Properties.ReplyTo; !replyTo.IsNull() {
		if r.replyTo, err = replyTo.Text(); err != nil {
			return r, amqp.NewError(amqp.InvalidField, "reply-to must be a string")
		}
	}
	if r.correlation = message.Properties.CorrelationID; r.correlation.IsNull() {
		r.correlation = message.Properties.MessageID
	}
	for _, section := range message.Body {
		_, content, err := section.Described()
		read := content.Binary
		if r.isText = content.IsString(); r.isText {
			read = content.TextBytes
		}
		part, readErr := read()
		if errors.Join(err, readErr) != nil {
			r.xml = nil
			break
		}
		r.xml = append(r.xml, part...)
	}
	if len(r.xml) == 0 {
		return r, amqp.NewError(amqp.InvalidField, "the body must be SACRED XML, as data, binary or a string")
	}
	return r, nil
}

// operation returns the name of the root element, or "". Judging the XML is the server's job.
func (r request) operation() string {
	decoder := xml.NewDecoder(bytes.NewReader(r.xml))
	for {
		token, err := decoder.RawToken()
		if err != nil {
			return ""
		}
		if root, ok := token.(xml.StartElement); ok {
			return root.Name.Local
		}
	}
}

func (r request) answer(reply sacred.Reply) []byte {
	message := amqp.Message{
		Properties:            amqp.Properties{CorrelationID: r.correlation},
		ApplicationProperties: amqp.Map(amqp.Text("status-code"), amqp.Int(int32(reply.Code))),
	}
	if r.isText && utf8.Valid(reply.XML) {
		message.Body = []amqp.Value{amqp.Described(amqp.CodeValue, amqp.Text(string(reply.XML)))}
	} else {
		message.Properties.ContentType = amqp.Symbol("application/beep+xml")
		message.Body = []amqp.Value{amqp.Described(amqp.CodeData, amqp.Binary(append([]byte{}, reply.XML...)))}
	}
	return message.Encode()
}
