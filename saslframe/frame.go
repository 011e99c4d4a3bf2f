// Package saslframe reads and writes the five frames of the AMQP 1.0 SASL layer (part 5.3).
//
// In binary fields a nil slice is null and an empty slice is empty: SASL tells a
// missing response from one of no length.
package saslframe

import "fmt"

// Frame is a Mechanisms, Init, Challenge, Response or Outcome.
type Frame interface {
	// String names the frame as the specification does. It shows no field, as those hold secrets.
	String() string
	encode() ([]byte, error)
}

// Mechanisms lists what a server offers, best first. It must not be empty.
type Mechanisms struct {
	Names []string
}

// Init chooses a mechanism.
type Init struct {
	Mechanism       string
	InitialResponse []byte
	Hostname        string // "" if the client names none
}

// Challenge is a server's step. Its data is mandatory, so nil is written as empty.
type Challenge struct {
	Data []byte
}

// Response is a client's step. Its data is mandatory, so nil is written as empty.
type Response struct {
	Data []byte
}

// Outcome ends the exchange. Only a successful one may have AdditionalData.
type Outcome struct {
	Code           Code
	AdditionalData []byte
}

func (Mechanisms) String() string { return "sasl-mechanisms" }
func (Init) String() string       { return "sasl-init" }
func (Challenge) String() string  { return "sasl-challenge" }
func (Response) String() string   { return "sasl-response" }
func (Outcome) String() string    { return "sasl-outcome" }

// Code is a server's verdict.
type Code uint8

// The outcome codes.
const (
	OK      Code = iota // authenticated
	Auth                // the credentials are wrong
	Sys                 // a system error
	SysPerm             // a system error that needs an operator
	SysTemp             // a system error that may pass
)

func (c Code) String() string {
	if c > SysTemp {
		return fmt.Sprintf("code %d", uint8(c))
	}
	return [...]string{"ok", "auth", "sys", "sys-perm", "sys-temp"}[c]
}
