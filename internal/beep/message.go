package beep

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"mime/quotedprintable"
	"net/textproto"
	"slices"
	"strings"
)

const (
	xmlType        = "application/beep+xml"
	crlf           = "\r\n"
	maxMIMEHeaders = 4096 // octets in one message
	maxMIMEFields  = 32
)

// A Message is the MIME entity that a message or a reply carries.
type Message struct {
	// ContentType, left empty, is the dialect's default: application/octet-stream in BEEP and
	// text/xml in BXXP. In a message received it is always filled in.
	ContentType string
	// Header holds any other entity headers.
	Header textproto.MIMEHeader
	// Body is the content. In a message received, any Content-Transfer-Encoding has been undone.
	Body []byte
}

// XML returns body as a message of type application/beep+xml.
func XML(body []byte) Message { return Message{ContentType: xmlType, Body: body} }

// headerBlock renders the entity headers and the empty line that ends them.
func (m Message) headerBlock() ([]byte, error) {
	var b []byte
	valid := true
	add := func(name, value string) {
		valid = valid && isHeaderName(name) && !strings.ContainsAny(value, crlf)
		b = append(b, name+": "+value+crlf...)
	}
	if m.ContentType != "" {
		add("Content-Type", m.ContentType)
	}
	for _, name := range slices.Sorted(maps.Keys(m.Header)) {
		for _, value := range m.Header[name] {
			add(name, value)
		}
	}
	if !valid {
		return nil, errors.New("beep: a MIME header has an invalid name or a line break")
	}
	if b = append(b, crlf...); len(b) > maxMIMEHeaders {
		return nil, fmt.Errorf("%w: MIME headers of more than %d octets", ErrLimit, maxMIMEHeaders)
	}
	return b, nil
}

func isHeaderName(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || r == ':' })
}

// parseMessage splits an entity into its headers and its body.
func parseMessage(entity []byte, defaultType string) (Message, error) {
	m := Message{ContentType: defaultType}
	if body, bare := bytes.CutPrefix(entity, []byte(crlf)); bare || len(entity) == 0 {
		m.Body = body
		return m, nil
	}
	end := bytes.Index(entity[:min(len(entity), maxMIMEHeaders)], []byte(crlf+crlf))
	if end < 0 {
		return Message{}, fmt.Errorf("no empty line ends the MIME headers within %d octets", maxMIMEHeaders)
	}
	m.Body = entity[end+2*len(crlf):]

	unfolded := strings.ReplaceAll(strings.ReplaceAll(string(entity[:end]), crlf+" ", " "), crlf+"\t", "\t")
	if strings.Count(unfolded, crlf) >= maxMIMEFields {
		return Message{}, fmt.Errorf("more than %d MIME headers", maxMIMEFields)
	}
	var contentType, encoding []string
	for line := range strings.SplitSeq(unfolded, crlf) {
		name, value, ok := strings.Cut(line, ":")
		if !ok || !isHeaderName(name) || strings.ContainsAny(value, crlf) {
			return Message{}, errors.New("poorly-formed MIME header")
		}
		value = strings.Trim(value, " \t")
		switch name = textproto.CanonicalMIMEHeaderKey(name); name {
		case "Content-Type":
			contentType, m.ContentType = append(contentType, value), value
		case "Content-Transfer-Encoding":
			encoding = append(encoding, value)
		default:
			if m.Header == nil {
				m.Header = textproto.MIMEHeader{}
			}
			m.Header.Add(name, value)
		}
	}
	if len(contentType) > 1 || len(encoding) > 1 {
		return Message{}, errors.New("a MIME header that types the content appears twice")
	}
	var err error
	if encoding != nil {
		m.Body, err = decodeTransfer(encoding[0], m.Body)
	}
	return m, err
}

func decodeTransfer(encoding string, body []byte) ([]byte, error) {
	switch strings.ToLower(encoding) {
	case "binary", "8bit", "7bit":
		return body, nil
	case "base64":
		return decodeBase64(body)
	case "quoted-printable":
		return io.ReadAll(quotedprintable.NewReader(bytes.NewReader(body)))
	}
	return nil, fmt.Errorf("unknown Content-Transfer-Encoding %.40q", encoding)
}
