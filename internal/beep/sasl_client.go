package beep

import (
	"context"
	"fmt"

	"github.com/emersion/go-sasl"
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
	case s.isAuthenticated():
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
		return step{}, violation("SASL: " + err.Error())
	}
	if refused := decodeError(el); refused != nil {
		return step{}, refused
	}
	got, err := d.decodeStep(mechanism, el, stepChallenge)
	if err != nil {
		return step{}, violation("SASL: " + err.Error())
	}
	if got.kind == stepAbort {
		return step{}, refusal(CodeAuthFailed, "the server aborted the authentication")
	}
	return got, nil
}

func (s *Session) isAuthenticated() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.authenticated
}
