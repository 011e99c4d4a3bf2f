package gateway

import (
	"fmt"
	"strings"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// sourceBroker marks a name that the broker has checked.
const sourceBroker auth.Source = "broker"

// relay is passthrough: a SASL server that asks the broker.
type relay struct{ *handshake }

func (r *relay) Next(response []byte) (challenge []byte, done bool, err error) {
	var step upstream.Step
	switch {
	case r.broker != nil:
		step, err = r.broker.Respond(response)
	case response == nil && auth.HasClaimedName(r.mechanism):
		return []byte{}, false, nil // nothing is dialled until the name has been seen
	default:
		step, err = r.begin(response)
	}
	if err == nil {
		err = verdictOf(step, r.mechanism)
	}
	return step.Data, step.Done, err
}

func (r *relay) begin(response []byte) (upstream.Step, error) {
	login := upstream.Login{Mechanism: r.mechanism, Response: response}
	var user, password string
	var err error
	switch {
	case r.mechanism == sasl.Anonymous:
		login = upstream.Anonymous()
	case r.mechanism == sasl.Plain:
		user, password, err = auth.ParsePlain(response)
		login = upstream.Plain(user, password)
	case auth.HasClaimedName(r.mechanism):
		user, err = auth.ClaimedName(r.mechanism, response)
	}
	if err == nil && user != "" {
		err = r.claim(user)
	}
	if err != nil {
		return upstream.Step{}, err
	}
	return r.relayToBroker(user, login)
}

func (r *relay) Identity() auth.Identity {
	if r.mechanism == sasl.Anonymous {
		return auth.Anonymous()
	}
	return auth.Identity{Name: r.user, Source: sourceBroker}
}

func (r *relay) Password() (user, password string, ok bool) { return "", "", false }

// relayToBroker sends credentials that the client chose, for the broker's account brokerUser.
func (h *handshake) relayToBroker(brokerUser string, login upstream.Login) (step upstream.Step, err error) {
	if err := h.route.checkGuest(brokerUser, &h.visitor); err != nil {
		return step, err
	}
	h.broker, step, err = h.route.brokers.Relay(h.ctx, h.upstreamClient(), login)
	return step, err
}

// checkGuest keeps a broker's well-known account as local as the broker means it to be:
// seen from there, every client of a sidecar is on loopback.
func (r *route) checkGuest(brokerUser string, v *visitor) error {
	if !strings.EqualFold(strings.TrimSpace(brokerUser), "guest") || v.source.Addr().IsLoopback() {
		return nil
	}
	v.remoteGuest = true
	if !r.Identity.AllowRemoteGuest {
		return errRemoteGuest
	}
	return nil
}

var errRemoteGuest = fmt.Errorf("%w: guest may connect from loopback only, unless ALLOW_REMOTE_GUEST is set", auth.ErrDenied)

// verdictOf returns nil for the broker's ok, and for a challenge that the client may answer.
func verdictOf(step upstream.Step, mechanism string) error {
	switch {
	case !step.Done && (mechanism == sasl.Plain || mechanism == sasl.Anonymous):
		// A second response could name another user than the one that the gateway has read.
		return fmt.Errorf("%w: it answered %s with a challenge", upstream.ErrRefused, mechanism)
	case !step.Done, step.Code == saslframe.OK:
		return nil
	case step.Code == saslframe.Auth:
		return fmt.Errorf("%w: the broker did not accept the credentials", auth.ErrDenied)
	}
	return &refusal{kind: kindUpstream, outcome: step.Code, cause: fmt.Errorf("the broker answered the login with %v; see its log", step.Code)}
}
