package otp

import (
	"errors"
	"strings"
	"unicode/utf8"

	"github.com/emersion/go-sasl"
)

const (
	maxIdentity = 255 // octets (RFC 2444, 4)
	maxResponse = 1024
)

// A Responder answers a challenge, such as with [Format.Response] or with what a person typed.
type Responder func(challenge Params) (response string, err error)

// Passphrase returns a Responder that computes the password.
func Passphrase(passphrase string) Responder {
	return func(challenge Params) (string, error) {
		p, err := challenge.Compute(passphrase)
		if err != nil {
			return "", err
		}
		return Hex.Response(p), nil
	}
}

type client struct {
	user, authzid string
	respond       Responder
}

// NewClient returns the client's side of one exchange. The authzid is empty unless the user acts as someone else.
func NewClient(user, authzid string, respond Responder) sasl.Client {
	return &client{user, authzid, respond}
}

func (c *client) Start() (mechanism string, initial []byte, err error) {
	return Name, []byte(c.authzid + "\x00" + c.user), checkIdentities(c.user, c.authzid)
}

func (c *client) Next(challenge []byte) ([]byte, error) {
	// A second challenge would draw a second password out of the user.
	respond := c.respond
	if c.respond = nil; respond == nil {
		return nil, sasl.ErrUnexpectedServerChallenge
	}
	params, err := ParseChallenge(string(challenge))
	if err != nil {
		return nil, err
	}
	response, err := respond(params)
	return []byte(response), err
}

func checkIdentities(user, authzid string) error {
	if user == "" || max(len(user), len(authzid)) > maxIdentity || !utf8.ValidString(user+" "+authzid) || strings.Contains(user+authzid, "\x00") {
		return errors.New("OTP takes a user name, and an optional identity to act as, of at most 255 octets of UTF-8")
	}
	return nil
}
