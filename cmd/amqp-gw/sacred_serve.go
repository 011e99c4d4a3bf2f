package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
	"github.com/amqp-gw/amqp-gw/tlslayer"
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
		log.Warn("check the settings", zap.String("warning", warning))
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
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", settings.SacredServer.Listen)
	if err != nil {
		return settings.Origin.Problem("SACRED_LISTEN", err)
	}
	stopAdmin, err := certificate.startAdmin(settings, server, log)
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
	return server, settings.Origin.Problem("SACRED_REALM", err)
}

// certificateLogins returns where a client certificate names its account, or "" if none opens any.
func certificateLogins(settings *config.Config) tlslayer.NameField {
	if settings.TLS.ClientCA == "" {
		return ""
	}
	return tlslayer.NameField(settings.Identity.CertificateName)
}

func loadSacredClientCA(settings config.TLS, log *zap.Logger) (*tlslayer.Trust, error) {
	if settings.ClientCA == "" {
		return nil, nil
	}
	var crls []string
	for _, file := range settings.CRL {
		crls = append(crls, string(file))
	}
	trust, err := tlslayer.LoadTrust(string(settings.ClientCA), crls...)
	if err != nil {
		return nil, err
	}
	warnings := trust.Warnings(time.Now())
	if settings.RequireClientCert {
		warnings = append(warnings, "TLS_REQUIRE_CLIENT_CERT has no effect on a SACRED server, since gateways come without a certificate")
	}
	for _, warning := range warnings {
		log.Warn("check the settings", zap.String("warning", warning))
	}
	return trust, nil
}

func loadSacredTLS(settings *config.Config, log *zap.Logger) (*tls.Config, error) {
	var certificates []tls.Certificate
	for i, certFile := range settings.TLS.Cert {
		var keyFile config.Path
		if i < len(settings.TLS.Key) {
			keyFile = settings.TLS.Key[i]
		}
		certificate, err := tlslayer.LoadKeyPair(string(certFile), string(keyFile), string(settings.TLS.KeyPassword))
		if err != nil {
			return nil, settings.Origin.Problem("TLS_CERT", err)
		}
		for _, warning := range tlslayer.ExpiryWarnings(certificate, time.Now()) {
			log.Warn("check the certificate", zap.String("warning", fmt.Sprintf("%s: %s", certFile, warning)))
		}
		certificates = append(certificates, certificate)
	}
	clients, err := loadSacredClientCA(settings.TLS, log)
	if err != nil {
		return nil, settings.Origin.Problem("TLS_CLIENT_CA", err)
	}
	tlsConfig := tlslayer.ServerConfig(certificates, clients)
	tlsConfig.Certificates = certificates
	return tlsConfig, nil
}
