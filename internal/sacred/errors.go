package sacred

import (
	"errors"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/beep"
)

// The reply codes that RFC 3767 adds to BEEP's.
const (
	CodeExtensionUnsupported = 555
	CodeExtensionMissing     = 556
	CodeStale                = 557
)

// The kinds of a Client's errors, for errors.Is.
var (
	// ErrWrongPassword is also what an unknown or locked account gets.
	ErrWrongPassword = errors.New("wrong name or password")
	// ErrTemporary is a refusal that may pass: the server is full, its store is down, or ErrThrottled.
	ErrTemporary = errors.New("the SACRED server cannot serve this now")
	// ErrThrottled is a login that got no verdict: for too many failures or sessions, or as a one-time password could not be used up safely.
	ErrThrottled = errors.New("too many failed logins")
	// ErrUnreachable means no connection, no answer in time, or a session that has ended.
	ErrUnreachable = errors.New("the SACRED server cannot be reached")
	// ErrUntrusted means a certificate that does not verify, or a server that fails to prove it knows the password.
	ErrUntrusted = errors.New("the SACRED server is not trusted")
	// ErrNoTLS means that the server does not offer TLS, or refuses to start it.
	ErrNoTLS = errors.New("the SACRED server does not offer TLS")
	// ErrNoPasswords is what a password login gets from a server that speaks BXXP.
	ErrNoPasswords = errors.New("the SACRED server speaks BXXP, which carries no password login, only OTP and EXTERNAL")
	// ErrNoOTP means that the server takes no one-time passwords.
	ErrNoOTP = errors.New("it does not offer OTP")
	// ErrRealm means that the realm asked for is not among the server's.
	ErrRealm = errors.New("the SACRED server does not offer that realm")
)

// Error is a server's negative reply.
type Error struct {
	Code int
	Text string
}

func (e *Error) Error() string {
	return fmt.Sprintf("the SACRED server refused with code %d: %.300q", e.Code, e.Text)
}

// Is sorts the reply into ErrWrongPassword, ErrThrottled and ErrTemporary.
func (e *Error) Is(kind error) bool {
	return (kind == ErrWrongPassword && e.Code == beep.CodeAuthFailed) ||
		(kind == ErrThrottled && e.Code == beep.CodeAuthTemporary) ||
		(kind == ErrTemporary && e.Code/100 == 4)
}

// Code returns the reply code in err, or 0 if it holds no negative reply.
func Code(err error) int {
	if refused, ok := errors.AsType[*Error](err); ok {
		return refused.Code
	}
	return 0
}

func refuse(code int, text string) error { return &Error{Code: code, Text: text} }

// refusal returns the reply that err calls for. A client learns nothing of an error not meant for it.
func refusal(err error) *beep.Error {
	if refused, ok := errors.AsType[*Error](err); ok {
		return &beep.Error{Code: refused.Code, Text: refused.Text}
	}
	return &beep.Error{Code: beep.CodeAborted, Text: "the server's store failed: try again later"}
}

// quotedError is for an error that repeats a stranger's text, such as the names in its certificate.
type quotedError struct{ error }

func (e quotedError) Error() string { return fmt.Sprintf("%.500q", e.error.Error()) }
func (e quotedError) Unwrap() error { return e.error }
