package gateway

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/auth"
)

// expireAt closes the session when its credential expires, in place of any earlier deadline.
func (s *session) expireAt(expiry time.Time) {
	if s.expiry != nil {
		s.expiry.Stop()
	}
	if kind := s.Identity.Kind; !expiry.IsZero() {
		s.expiry = time.AfterFunc(time.Until(expiry), func() {
			s.close(amqp.UnauthorizedAccess, "the "+string(kind)+" has expired; connect again with a new one")
		})
	}
}

// renewToken gives a session the groups and the deadline of a new token. An error is a sentence
// for the client, which keeps its old deadline. A good token that allows less than is in use closes the session.
func (g *Gateway) renewToken(s *session, token string) error {
	t := g.table.Load()
	r := t.Choose(s.Client.ServerName, s.Hostname)
	if r == nil || r.Name != s.Route { // A reload is about to close it.
		return errors.New("this connection's route no longer exists")
	}
	ctx, cancel := context.WithTimeout(g.life, t.Settings.HandshakeTimeout)
	defer cancel()
	identity, err := r.Auth.RenewToken(ctx, s.Identity, token) // Only this goroutine changes s.Identity.
	g.events.Renewed(s.who(), identity.Expiry, err)
	if errors.Is(err, auth.ErrDenied) {
		return errors.New("it is not a valid token of this user")
	} else if err != nil {
		return errors.New("it cannot be verified now; try again")
	}

	g.reloading.Lock()
	defer g.reloading.Unlock()
	unchanged := slices.Equal(s.Identity.Groups, identity.Groups) && g.table.Load() == t
	s.Identity.Groups, s.Identity.Expiry, s.Identity.Proof = identity.Groups, identity.Expiry, identity.Proof
	if s.expireAt(identity.Expiry); unchanged {
		return nil
	}
	verdict, stays := s.recheck(g.table.Load(), "the new token allows less: ")
	if !stays {
		return errors.New("it does not allow what the connection does")
	}
	s.audit(verdict.Audited)
	return nil
}
