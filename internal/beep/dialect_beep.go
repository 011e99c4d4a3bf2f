package beep

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"strings"
)

var beepDialect = &dialect{
	syntax:          beepSyntax{},
	name:            BEEP,
	uriPrefix:       "http://iana.org/beep/",
	defaultType:     "application/octet-stream",
	ok:              []byte("<ok />"),
	maxChannel:      math.MaxInt32,
	maxMsgno:        math.MaxInt32,
	initiatorGreets: true,
	closes:          true,
}

type beepSyntax struct{}

func (beepSyntax) readHeader(r *bufio.Reader) (header, error) {
	f, err := readFields(r)
	if err != nil {
		return header{}, err
	}
	h := header{kind: kind(f.next())}
	switch h.kind {
	case kindSEQ:
		h = f.seq(math.MaxInt32)
	case kindMSG, kindRPY, kindERR, kindANS, kindNUL:
		h.channel, h.msgno = f.number(math.MaxInt32), f.number(math.MaxInt32)
		h.more = f.either("*", ".")
		h.seqno, h.size = f.number(math.MaxUint32), f.number(math.MaxInt32)
		if h.kind == kindANS {
			h.ansno = f.number(math.MaxUint32) // the range in the prose; the ABNF has half of it
		}
		f.fail = f.fail || h.kind == kindNUL && (h.more || h.size > 0)
	default:
		if strings.HasPrefix(f.line, "RSP . 0 0 ") || strings.HasPrefix(f.line, "RSP * 0 0 ") {
			return header{}, fmt.Errorf("%w: not a BEEP frame: %q", ErrDialect, h.kind)
		}
		return header{}, violation(fmt.Sprintf("not a BEEP frame: %.20q", h.kind))
	}
	return h, f.finish()
}

func (beepSyntax) appendHeader(b []byte, h header) []byte {
	b = appendNumbers(append(b, h.kind...), h.channel, h.msgno)
	b = appendNumbers(appendMore(b, h.more), h.seqno, h.size)
	if h.kind == kindANS {
		b = appendNumbers(b, h.ansno)
	}
	return append(b, crlf...)
}

func (beepSyntax) encodeMessage(m Message) (mime, payload []byte, err error) {
	block, err := m.headerBlock()
	return nil, append(block, m.Body...), err
}

// encodePiggyback uses CDATA, the one form that all peers read, unless that would alter the data.
func (beepSyntax) encodePiggyback(data []byte) (attrs, content string, err error) {
	if isXMLText(data) && !bytes.Contains(data, []byte("]]>")) && !bytes.ContainsRune(data, '\r') &&
		len(bytes.Trim(data, xmlSpace)) == len(data) {
		return "", "<![CDATA[" + string(data) + "]]>", nil
	}
	return attribute("encoding", "base64"), base64.StdEncoding.EncodeToString(data), nil
}

func (beepSyntax) decodePiggyback(profile *element) ([]byte, error) {
	if profile.nested {
		return nil, errors.New("a profile element holds an element: put it in CDATA")
	}
	switch encoding := profile.attrs["encoding"]; encoding {
	case "", "none":
		return profile.trimmedText(), nil
	case "base64":
		return profile.base64Text()
	default:
		return nil, fmt.Errorf("unknown encoding %.20q in a profile element", encoding)
	}
}

func (beepSyntax) encodeStep(_ string, s step) ([]byte, error) {
	tag := "blob"
	switch s.kind {
	case stepInitial, stepResponse, stepChallenge: // The default status is "continue".
	case stepComplete:
		tag += attribute("status", "complete")
	case stepAbort:
		tag += attribute("status", "abort")
	case stepAborted:
		return nil, refusal(CodeAuthFailed, "authentication aborted")
	}
	return rawElement(tag, base64.StdEncoding.EncodeToString(s.data)), nil
}

func (beepSyntax) decodeStep(_ string, el *element, expected stepKind) (step, error) {
	if el.name != "blob" || el.nested {
		return step{}, errors.New("expected a blob element")
	}
	data, err := el.base64Text()
	if err != nil {
		return step{}, errors.New("a blob element does not hold base64")
	}
	switch status := el.attrs["status"]; status {
	case "", "continue":
		return step{expected, data}, nil
	case "complete":
		return step{stepComplete, data}, nil
	case "abort":
		return step{kind: stepAbort}, nil
	default:
		return step{}, fmt.Errorf("unknown status %.20q in a blob element", status)
	}
}
