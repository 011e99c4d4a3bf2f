package auth

import (
	"context"
	"fmt"
	"strings"

	"github.com/emersion/go-sasl"
)

// Exchange is one client's run through a mechanism.
//
// A first Next(nil) means that the initial response is missing, and gives an empty challenge.
// Data that comes with done is the outcome's additional data. An error ends the exchange.
type Exchange interface {
	sasl.Server
	// Identity is zero until Next has reported done.
	Identity() Identity
	// Password returns the verified password or token, if the client sent one.
	Password() (user, password string, ok bool)
}

// step takes one response. It calls admit, or names the next step.
type step func(response []byte) (data []byte, err error)

type exchange struct {
	authenticator *Authenticator
	ctx           context.Context
	mechanism     string
	peer          Peer
	gate          func(user string) error

	started        bool
	next           step
	identity       Identity
	user, password string
}

// Start begins an exchange that lasts no longer than ctx. If the client claims a name, gate is
// called once with it before any costly check, and its error ends the exchange unchanged.
// Tokens and certificates claim no name.
func (a *Authenticator) Start(ctx context.Context, mechanism string, peer Peer, gate func(user string) error) (Exchange, error) {
	if !a.offers(mechanism, peer) {
		return nil, denied(fmt.Sprintf("mechanism %.40q was not offered", mechanism))
	}
	e := &exchange{authenticator: a, ctx: ctx, mechanism: mechanism, peer: peer, gate: gate}
	switch mechanism {
	case sasl.Plain:
		e.next = e.plain
	case sasl.External:
		e.next = e.external
	case sasl.OAuthBearer, xoauth2:
		e.next = e.bearer
	case scram256, scram256Plus, scram512:
		e.next = e.scramFirst
	case OTP:
		e.next = e.otp
	case sasl.Anonymous:
		e.next = func([]byte) ([]byte, error) { return nil, e.admit(Anonymous(), "") }
	}
	return e, nil
}

func (e *exchange) Next(response []byte) (data []byte, done bool, err error) {
	if !e.started {
		e.started = true
		if response == nil {
			return []byte{}, false, nil
		}
	}
	current := e.next
	if current == nil {
		return nil, false, denied("a response came after the end of the exchange")
	}
	e.next = nil
	if data, err = current(response); err != nil {
		return nil, false, err
	}
	return data, e.next == nil, nil
}

func (e *exchange) Identity() Identity { return e.identity }

func (e *exchange) Password() (user, password string, ok bool) {
	return e.user, e.password, e.password != ""
}

var errAuthzid = denied("the authorization identity is not the user's own name")

func (e *exchange) admit(identity Identity, authzid string) error {
	if authzid != "" && authzid != identity.Name && authzid != identity.bareName() {
		return errAuthzid
	}
	identity.mechanism = e.mechanism
	e.identity = identity
	return nil
}

func (e *exchange) external(authzid []byte) ([]byte, error) {
	identity, err := e.authenticator.certificateIdentity(e.peer)
	if err != nil {
		return nil, err
	}
	return nil, e.admit(identity, string(authzid))
}

func (e *exchange) plain(response []byte) ([]byte, error) {
	user, password, err := splitPlain(response)
	if err != nil {
		return nil, err
	}
	// A token is never tried as a password, which would show it to the directory.
	if o := e.authenticator.options; o.Tokens != nil && (!o.hasPasswords() || looksLikeToken(password)) {
		return nil, e.admitToken(password, "")
	}
	if err := checkClaimed(user); err != nil {
		return nil, err
	}
	if err := e.gate(user); err != nil {
		return nil, err
	}
	identity, err := e.authenticator.checkPassword(e.ctx, e.peer, user, password)
	if err != nil {
		return nil, err
	}
	e.user, e.password = user, password
	return nil, e.admit(identity, "")
}

// bearer reads OAUTHBEARER (RFC 7628 section 3.1) and XOAUTH2. A failure goes straight
// to the outcome, since rhea throws on the error challenge.
func (e *exchange) bearer(response []byte) ([]byte, error) {
	malformed := denied("malformed " + e.mechanism + " response")
	pairs, ok := strings.CutSuffix(string(response), "\x01\x01")
	var authzid string
	if ok && e.mechanism == sasl.OAuthBearer {
		var flag string
		flag, authzid, pairs, ok = cutGS2Header(pairs)
		ok = ok && (flag == "n" || flag == "y") && strings.HasPrefix(pairs, "\x01")
	}
	if !ok {
		return nil, malformed
	}
	var credentials []string
	for pair := range strings.SplitSeq(pairs, "\x01") {
		if value, ok := strings.CutPrefix(pair, "auth="); ok {
			credentials = append(credentials, value)
		}
	}
	if len(credentials) != 1 {
		return nil, malformed
	}
	scheme, token, _ := strings.Cut(credentials[0], " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return nil, malformed
	}
	return nil, e.admitToken(token, authzid)
}

func (e *exchange) admitToken(token, authzid string) error {
	token = strings.TrimSpace(token) // one read from a file has a line end
	identity, err := e.authenticator.options.Tokens.verify(e.ctx, token)
	if err != nil {
		return err
	}
	if identity, err = e.authenticator.qualify(identity); err != nil {
		return err
	}
	if err := e.admit(identity, authzid); err != nil {
		return err
	}
	e.user, e.password = identity.bareName(), token
	return nil
}
