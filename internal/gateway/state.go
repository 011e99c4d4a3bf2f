package gateway

import (
	"crypto/tls"
	"errors"
	"slices"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/guard/fleet"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// state is the settings with every file that they name loaded. It never
// changes: a reload makes a new one, and a handshake keeps the one it began with.
type state struct {
	settings  *config.Config
	routes    []*route
	hostnames routeTable
	// frontTLS greets a client whose route is not known yet, or has no certificate. It may be nil.
	frontTLS *tls.Config
	warnings []string
}

// loadState reports every problem with the settings and their files. It uses no network.
// Previous, which may be nil, passes on what is known of the brokers.
func loadState(settings *config.Config, previous *state, log *zap.Logger) (*state, error) {
	l := &loading{origin: settings.Origin, log: log, warnings: slices.Clone(settings.Warnings)}
	l.problems = append(l.problems, settings.ValidateGateway())
	if url := string(settings.Guards.RedisURL); url != "" {
		l.check("REDIS_URL", fleet.CheckURL(url))
	}
	shared := l.certificates(settings.TLS)

	s := &state{settings: settings}
	for _, routeSettings := range settings.AllRoutes() {
		l.origin = routeSettings.Origin
		r := l.route(routeSettings, shared, previous.route(routeSettings.Name))
		s.routes = append(s.routes, r)
		s.hostnames.add(r)
	}
	if err := errors.Join(l.problems...); err != nil {
		return nil, err
	}
	s.frontTLS, s.warnings = s.chooseFrontTLS(shared), l.warnings
	return s, nil
}

func (s *state) chooseFrontTLS(shared []tls.Certificate) *tls.Config {
	if r := s.hostnames.fallback; r != nil && r.tls != nil {
		return r.tls
	}
	for _, r := range s.routes {
		if len(shared) == 0 {
			shared = r.certificates
		}
	}
	if len(shared) == 0 {
		return nil
	}
	return tlslayer.ServerConfig(shared, nil)
}

// route returns the route of that name, or nil. A nil state has none.
func (s *state) route(name string) *route {
	if s == nil {
		return nil
	}
	if i := slices.IndexFunc(s.routes, func(r *route) bool { return r.Name == name }); i >= 0 {
		return s.routes[i]
	}
	return nil
}

// loading collects what is found while a state is loaded.
type loading struct {
	origin   config.Origin
	log      *zap.Logger
	problems []error
	warnings []string
}

// check notes a problem with a setting, and reports whether there was none.
func (l *loading) check(setting string, err error) bool {
	if err != nil {
		l.problems = append(l.problems, l.origin.Problem(setting, err))
	}
	return err == nil
}

func (l *loading) warn(setting string, warnings ...string) {
	for _, warning := range warnings {
		l.warnings = append(l.warnings, l.origin.Name(setting)+": "+warning)
	}
}
