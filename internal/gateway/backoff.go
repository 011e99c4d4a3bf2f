package gateway

import (
	"errors"
	"fmt"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// claim hears the name that a client claims, before anything checks it. After failed
// logins it holds the client back, or turns it away if the handshake has no time for that.
func (h *handshake) claim(user string) error {
	h.user = user
	wait := h.gateway.fleet.Blocked(h.ctx, h.source.Addr(), h.route.accountKey(user))
	if wait == 0 {
		return nil
	}
	if deadline, _ := h.ctx.Deadline(); wait > time.Until(deadline)/2 {
		return &refusal{kind: kindBackoff, outcome: saslframe.SysTemp,
			cause: fmt.Errorf("too many failed logins for this user from this address; it may try again in %v", wait.Round(time.Second))}
	}
	select {
	case <-time.After(wait):
		return nil
	case <-h.ctx.Done():
		return h.ctx.Err()
	}
}

// recordAttempt tells the back-off how a login went, and returns the verdict that stands.
func (h *handshake) recordAttempt(verdict error) error {
	if h.user == "" {
		return verdict
	}
	address, account := h.source.Addr(), h.route.accountKey(h.user)
	if errors.Is(verdict, auth.ErrDenied) {
		h.gateway.fleet.Failed(h.ctx, address, account)
	} else if verdict == nil && h.gateway.fleet.Succeeded(h.ctx, address, account) > 0 {
		// Among guesses sent all at once, the right one must look like the others.
		return &refusal{kind: kindBackoff, cause: errors.New("too many logins for this user from this address failed while this one was checked")}
	}
	return verdict
}

// accountKey is one spelling for all the names that open the same account, for the back-off.
func (r *route) accountKey(user string) string {
	if len(r.Identity.LDAP.URLs) > 0 {
		user = auth.FoldName(user)
	} else if r.sacred != nil {
		user = r.sacred.bridge.Account(user)
	}
	return r.Name + "/" + user
}
