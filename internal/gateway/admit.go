package gateway

import (
	"errors"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/auth"
)

// proceedAs takes a client whose identity is settled as far as it can go before its open.
// Exchange is nil if there was no SASL.
func (h *handshake) proceedAs(identity auth.Identity, exchange auth.Exchange) error {
	h.identity, h.user = identity, identity.Name
	h.directory, h.login = h.route.directory, h.route.Upstream.Login
	if err := h.confirmSacredLogin(exchange); err != nil {
		return err
	}
	// SASL has no words for a policy's reasons, so they wait for the open; but nothing is dialled.
	if h.turnedAway = h.screen(); h.turnedAway == nil && h.broker == nil {
		return h.logInToBroker(exchange)
	}
	return nil
}

// admitAtOpen settles the identity of a client that skipped SASL, and returns any answer of the policy that waited for the open.
func (h *handshake) admitAtOpen(hostname string) error {
	if h.mechanism == "" {
		if err := h.admitWithoutSASL(hostname); err != nil {
			return err
		}
	}
	return h.turnedAway
}

var errLoginRequired = errors.New("this route needs a SASL login")

func (h *handshake) admitWithoutSASL(hostname string) error {
	if err := h.settleRoute(hostname); err != nil {
		return err
	}
	if !h.route.Identity.AllowAnonymous {
		return &refusal{kind: kindCredentials, tell: errLoginRequired.Error(), cause: fmt.Errorf("%w, unless ALLOW_ANONYMOUS is set", errLoginRequired)}
	}
	return h.proceedAs(auth.Anonymous(), nil)
}

// screen decides what the policy can without knowing the vhost.
func (h *handshake) screen() error {
	if rules := h.route.policy; rules != nil && rules.UsesVhosts() {
		return policyRefusal(rules.Screen(h.policyClient()))
	}
	return h.admit()
}

// admit asks the policy, unless it has answered already, and takes one of the user's connection slots.
func (h *handshake) admit() (err error) {
	if h.route.policy == nil || h.grant != nil {
		return nil
	}
	if h.grant, err = h.route.policy.Admit(h.policyClient()); err != nil {
		return policyRefusal(err)
	}
	limit := h.grant.MaxConnections()
	if h.releaseSlot, err = h.gateway.fleet.Acquire(h.ctx, h.slotKey(), limit); err != nil {
		return &refusal{kind: kindLimit, tell: limitSentence(limit), cause: fmt.Errorf("%s (max_connections in POLICY_FILE)", limitSentence(limit))}
	}
	return nil
}

func (v *visitor) slotKey() string { return v.routeName + "/" + v.identity.Name }

func limitSentence(limit int) string {
	if limit == 1 {
		return "this user has reached the limit of 1 connection"
	}
	return fmt.Sprintf("this user has reached the limit of %d connections", limit)
}

func policyRefusal(sentence error) error {
	if sentence == nil {
		return nil
	}
	return &refusal{kind: kindPolicy, tell: sentence.Error(), cause: fmt.Errorf("%w; see POLICY_FILE", sentence)}
}
