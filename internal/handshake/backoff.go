package handshake

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/guard/fleet"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// awaitBackoff holds a client back after failed logins under the name that it claims,
// or refuses it if the handshake has no time for that.
func awaitBackoff(ctx context.Context, backoff *fleet.Fleet, r *route.Route, from netip.Addr, user string) error {
	if user == "" {
		return nil
	}
	wait := backoff.Blocked(ctx, from, r.AccountKey(user))
	if wait == 0 {
		return nil
	}
	if deadline, _ := ctx.Deadline(); wait > time.Until(deadline)/2 {
		return &refusal.Error{Kind: refusal.Backoff, Outcome: saslframe.SysTemp,
			Cause: fmt.Errorf("too many failed logins for this user from this source IP; it may try again in %v", wait.Round(time.Second))}
	}
	select {
	case <-time.After(wait):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// recordAttempt tells the back-off how a login went, and returns the verdict that stands.
func recordAttempt(ctx context.Context, backoff *fleet.Fleet, r *route.Route, from netip.Addr, user string, verdict error) error {
	switch {
	case user == "":
	case errors.Is(verdict, auth.ErrDenied):
		backoff.Failed(ctx, from, r.AccountKey(user))
	case verdict == nil && backoff.Succeeded(ctx, from, r.AccountKey(user)) > 0:
		// Among guesses sent all at once, the right one must look like the others.
		return &refusal.Error{Kind: refusal.Backoff, Cause: errors.New("the login is refused although its credentials are right, because too many other logins for this user from this source IP failed while it was checked")}
	}
	return verdict
}
