package gateway

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
)

// sacredRoute is a route's way into SACRED, and its auth.Directory.
type sacredRoute struct {
	bridge     *beepbridge.Bridge
	servers    map[string]*sacredServer // by address
	isEnd      bool                     // SACRED is the upstream
	selector   string                   // of the broker credential; "" if none is used
	logins     sacredLogins
	challenges openChallenges
}

// sacredServer is what is known of a server. It outlives a reload.
type sacredServer struct {
	url         string
	connections atomic.Int64
	problem     atomic.Pointer[error] // nil while healthy
}

// sacred loads the route's bridge, if it has SACRED servers. It comes before identity and brokers.
func (l *loading) sacred(r, previous *route) {
	settings := r.Sacred
	if len(settings.Servers) == 0 {
		return
	}
	s := &sacredRoute{servers: map[string]*sacredServer{}, isEnd: r.EndsAtSacred(), logins: sacredLogins{keep: r.Identity.AuthCache}}
	if r.Upstream.Login == config.LoginSacred && !s.isEnd {
		s.selector = settings.Selector
	}
	log := l.log.With(zap.String("route", r.Name))
	options := beepbridge.Options{
		Roots: l.trust("SACRED_CA", settings.CA), Realm: settings.Realm, Timeout: settings.Timeout, MaxLogins: int(settings.MaxLogins),
		Observe: func(address string, problem error) { s.servers[address].observe(log, problem) },
	}
	for _, endpoint := range settings.Servers {
		options.Servers = append(options.Servers, endpoint.Address)
		s.servers[endpoint.Address] = &sacredServer{url: endpoint.String()}
		if previous != nil && previous.sacred != nil && previous.sacred.servers[endpoint.Address] != nil {
			s.servers[endpoint.Address] = previous.sacred.servers[endpoint.Address]
		}
	}
	var err error
	if s.bridge, err = beepbridge.New(options); l.check("SACRED", err) {
		r.sacred = s
	}
}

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

func (s *sacredServer) observe(log *zap.Logger, problem error) {
	if problem == nil {
		if s.problem.Swap(nil) != nil {
			log.Info("SACRED server is up", zap.String("server", s.url))
		}
	} else if s.problem.Swap(&problem) == nil {
		log.Warn("SACRED server is down", zap.String("server", s.url), zap.String("reason", problem.Error()))
	}
}

// CheckPassword does in the same BEEP session whatever else the login will need of SACRED.
func (s *sacredRoute) CheckPassword(ctx context.Context, user, password string) (auth.Identity, error) {
	if s.isEnd {
		h := ctx.Value(handshakeKey{}).(*handshake)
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

// upstreams are where a route's clients end up: its brokers, or else its SACRED server.
type upstreams struct {
	*upstream.Pool
	sacred *sacredRoute
}

func (u upstreams) Statuses() (statuses []upstream.Status) {
	if u.sacred == nil {
		return u.Pool.Statuses()
	}
	for _, server := range u.sacred.servers {
		status := upstream.Status{Name: server.url, Connections: server.connections.Load()}
		if problem := server.problem.Load(); problem != nil {
			status.Problem = *problem
		}
		statuses = append(statuses, status)
	}
	return statuses
}

func (u upstreams) Watch(ctx context.Context, interval time.Duration) {
	if u.sacred == nil {
		u.Pool.Watch(ctx, interval)
		return
	}
	for ctx.Err() == nil {
		u.sacred.bridge.Probe(ctx)
		select {
		case <-ctx.Done():
		case <-time.After(interval):
		}
	}
}
