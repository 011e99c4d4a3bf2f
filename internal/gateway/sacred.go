package gateway

import (
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/beepbridge"
	"github.com/amqp-gw/amqp-gw/internal/config"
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

func (s *sacredServer) observe(log *zap.Logger, problem error) {
	if problem == nil {
		if s.problem.Swap(nil) != nil {
			log.Info("SACRED server is up", zap.String("server", s.url))
		}
	} else if s.problem.Swap(&problem) == nil {
		log.Warn("SACRED server is down", zap.String("server", s.url), zap.String("reason", problem.Error()))
	}
}
