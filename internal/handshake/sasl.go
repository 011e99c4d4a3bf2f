package handshake

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/guard/fleet"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/stream"
	"github.com/amqp-gw/amqp-gw/internal/transport"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// maxChallenges is far above what any registered mechanism needs.
const maxChallenges = 16

// A conversation is the SASL frames between the gateway and one client.
type conversation struct {
	stream     *stream.Stream
	maxFrame   uint32
	challenges int // sent so far
	waiter     waiter
}

// offer sends the mechanisms, and returns the client's choice among them.
func (c *conversation) offer(mechanisms []string) (init saslframe.Init, err error) {
	if len(mechanisms) == 0 {
		// The list must not be empty, and a client can report a refused login better than a dropped socket.
		mechanisms = []string{sasl.Plain}
	}
	if err := saslframe.Write(c.stream, saslframe.Mechanisms{Names: mechanisms}); err != nil {
		return init, err
	}
	if init, err = read[saslframe.Init](c); err != nil {
		return init, fmt.Errorf("after the gateway offered the SASL mechanisms %v: %w", mechanisms, err)
	}
	if !slices.Contains(mechanisms, init.Mechanism) {
		return init, auth.Denied(fmt.Sprintf("mechanism %.20q is not offered, only %v; %s", init.Mechanism, mechanisms, mechanismFix(init.Mechanism)))
	}
	return init, nil
}

// mechanismFix names what a mechanism needs in order to be offered.
func mechanismFix(mechanism string) string {
	switch mechanism {
	case sasl.Anonymous:
		return "give the client a user and password, or see ALLOW_ANONYMOUS and MECHANISMS"
	case sasl.External:
		return "EXTERNAL (mTLS) needs a client certificate from TLS_CLIENT_CA, and an UPSTREAM_LOGIN that needs no password from the client, such as service; see also MECHANISMS"
	}
	return "see MECHANISMS"
}

// challenge is an auth.Challenger.
func (c *conversation) challenge(data []byte) (response []byte, err error) {
	if c.challenges++; c.challenges > maxChallenges {
		return nil, auth.Denied(fmt.Sprintf("the SASL exchange did not finish within %d challenges", maxChallenges))
	}
	if err := saslframe.Write(c.stream, saslframe.Challenge{Data: data}); err != nil {
		return nil, err
	}
	answer, err := read[saslframe.Response](c)
	return answer.Data, err
}

func read[T saslframe.Init | saslframe.Response](c *conversation) (want T, err error) {
	size, err := c.stream.Peek(4)
	if err != nil {
		return want, err
	}
	implausible := binary.BigEndian.Uint32(size) > config.LargestSASLFrame
	frame, err := saslframe.Read(c.stream, c.maxFrame)
	if errors.Is(err, saslframe.ErrTooLarge) && implausible {
		return want, fmt.Errorf("%w; the client most likely sent something other than SASL, since the size is above any possible MAX_SASL_FRAME", err)
	}
	if errors.Is(err, saslframe.ErrTooLarge) {
		return want, fmt.Errorf("%w; see MAX_SASL_FRAME", err)
	}
	if err != nil {
		return want, err
	}
	want, ok := frame.(T)
	if !ok {
		return want, fmt.Errorf("%w: expected %v, received %v", saslframe.ErrMalformed, want, frame)
	}
	return want, nil
}

// mechanismsToOffer has to answer before sasl-init names a host. Unless SNI has chosen,
// it offers the default route's mechanisms, and PLAIN for the sake of the other routes.
// More would make clients that pick the strongest fail on the default route.
func mechanismsToOffer(t *route.Table, peer transport.Peer) (offered []string) {
	if r := t.Match(peer.ServerName()); r != nil {
		return r.Mechanisms(peer)
	}
	if t.Default != nil {
		offered = slices.Clone(t.Default.Mechanisms(peer))
	}
	for _, r := range t.Routes {
		if r == t.Default {
			continue
		}
		for _, mechanism := range r.Mechanisms(peer) {
			if (t.Default == nil || mechanism == sasl.Plain) && !slices.Contains(offered, mechanism) {
				offered = append(offered, mechanism)
			}
		}
	}
	return offered
}

// login is the result of SASL. Beside an error it still holds the claimed name, and whatever must be closed.
type login struct {
	auth.Login
	claimed         string
	unverifiedToken bool       // as in route.Client
	tokenSubject    string     // likewise
	checked         time.Time  // when a source had accepted the login
	broker          brokerConn // set if the broker checked the login
}

// logIn has the route's sources, or else the broker, check a client. Both are behind the back-off.
func logIn(ctx context.Context, backoff *fleet.Fleet, r *route.Route, conn transport.Conn, talk *conversation, init saslframe.Init) (l login, err error) {
	switch own := r.Mechanisms(conn.Peer); {
	case len(own) == 0:
		return l, auth.Denied("the client has no client certificate, and this route authenticates only by mTLS; see TLS_CLIENT_CA")
	case !slices.Contains(own, init.Mechanism):
		return l, auth.Denied(fmt.Sprintf("the client's route offers %v, and not %s; %s", own, init.Mechanism, mechanismFix(init.Mechanism)))
	}
	response := init.InitialResponse
	if response == nil && (r.Auth != nil || auth.HasClaimedName(init.Mechanism)) { // Nothing is dialled until the name has been seen.
		if response, err = talk.challenge([]byte{}); err != nil {
			return l, err
		}
	}
	var attempt auth.Attempt
	var toBroker relayed
	if r.Auth != nil {
		peer := route.AuthPeer(conn.Peer)
		if init.Mechanism == sasl.Plain { // It has no challenge, so nothing else reads while the client waits.
			peer.Waiter = &talk.waiter
		}
		attempt, err = r.Auth.Begin(init.Mechanism, peer, response)
	} else {
		toBroker, err = readRelayed(init.Mechanism, response)
	}
	if err != nil {
		return l, err
	}
	l.claimed, l.unverifiedToken = cmp.Or(attempt.User, toBroker.user), toBroker.token
	account := l.claimed
	if l.unverifiedToken {
		if r.PolicyUsesNames() {
			return l, fmt.Errorf("%w; set JWT_ISSUER, so that the gateway verifies tokens", route.ErrUnverifiedToken)
		}
		l.tokenSubject = toBroker.subject
		account = "" // Or a good token under somebody's name would clear that name's back-off.
	}
	if err := awaitBackoff(ctx, backoff, r, conn.Source.Addr(), account); err != nil {
		return l, err
	}
	began := time.Now()
	if r.Auth != nil {
		if l.Login, err = attempt.Verify(ctx, talk.challenge); err == nil {
			l.checked = time.Now()
		}
	} else {
		l.Login, l.broker, err = relay(ctx, r, conn, l.claimed, toBroker.first, talk.challenge)
	}
	verdict := recordAttempt(ctx, backoff, r, conn.Source.Addr(), account, err)
	if err == nil && verdict != nil && r.Auth != nil { // A right password that the back-off refuses must take as long as a wrong one.
		r.Auth.DelayDenial(ctx, began)
	}
	return l, verdict
}
