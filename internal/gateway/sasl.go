package gateway

import (
	"errors"
	"fmt"
	"slices"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// maxChallenges is far above what any registered mechanism needs.
const maxChallenges = 16

// authenticate runs the SASL layer. The client hears ok only once the broker has said so.
func (h *handshake) authenticate() error {
	offered := h.mechanismsToOffer()
	h.stage = stageSASL
	if len(offered) == 0 {
		// The list must not be empty, and a client can report a refused login better than a dropped socket.
		offered = []string{sasl.Plain}
	}
	if err := saslframe.Write(h.client, saslframe.Mechanisms{Names: offered}); err != nil {
		return err
	}
	init, err := readSASL[saslframe.Init](h)
	if err != nil {
		return fmt.Errorf("after the offer of %v: %w", offered, err)
	}
	if !slices.Contains(offered, init.Mechanism) {
		return fmt.Errorf("%w: mechanism %.20q is not offered, only %v; see MECHANISMS", auth.ErrDenied, init.Mechanism, offered)
	}
	h.mechanism = init.Mechanism
	if err := h.settleRoute(init.Hostname); err != nil {
		return err
	}
	exchange, err := h.startExchange()
	if err != nil {
		return err
	}
	additionalData, err := h.converse(exchange, init.InitialResponse)
	if err = h.recordAttempt(err); err != nil {
		return err
	}
	if err := h.proceedAs(exchange.Identity(), exchange); err != nil {
		return err
	}
	h.stage = stageHeader
	return saslframe.Write(h.client, saslframe.Outcome{Code: saslframe.OK, AdditionalData: additionalData})
}

// mechanismsToOffer has to answer before sasl-init names a host. Unless SNI has chosen,
// it offers the default route's mechanisms, and PLAIN for the sake of the other routes.
// More would make clients that pick the strongest fail on the default route.
func (h *handshake) mechanismsToOffer() (offered []string) {
	table := &h.state.hostnames
	if r := table.match(h.serverName); r != nil {
		return r.mechanisms(h.peer())
	}
	if table.fallback != nil {
		offered = slices.Clone(table.fallback.mechanisms(h.peer()))
	}
	for _, r := range h.state.routes {
		if r == table.fallback {
			continue
		}
		for _, mechanism := range r.mechanisms(h.peer()) {
			if (table.fallback == nil || mechanism == sasl.Plain) && !slices.Contains(offered, mechanism) {
				offered = append(offered, mechanism)
			}
		}
	}
	return offered
}

func (h *handshake) startExchange() (auth.Exchange, error) {
	switch own := h.route.mechanisms(h.peer()); {
	case len(own) == 0:
		return nil, fmt.Errorf("%w: it has no client certificate, and the route takes nothing else; see TLS_CLIENT_CA", auth.ErrDenied)
	case !slices.Contains(own, h.mechanism):
		return nil, fmt.Errorf("%w: its route offers %v, and not %s; see MECHANISMS", auth.ErrDenied, own, h.mechanism)
	case h.route.auth == nil:
		return &relay{handshake: h}, nil
	}
	return h.route.auth.Start(h.ctx, h.mechanism, h.peer(), h.claim)
}

// converse carries challenges and responses until the mechanism is done, and returns its last data.
func (h *handshake) converse(mechanism sasl.Server, response []byte) ([]byte, error) {
	for sent := 0; ; sent++ {
		challenge, done, err := mechanism.Next(response)
		if err != nil || done {
			return challenge, err
		}
		if sent == maxChallenges {
			return nil, fmt.Errorf("%w: the exchange goes on after %d challenges", auth.ErrDenied, maxChallenges)
		}
		if response, err = h.ask(challenge); err != nil {
			return nil, err
		}
	}
}

func (h *handshake) ask(challenge []byte) (response []byte, err error) {
	if err := saslframe.Write(h.client, saslframe.Challenge{Data: challenge}); err != nil {
		return nil, err
	}
	answer, err := readSASL[saslframe.Response](h)
	return answer.Data, err
}

func readSASL[T saslframe.Init | saslframe.Response](h *handshake) (want T, err error) {
	frame, err := saslframe.Read(h.client, uint32(h.state.settings.MaxSASLFrame))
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
