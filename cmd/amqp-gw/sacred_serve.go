package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net/netip"
	"os"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/admin"
	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/listen"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
)

// maxSacredHandshakes bounds the sessions that have not logged in.
const maxSacredHandshakes = 2048

type sacredServeCommand struct{}

func (sacredServeCommand) Run(ctx context.Context) error {
	settings, err := config.Load(os.Environ())
	if err := errors.Join(err, settings.ValidateSacredServer()); err != nil {
		return err
	}
	log, err := newLogger(settings.Log)
	if err != nil {
		return err
	}
	for _, warning := range settings.Warnings {
		log.Warn("check the settings", zap.String("reason", warning))
	}
	certificate, err := watchSacredTLS(ctx, settings, log)
	if err != nil {
		return err
	}
	accounts, err := openSacredStore(ctx, settings, func(s *store.Store) { log.Info("created the store", zap.Stringer("store", s)) })
	if err != nil {
		return err
	}
	defer accounts.Close()

	server, err := newSacredServer(ctx, settings, accounts, certificate.current.Load, log)
	if err != nil {
		return err
	}
	listener, err := listen.TCP(settings.SacredServer.Listen, false)
	if err != nil {
		return settings.Origin.Problem(setting.SacredListen, err)
	}
	stopAdmin, err := admin.StartSacred(settings, admin.Sacred{Server: server, TLS: certificate.current.Load, ReloadFailed: certificate.failed.Load}, version(), log)
	if err != nil {
		return errors.Join(err, listener.Close())
	}
	defer stopAdmin()
	if sacred.Signup(settings.SacredServer.Signup) == sacred.SignupOpen {
		log.Warn("signup is open: whoever reaches this port can create an account, and with it pass a gateway that trusts this server")
	}
	log.Info("serving SACRED", zap.Stringer("address", listener.Addr()), zap.Stringer("store", accounts),
		zap.Bool("encrypted", settings.SacredServer.StoreKey != ""), zap.String("signup", settings.SacredServer.Signup),
		zap.String("dialect", settings.SacredServer.Dialect), zap.Bool("certificate_logins", certificateLogins(settings) != ""))
	defer log.Info("stopped")
	go tendMemory(ctx)
	stopping := notifyReady(ctx, log)
	defer stopping()
	return server.Serve(ctx, listener)
}

// newSacredServer puts the guards around a server with these settings.
func newSacredServer(ctx context.Context, settings *config.Config, accounts *store.Store, tlsConfig func() *tls.Config, log *zap.Logger) (*sacred.Server, error) {
	admission := guard.NewAdmission(min(int(settings.SacredServer.MaxSessions), 2*guard.FittingConnections()), maxSacredHandshakes)
	options := sacred.ServerOptions{
		Store:        accounts,
		TLS:          tlsConfig,
		Throttle:     new(guard.Backoff),
		Admit:        func(source netip.Addr, evict func()) (sacred.Ticket, error) { return admission.Enter(source, evict) },
		Dialect:      beep.Dialect(settings.SacredServer.Dialect),
		Realm:        settings.Sacred.Realm,
		Signup:       sacred.Signup(settings.SacredServer.Signup),
		Hostnames:    settings.SacredServer.Hostnames,
		LoginTimeout: settings.HandshakeTimeout,
		IdleTimeout:  settings.SacredServer.IdleTimeout,
		Log:          log,
	}
	if field := certificateLogins(settings); field != "" {
		options.CertificateName = field.Of
	}
	server, err := sacred.NewServer(ctx, options)
	if errors.Is(err, store.ErrOtherRealm) || sacred.CheckName("the realm", cmp.Or(options.Realm, sacred.DefaultRealm)) != nil {
		return nil, settings.Origin.Problem(setting.SacredRealm, err)
	}
	return server, settings.Origin.Problem(setting.SacredStore, err)
}
