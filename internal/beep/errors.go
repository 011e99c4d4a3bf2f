package beep

import (
	"errors"
	"fmt"
	"strconv"
)

// The reply codes of RFC 3080, section 8.
const (
	CodeSuccess            = 200
	CodeUnavailable        = 421 // service not available
	CodeBusy               = 450 // action not taken, for now
	CodeAborted            = 451 // local error in processing
	CodeAuthTemporary      = 454
	CodeSyntax             = 500 // such as poorly-formed XML
	CodeParameterSyntax    = 501 // such as XML that is not valid
	CodeNotImplemented     = 504
	CodeAuthRequired       = 530
	CodeAuthInsufficient   = 534 // mechanism too weak, sequence exhausted
	CodeAuthFailed         = 535
	CodeNotAuthorized      = 537
	CodeEncryptionRequired = 538
	CodeNotTaken           = 550
	CodeParameterInvalid   = 553
	CodeFailed             = 554 // such as a policy violation
)

var (
	// ErrReleased is why a session ended when both peers agreed to end it.
	ErrReleased = errors.New("beep: session released")
	// ErrClosed reports the use of a channel or session that is closed or closing.
	ErrClosed = errors.New("beep: closed")
	// ErrTimeout is wrapped by the error of a session that outlasted one of its Config's timeouts.
	ErrTimeout = errors.New("beep: timeout")
	// ErrProtocol is wrapped by errors that report a peer's breach of the protocol.
	ErrProtocol = errors.New("beep: protocol violation")
	// ErrLimit is wrapped by errors that report something past a limit.
	ErrLimit = errors.New("beep: limit exceeded")
	// ErrUnsupported is wrapped by errors that report what the session's dialect cannot carry.
	ErrUnsupported = errors.New("beep: not supported by the dialect")
)

// An Error is a negative reply, received or to be sent.
type Error struct {
	// Code is the three-digit reply code, or 0 if the peer's reply had none.
	Code int
	// Text is for people, and Lang its language tag, if stated.
	Text, Lang string
}

func (e *Error) Error() string {
	if e.Text == "" {
		return fmt.Sprintf("beep: refused with code %d", e.Code)
	}
	return fmt.Sprintf("beep: refused with code %d: %.300q", e.Code, e.Text)
}

func refusal(code int, text string) *Error { return &Error{Code: code, Text: text} }

func violation(what string) error { return fmt.Errorf("%w: %s", ErrProtocol, what) }

// errorElement renders err for the peer, which learns nothing of an error not meant for it.
func errorElement(err error) []byte {
	e, ok := errors.AsType[*Error](err)
	if !ok || !validCode(e.Code) {
		e = refusal(CodeAborted, "local error in processing")
	}
	return textElement("error"+attribute("code", strconv.Itoa(e.Code))+attribute("xml:lang", e.Lang), e.Text)
}

// parseError returns the refusal in body, or nil if body is not an error element.
func parseError(body []byte) *Error {
	if el, err := parseXML(body); err == nil {
		return decodeError(el)
	}
	return nil
}

func decodeError(el *element) *Error {
	code, ok := replyCode(el)
	if el.name != "error" || !ok {
		return nil
	}
	return &Error{Code: code, Text: string(el.trimmedText()), Lang: el.attrs["xml:lang"]}
}

func replyCode(el *element) (int, bool) {
	code, ok := parseNumber(el.attrs["code"], 999)
	return int(code), ok && validCode(int(code))
}

func validCode(code int) bool { return code >= 100 && code <= 599 }
