package beep

import (
	"context"
	"errors"
	"fmt"

	"github.com/emersion/go-sasl"
)

// checkMechanism returns why the session's dialect or security rules out m, if they do.
func (s *Session) checkMechanism(m Mechanism) error {
	switch {
	case !s.wire.name.Carries(m.Name):
		return refusal(CodeNotImplemented, fmt.Sprintf("BXXP has no profile for %s, only for %v", m.Name, s.wire.mechanisms))
	case m.Cleartext && m.Name != sasl.Plain:
		return nil
	case s.tls == nil:
		return refusal(CodeEncryptionRequired, fmt.Sprintf("%s requires TLS", m.Name))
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
		return refusal(CodeAuthTemporary, fmt.Sprintf("the limit of %d login attempts in a session is reached", s.cfg.Limits.MaxLogins))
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
			return step{}, refusal(CodeSyntax, err.Error())
		}
		got, err = req.Session.wire.decodeStep(x.mechanism.Name, el, x.expected)
		switch {
		case err != nil:
			return step{}, refusal(CodeParameterSyntax, err.Error())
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
