package handshake

import (
	"context"
	"fmt"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/transport"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// relayed is a first response that the broker will check.
type relayed struct {
	first upstream.Login
	user  string // the name that the client claims, if the mechanism shows one
	// token says that the password is a token. A broker then takes the name from that, whatever user is.
	token   bool
	subject string // of the token, if it shows one
}

func readRelayed(mechanism string, response []byte) (r relayed, err error) {
	r.first = upstream.Login{Mechanism: mechanism, Response: response}
	switch {
	case mechanism == sasl.Anonymous:
		r.first = upstream.Anonymous()
	case mechanism == sasl.Plain:
		user, password, err := auth.ParsePlain(response)
		return relayed{upstream.Plain(user, password), user, auth.LooksLikeToken(password), auth.TokenSubject(password)}, err
	case auth.HasClaimedName(mechanism):
		r.user, err = auth.ClaimedName(mechanism, response)
	}
	return r, err
}

// relay is passthrough. It sends credentials that the client chose for the broker's
// account user, and carries challenges and responses until the broker has decided.
func relay(ctx context.Context, r *route.Route, conn transport.Conn, user string, first upstream.Login, challenge auth.Challenger) (login auth.Login, broker brokerConn, err error) {
	if broker.remoteGuest, err = checkGuest(r, conn.Source.Addr(), user); err != nil {
		return login, broker, err
	}
	var step upstream.Step
	broker.Conn, step, err = r.Brokers.Relay(ctx, onBehalfOf(conn), first)
	for err == nil && !step.Done {
		if first.Mechanism == sasl.Plain || first.Mechanism == sasl.Anonymous {
			// A second response could name another user than the one that the gateway has read.
			return login, broker, fmt.Errorf("%w: it answered %s with a challenge", upstream.ErrRefused, first.Mechanism)
		}
		var response []byte
		if response, err = challenge(step.Data); err == nil {
			step, err = broker.Respond(response)
		}
	}
	switch {
	case err != nil:
	case step.Code == saslframe.Auth:
		err = auth.Denied("the broker did not accept the credentials")
	case step.Code != saslframe.OK:
		err = &refusal.Error{Kind: refusal.Upstream, Outcome: step.Code, Cause: fmt.Errorf("the broker answered the login with %v; see its log", step.Code)}
	case first.Mechanism == sasl.Anonymous:
		login = auth.Login{Identity: auth.Anonymous(), AdditionalData: step.Data}
	default:
		login = auth.Login{Identity: auth.Identity{Name: user, Kind: auth.KindBroker}, AdditionalData: step.Data}
	}
	return login, broker, err
}
