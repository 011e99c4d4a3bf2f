package gateway

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
)

// sacredDirectory adds SACRED to the route's sources of identity.
func (l *loading) sacredDirectory(r *route, options *auth.Options) {
	if r.sacred == nil {
		return
	}
	options.Directory, options.OneTime = r.sacred, r.sacred.relayOTP
	if r.Upstream.Login != config.LoginSacred {
		return
	}
	options.NeedPassword = true
	if r.sacred.isEnd {
		options.Cache = 0 // every connection logs in anyway
	}
	if r.TLS.ClientCA != "" && !r.TLS.RequireClientCert {
		l.warn("TLS_CLIENT_CA", "a certificate opens no SACRED account, and a client may do without one; set TLS_REQUIRE_CLIENT_CERT=true")
	}
}

// CheckPassword does in the same BEEP session whatever else the login will need of SACRED.
func (s *sacredRoute) CheckPassword(ctx context.Context, user, password string) (auth.Identity, error) {
	if s.isEnd {
		h := handshakeOf(ctx)
		if err := h.openSacredSession(user, password); err != nil {
			return auth.Identity{}, err
		}
		return auth.Identity{Name: h.sacredSession.Account()}, nil
	}
	login := s.logIn(ctx, user, password)
	if login.account == "" {
		return auth.Identity{}, login.err
	}
	if _, changed := s.logins.lastChange(login.account); changed || s.selector != "" {
		s.logins.remember(user, password, login)
	}
	return auth.Identity{Name: login.account}, nil
}

func (s *sacredRoute) logIn(ctx context.Context, user, password string) *sacredLogin {
	login := &sacredLogin{began: time.Now()}
	if s.selector == "" {
		login.account, login.err = s.bridge.Verify(ctx, user, password)
	} else {
		login.account, login.credential, login.err = s.bridge.Credential(ctx, user, password, s.selector)
	}
	login.ended, login.err = time.Now(), sacredVerdict(login.err)
	return login
}

// sacredVerdict gives the bridge's error its SASL outcome, and the fix.
func sacredVerdict(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, beepbridge.ErrDenied):
		return fmt.Errorf("%w: %w", auth.ErrDenied, err)
	case errors.Is(err, beepbridge.ErrCredential):
		return credentialRefusal(err)
	case errors.Is(err, beepbridge.ErrMisconfigured):
		return fmt.Errorf("%w: %w; check SACRED, SACRED_CA, SACRED_REALM and MECHANISMS, and reload if the server's realms have changed", auth.ErrMisconfigured, err)
	}
	return fmt.Errorf("%w: %w", auth.ErrUnavailable, err)
}

// confirmSacredLogin checks a password again that AUTH_CACHE may have from before the account was changed.
func (h *handshake) confirmSacredLogin(exchange auth.Exchange) error {
	s := h.route.sacred
	if s == nil || h.identity.Source != auth.SourceDirectory || h.mechanism == auth.OTP || h.route.Upstream.Login == config.LoginSacred {
		return nil
	}
	change, changed := s.logins.lastChange(h.identity.Name)
	if !changed {
		return nil
	}
	return h.sacredLogin(exchange, change).err
}

// sacredLogin returns a login with the client's password that began after notBefore.
func (h *handshake) sacredLogin(exchange auth.Exchange, notBefore time.Time) *sacredLogin {
	user, password, _ := exchange.Password()
	s := h.route.sacred
	return s.logins.get(h.ctx, user, password, h.since, notBefore, s.logIn)
}

func (h *handshake) openSacredSession(user, password string) (err error) {
	h.sacredSession, err = h.route.sacred.bridge.Open(h.ctx, user, password)
	return sacredVerdict(err)
}
