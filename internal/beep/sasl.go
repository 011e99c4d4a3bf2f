package beep

import (
	"context"
	"errors"
	"fmt"

	"github.com/emersion/go-sasl"
)

// A step is one message of a SASL exchange, in either dialect.
type step struct {
	kind stepKind
	data []byte
}

type stepKind int

const (
	stepInitial stepKind = iota
	stepResponse
	stepAbort
	stepChallenge
	stepComplete
	stepAborted // the server's answer to an abort
)

// Authenticate logs in with a SASL mechanism. The peer's refusal is an [*Error], after which
// another attempt may be made. An error from the client aborts the exchange and is returned.
//
// A mechanism that authenticates the server too should have a method Finish() error, which is
// asked when the server reports success. If it objects, or Next does to the server's last data, the session ends.
func (s *Session) Authenticate(ctx context.Context, client sasl.Client) error {
	name, initial, err := client.Start()
	if err != nil {
		return err
	}
	switch {
	case !s.wire.name.Carries(name):
		return fmt.Errorf("%w: BXXP has no profile for %s, only for %v", ErrUnsupported, name, s.wire.mechanisms)
	case name == sasl.Plain && s.TLS() == nil:
		return refusal(CodeEncryptionRequired, "PLAIN is sent only inside TLS")
	case locked(s, &s.authenticated):
		return refusal(CodeNotTaken, "the session is authenticated already")
	}
	first, err := s.wire.encodeStep(name, step{stepInitial, initial})
	if err != nil {
		return err
	}
	proposal := Proposal{URI: s.wire.saslURI(name)}
	if offered := s.Greeting(); !offered.Offers(proposal.URI) && offered.Offers(altSASLPrefix+name) {
		proposal.URI = altSASLPrefix + name
	}
	if initial != nil && s.wire.fitsStart(first) {
		proposal.Piggyback = first
	}
	ch, err := s.Start(ctx, proposal)
	if err != nil {
		return err
	}

	final, err := ch.converse(ctx, client, name, first)
	if err != nil {
		_ = ch.Close(ctx) // to make way for another attempt; err is what matters
		return err
	}
	if len(final) > 0 {
		_, err = client.Next(final)
	}
	if mutual, ok := client.(interface{ Finish() error }); ok && err == nil {
		err = mutual.Finish()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.authenticated = err == nil; err != nil {
		s.end(err)
	}
	return err
}

// converse answers challenges until the server reports success, and returns the data that came with that.
func (ch *Channel) converse(ctx context.Context, client sasl.Client, name string, first []byte) ([]byte, error) {
	const maxRounds = 16
	wire := ch.s.wire
	exchange := func(body []byte) ([]byte, error) {
		reply, err := ch.Request(ctx, XML(body))
		return reply.Body, err
	}
	reply, err := ch.piggyback, error(nil)
	if len(reply) == 0 {
		reply, err = exchange(first)
	}
	for range maxRounds {
		var got step
		if err == nil {
			got, err = wire.decodeServerStep(name, reply)
		}
		if err != nil || got.kind == stepComplete {
			return got.data, err
		}
		var response []byte
		if response, err = client.Next(got.data); err == nil {
			response, err = wire.encodeStep(name, step{stepResponse, response})
		}
		if err != nil {
			abort, _ := wire.encodeStep(name, step{kind: stepAbort})
			_, _ = exchange(abort) // whatever the server says, the exchange has failed
			return nil, err
		}
		reply, err = exchange(response)
	}
	return nil, fmt.Errorf("%w: a SASL exchange of more than %d rounds", ErrLimit, maxRounds)
}

// decodeServerStep reads a challenge or a success. Servers also report failure in a positive
// reply, as an error element or an abort.
func (d *dialect) decodeServerStep(mechanism string, body []byte) (step, error) {
	el, err := parseXML(body)
	if err != nil {
		return step{}, violation("SASL: %v", err)
	}
	if refused := decodeError(el); refused != nil {
		return step{}, refused
	}
	got, err := d.decodeStep(mechanism, el, stepChallenge)
	if err != nil {
		return step{}, violation("SASL: %v", err)
	}
	if got.kind == stepAbort {
		return step{}, refusal(CodeAuthFailed, "the server aborted the authentication")
	}
	return got, nil
}

// checkMechanism returns why the session's dialect or security rules out m, if they do.
func (s *Session) checkMechanism(m Mechanism) error {
	switch {
	case !s.wire.name.Carries(m.Name):
		return refusal(CodeNotImplemented, "BXXP has no profile for %s, only for %v", m.Name, s.wire.mechanisms)
	case m.Cleartext && m.Name != sasl.Plain:
		return nil
	case s.tls == nil:
		return refusal(CodeEncryptionRequired, "%s requires TLS", m.Name)
	case m.Name == sasl.External && len(s.tls.VerifiedChains) == 0:
		return refusal(CodeAuthFailed, "EXTERNAL requires a verified client certificate")
	}
	return nil
}

// checkLogin returns why the peer cannot begin an exchange with m now, if it cannot.
func (s *Session) checkLogin(m Mechanism) error {
	switch {
	case s.authenticated:
		return refusal(CodeNotTaken, "the session is authenticated already")
	case s.login != nil:
		return refusal(CodeNotTaken, "another tuning channel is in use")
	case s.logins >= s.cfg.Limits.MaxLogins:
		return refusal(CodeAuthTemporary, "the limit of %d login attempts in a session is reached", s.cfg.Limits.MaxLogins)
	}
	return s.checkMechanism(m)
}

// A saslServer handles a SASL channel, on which the peer may try again after a failure.
type saslServer struct {
	mechanism Mechanism
	ch        *Channel

	// The exchange in progress:
	server   sasl.Server
	login    Login
	cancel   context.CancelFunc
	expected stepKind
}

func (x *saslServer) serve(ctx context.Context, req *Request) (Message, error) {
	s := req.Session
	if x.server == nil {
		if err := x.begin(ctx, req); err != nil {
			return Message{}, err
		}
	}
	reply, err := x.advance(req)
	if err != nil || reply.kind != stepChallenge {
		x.server = nil
		x.cancel()
		s.mu.Lock()
		if s.login = nil; err == nil && reply.kind == stepComplete {
			s.authenticated, s.identity, s.mechanism = true, x.login.Identity, x.mechanism.Name
		}
		s.mu.Unlock()
	}
	if err != nil {
		return Message{}, err
	}
	if x.expected == stepInitial && reply.kind == stepChallenge {
		return Message{}, nil // the client speaks first, and has yet to
	}
	body, err := s.wire.encodeStep(x.mechanism.Name, reply)
	return XML(body), err
}

func (x *saslServer) begin(ctx context.Context, req *Request) error {
	s := req.Session
	s.mu.Lock()
	err := s.checkLogin(x.mechanism)
	if req.Channel.closed {
		err = ErrClosed
	}
	if err == nil {
		ctx, x.cancel = context.WithCancel(ctx)
		x.ch, s.login = req.Channel, x
		s.logins++
	}
	s.mu.Unlock()
	if err == nil {
		x.login, x.expected = Login{Session: s}, stepInitial
		x.server = x.mechanism.New(ctx, &x.login)
	}
	return err
}

// advance gives the mechanism what the client sent, which in a bare start element is nothing.
func (x *saslServer) advance(req *Request) (step, error) {
	var got step
	bare := req.Piggybacked && len(req.Body) == 0
	if !bare {
		el, err := parseXML(req.Body)
		if err != nil {
			return step{}, refusal(CodeSyntax, "%v", err)
		}
		got, err = req.Session.wire.decodeStep(x.mechanism.Name, el, x.expected)
		switch {
		case err != nil:
			return step{}, refusal(CodeParameterSyntax, "%v", err)
		case got.kind == stepAbort:
			return step{kind: stepAborted}, nil
		case got.kind != x.expected:
			return step{}, refusal(CodeParameterSyntax, "only the server completes an exchange")
		}
	}
	challenge, done, err := x.server.Next(got.data)
	if err != nil {
		if _, chosen := errors.AsType[*Error](err); !chosen {
			err = refusal(CodeAuthFailed, "authentication failed")
		}
		return step{}, err
	}
	if done {
		return step{stepComplete, challenge}, nil
	}
	if !bare || len(challenge) > 0 {
		x.expected = stepResponse
	}
	return step{stepChallenge, challenge}, nil
}
