package gateway

import (
	"errors"
	"fmt"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/policy"
)

const settingsChanged = "the gateway's settings have changed: "

// recheckAll closes the sessions that the state would refuse; over a limit, the newest.
func (g *Gateway) recheckAll(st *state) (closed int) {
	held := map[string]int{}
	for _, s := range g.sessions.all() {
		grant, stays := g.recheck(st, s)
		if !stays {
			closed++
			continue
		}
		if grant == nil || grant.MaxConnections() == 0 {
			continue
		}
		key := s.slotKey()
		if held[key]++; held[key] > grant.MaxConnections() {
			s.close(amqp.ResourceLimitExceeded, settingsChanged+limitSentence(grant.MaxConnections()))
			closed++
		} else if held[key] == 1 {
			g.fleet.Share(key)
		}
	}
	return closed
}

// recheckLatecomer judges a session that has not started yet by a state newer than its handshake's.
func (g *Gateway) recheckLatecomer(s *session) {
	g.reloading.Lock()
	grant, stays := g.recheck(g.state.Load(), s)
	g.reloading.Unlock()
	if !stays || grant == nil {
		return
	}
	s.releaseSlot()
	release, err := g.fleet.Acquire(g.life, s.slotKey(), grant.MaxConnections())
	if err != nil {
		s.close(amqp.ResourceLimitExceeded, settingsChanged+limitSentence(grant.MaxConnections()))
		return
	}
	s.releaseSlot = release
}

func (g *Gateway) recheck(st *state, s *session) (grant *policy.Grant, stays bool) {
	r := st.hostnames.choose(s.serverName, s.hostname)
	if r == nil || r.Name != s.routeName {
		s.close(amqp.ConnectionForced, settingsChanged+"this hostname no longer leads to the same route")
		return nil, false
	}
	client := s.policyClient()
	var err error
	client.Groups, err = r.recheckIdentity(&s.visitor)
	if err = errors.Join(st.recheckTransport(r, &s.visitor), err); err == nil && r.policy != nil {
		grant, err = r.policy.Admit(client)
	}
	if err != nil {
		s.close(amqp.UnauthorizedAccess, settingsChanged+err.Error())
		return nil, false
	}
	if err = r.outdates(&s.visitor); err == nil {
		err = s.backend.Regrant(grant)
	}
	if err != nil {
		// The client may come back, and will then be refused only the links that it may not have.
		s.close(amqp.ConnectionForced, settingsChanged+err.Error())
	}
	return grant, err == nil
}

func (st *state) recheckTransport(r *route, v *visitor) error {
	switch {
	case v.cleartext && !st.settings.AllowPlaintext:
		return errors.New("TLS is now required")
	case !originAllowed(v.origin, st.settings.WebSocketOrigins):
		return errors.New("this page's origin is no longer allowed")
	case r.TLS.RequireClientCert && !v.hasCertificate():
		return errNoCertificate
	case r.clientCA != nil && v.hasCertificate() && r.clientCA.VerifyClient(*v.tls) != nil:
		// Not the cause itself, which names the operator's files. Its next handshake logs that.
		return errors.New("the client certificate is revoked, expired or no longer trusted")
	}
	return nil
}

// recheckIdentity returns the groups that the client now has.
func (r *route) recheckIdentity(v *visitor) (groups []string, err error) {
	switch {
	case v.remoteGuest && !r.Identity.AllowRemoteGuest:
		err = errRemoteGuest
	case r.auth != nil:
		return r.auth.Recheck(v.identity, v.peer())
	case v.identity.Source == auth.SourceAnonymous && !r.Identity.AllowAnonymous:
		err = errLoginRequired
	case v.identity.Source != auth.SourceAnonymous && v.identity.Source != sourceBroker:
		err = errors.New("the broker now checks logins")
	case v.mechanism != "" && !slices.Contains(r.relayed, v.mechanism):
		err = fmt.Errorf("%s is no longer offered", v.mechanism)
	}
	return nil, err
}

// outdates says why a client that passed recheckIdentity must still connect again, if so:
// its handshake settled something that would now go another way, and cannot be repeated.
func (r *route) outdates(v *visitor) error {
	switch login, pinned := r.Upstream.Login, r.pinnedHostname(); {
	case v.identity.Source == auth.SourceDirectory && !r.directory.continues(v.directory):
		return errors.New("another directory now checks logins")
	case login != v.login && (login == config.LoginPassthrough || login == config.LoginSacred):
		return errors.New("the broker now checks each user's own credential")
	case pinned != "" && v.dialect.Vhost(pinned) != v.vhost:
		return errors.New("the route now leads to another virtual host")
	case r.policy != nil && r.knowsDialect() && r.dialect != v.dialect:
		return errors.New("addresses are now read in another dialect")
	}
	return nil
}
