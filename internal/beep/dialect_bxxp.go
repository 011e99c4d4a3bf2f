package beep

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/emersion/go-sasl"
)

const (
	bxxpMaxChannel = 255
	bxxpMaxSerial  = 32767
	saslOTP        = "OTP"
)

var bxxpDialect = &dialect{
	syntax:          bxxpSyntax{},
	name:            BXXP,
	uriPrefix:       "http://xml.resource.org/profiles/",
	mechanisms:      []string{sasl.Anonymous, saslOTP, sasl.External},
	defaultType:     "text/xml",
	maxChannel:      bxxpMaxChannel,
	maxMsgno:        bxxpMaxSerial,
	serials:         true,
	firstStartNames: true,
}

type bxxpSyntax struct{}

func (bxxpSyntax) readHeader(r *bufio.Reader) (header, error) {
	f, err := readFields(r)
	if err != nil {
		return header{}, err
	}
	keyword := f.next()
	if keyword == string(kindSEQ) {
		h := f.seq(bxxpMaxChannel)
		return h, f.finish()
	}
	if strings.HasPrefix(f.line, "RPY 0 0 ") {
		return header{}, fmt.Errorf("%w: not a BXXP frame: %q", ErrDialect, keyword)
	}
	if keyword != "REQ" && keyword != "RSP" {
		return header{}, violation(fmt.Sprintf("not a BXXP frame: %.20q", keyword))
	}
	h := header{more: f.either("*", "."), msgno: f.number(bxxpMaxSerial), seqno: f.number(math.MaxUint32), size: f.number(math.MaxInt32)}
	if keyword == "REQ" {
		h.kind, h.channel = kindMSG, f.number(bxxpMaxChannel)
		f.fail = f.fail || h.msgno == 0 // reserved for the greeting
	} else {
		if h.kind = kindERR; f.either("+", "-") {
			h.kind = kindRPY
		}
		h.diagnostic, f.ended = f.rest, true
		f.fail = f.fail || strings.ContainsFunc(h.diagnostic, func(r rune) bool { return r < ' ' || r > '~' })
	}
	if err := f.finish(); err != nil {
		return header{}, err
	}
	for {
		line, err := readLine(r, maxMIMEHeaders-len(h.mime))
		if h.mime = append(h.mime, line+crlf...); err == nil && len(h.mime) > maxMIMEHeaders {
			err = violation("a frame header is too long")
		}
		if err != nil || line == "" {
			return h, err
		}
	}
}

func (bxxpSyntax) appendHeader(b []byte, h header) []byte {
	if h.kind == kindMSG {
		b = appendNumbers(appendMore(append(b, "REQ"...), h.more), h.msgno, h.seqno, h.size, h.channel)
	} else {
		status := " +"
		if h.kind == kindERR {
			status = " -"
		}
		b = append(appendNumbers(appendMore(append(b, "RSP"...), h.more), h.msgno, h.seqno, h.size), status...)
	}
	if h.mime == nil {
		return append(b, crlf+crlf...)
	}
	return append(append(b, crlf...), h.mime...)
}

func (bxxpSyntax) encodeMessage(m Message) (mime, payload []byte, err error) {
	if m.ContentType == xmlType { // younger than the draft, in which XML is the default
		m.ContentType = ""
	}
	mime, err = m.headerBlock()
	return mime, bytes.Clone(m.Body), err
}

func (bxxpSyntax) encodePiggyback(data []byte) (attrs, content string, err error) {
	data = bytes.Trim(data, xmlSpace)
	if _, err := parseXML(data); err != nil || !bytes.HasPrefix(data, []byte("<")) || bytes.HasPrefix(data, []byte("<?xml")) {
		return "", "", fmt.Errorf("%w: BXXP piggybacks only an XML element, without a declaration", ErrUnsupported)
	}
	return "", string(data), nil
}

func (bxxpSyntax) decodePiggyback(profile *element) ([]byte, error) {
	if len(profile.trimmedText()) > 0 {
		return nil, errors.New("a profile element holds text: BXXP piggybacks an element")
	}
	if !profile.nested {
		return nil, nil
	}
	return bytes.Trim(profile.inner, xmlSpace), nil
}

func (bxxpSyntax) encodeStep(mechanism string, s step) ([]byte, error) {
	parts := [][]byte{s.data}
	if s.kind == stepInitial && mechanism == saslOTP {
		// The authorization identity, then the user (RFC 2444, 4).
		if parts = bytes.SplitN(s.data, []byte{0}, 2); len(parts) != 2 {
			return nil, fmt.Errorf("%w: BXXP carries only a well-formed first message of OTP", ErrUnsupported)
		}
	}
	for _, part := range parts {
		if !isXMLText(part) {
			return nil, fmt.Errorf("%w: BXXP carries only text in a SASL exchange", ErrUnsupported)
		}
		// The server trims names, so it would authenticate another than the one that our caller gave.
		if s.kind == stepInitial && len(bytes.Trim(part, xmlSpace)) != len(part) {
			return nil, fmt.Errorf("%w: BXXP cannot carry a name that begins or ends with white space", ErrUnsupported)
		}
	}
	switch s.kind {
	case stepInitial:
		content := textElement("authenticator", string(parts[len(parts)-1]))
		if len(parts) == 2 && len(parts[0]) > 0 {
			content = append(content, textElement("authorization", string(parts[0]))...)
		}
		return rawElement("identity", string(content)), nil
	case stepChallenge:
		return textElement("challenge", string(s.data)), nil
	case stepResponse:
		return textElement("response", string(s.data)), nil
	case stepAbort:
		return rawElement("response"+attribute("abort", "true"), ""), nil
	case stepComplete, stepAborted:
	}
	// An abort, too, is answered with "complete" (section 4.2).
	return rawElement("complete", ""), nil
}

func (bxxpSyntax) decodeStep(mechanism string, el *element, expected stepKind) (step, error) {
	switch abort := el.attrs["abort"]; {
	case el.name == "identity" && expected == stepInitial:
		data, err := initialResponse(mechanism, el.children)
		return step{stepInitial, data}, err
	case el.nested:
	case el.name == "complete":
		return step{kind: stepComplete}, nil
	case el.name == "response" && abort == "true":
		return step{kind: stepAbort}, nil
	case el.name == "response" && expected == stepResponse && (abort == "" || abort == "false"),
		el.name == "challenge" && expected == stepChallenge:
		return step{expected, append([]byte{}, el.trimmedText()...)}, nil
	}
	return step{}, fmt.Errorf("unexpected element %.40q in a SASL exchange", el.name)
}

// initialResponse turns the children of an identity element into what the mechanism would have sent.
func initialResponse(mechanism string, children []*element) ([]byte, error) {
	invalid := errors.New("an identity element holds an authenticator and at most an authorization")
	if len(children) == 0 || len(children) > 2 {
		return nil, invalid
	}
	var values [2]string
	for i, child := range children {
		if child.nested || child.name != [...]string{"authenticator", "authorization"}[i] {
			return nil, invalid
		}
		values[i] = string(child.trimmedText())
	}
	authenticator, authorization := values[0], values[1]
	switch {
	case mechanism == saslOTP:
		return []byte(authorization + "\x00" + authenticator), nil
	case authorization == "":
		return []byte(authenticator), nil
	case mechanism == sasl.External && cmp.Or(authenticator, authorization) == authorization:
		return []byte(authorization), nil
	}
	return nil, fmt.Errorf("%s takes no separate authorization identity", mechanism)
}
