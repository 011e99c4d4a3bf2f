package route

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/transport"
)

// Recheck judges a client that an earlier table admitted. It returns the policy's verdict, or else why the connection must close.
func (t *Table) Recheck(peer transport.Peer, c *Client) (_ Verdict, reason *amqp.Error) {
	r := t.Choose(c.ServerName, c.Hostname)
	if r == nil || r.Name != c.Route {
		return Verdict{}, amqp.NewError(amqp.ConnectionForced, "this hostname no longer leads to the same route")
	}
	return t.RecheckOn(r, peer, c)
}

// RecheckOn is Recheck with the client's route given.
func (t *Table) RecheckOn(r *Route, peer transport.Peer, c *Client) (verdict Verdict, reason *amqp.Error) {
	client := c.ForPolicy(peer)
	var err, stale error
	if client.Groups, err = r.recheckIdentity(peer, c); errors.Is(err, auth.ErrOtherDirectory) {
		err, stale = nil, err
	}
	if err = errors.Join(t.recheckTransport(r, peer, c), err); err == nil {
		verdict, err = r.Admit(c, client)
	}
	if err != nil {
		return Verdict{}, amqp.NewError(amqp.UnauthorizedAccess, err.Error())
	}
	if stale = cmp.Or(stale, r.needsNewHandshake(c)); stale != nil {
		return Verdict{}, amqp.NewError(amqp.ConnectionForced, stale.Error())
	}
	return verdict, nil
}

func (t *Table) recheckTransport(r *Route, peer transport.Peer, c *Client) error {
	switch {
	case c.Cleartext && !t.Settings.AllowPlaintext:
		return errors.New("TLS is now required")
	case !transport.OriginAllowed(peer.Origin, t.Settings.WebSocketOrigins):
		return errors.New("this page's origin is no longer allowed")
	case r.TLS.RequireClientCert && !peer.HasCertificate():
		return ErrNoCertificate
	case r.ClientCA != nil && peer.HasCertificate() && r.ClientCA.VerifyClient(*peer.TLS) != nil:
		// The cause itself names the operator's files. The client's next handshake logs it.
		return errors.New("the client certificate is revoked, expired or no longer trusted")
	}
	return r.CheckTLSVersion(peer.TLS)
}

// recheckIdentity returns the groups that the client now has.
func (r *Route) recheckIdentity(peer transport.Peer, c *Client) (groups []string, err error) {
	switch kind := c.Identity.Kind; {
	case c.RemoteGuest && !r.Identity.AllowRemoteGuest:
		err = ErrRemoteGuest
	case r.Auth != nil:
		return r.Auth.Recheck(c.Identity, AuthPeer(peer))
	case kind == auth.KindAnonymous && !r.Identity.AllowAnonymous:
		err = ErrLoginRequired
	case kind != auth.KindAnonymous && kind != auth.KindBroker:
		err = errors.New("the broker now checks logins")
	case c.Mechanism != "" && !slices.Contains(r.relayed, c.Mechanism):
		err = fmt.Errorf("%s is no longer offered", c.Mechanism)
	}
	return nil, err
}

// needsNewHandshake says why a client that is still welcome must connect again, if so:
// its handshake settled something that would now go another way, and cannot be repeated.
func (r *Route) needsNewHandshake(c *Client) error {
	switch login, pinned := r.Upstream.Login, r.PinnedHostname(); {
	case login != c.Login && login.UsesOwnAccount():
		return errors.New("the broker now checks each user's own credential")
	case pinned != "" && c.Dialect.Vhost(pinned) != c.Vhost:
		return errors.New("the route now leads to another virtual host")
	case r.Mode() == enforce.Enforcing && r.Upstream.Dialect != "" && r.Dialect != c.Dialect:
		return errors.New("addresses are now read in another dialect")
	}
	return nil
}
