package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"reflect"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/filewatch"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// sacredTLS is the SACRED server's certificate and its trust in clients', which is all that it reloads.
type sacredTLS struct {
	current atomic.Pointer[tls.Config]
	failed  atomic.Bool
}

// watchSacredTLS loads the certificate and, until ctx ends, loads it again at SIGHUP and when a file changes.
func watchSacredTLS(ctx context.Context, settings *config.Config, log *zap.Logger) (*sacredTLS, error) {
	files := filewatch.New()
	files.Watch(settings.Files)
	first, err := loadSacredTLS(settings, log)
	if err != nil {
		return nil, err
	}
	s := &sacredTLS{}
	s.current.Store(first)
	go files.Run(ctx, func() []string {
		next, err := config.Load(os.Environ())
		if err = errors.Join(err, next.ValidateSacredServer()); err == nil {
			err = s.load(next, log)
		}
		s.failed.Store(err != nil)
		if err != nil {
			log.Error("reload failed; the previous certificate stays in force", zap.String("reason", err.Error()))
			return next.Files
		}
		if !sameSacredSettings(settings, next) {
			log.Warn("check the settings", zap.String("reason", "changes other than to the certificate take effect at the next start"))
		}
		log.Info("reloaded")
		return next.Files
	})
	return s, nil
}

func (s *sacredTLS) load(settings *config.Config, log *zap.Logger) error {
	next, err := loadSacredTLS(settings, log)
	if err == nil {
		s.current.Store(next)
	}
	return err
}

func sameSacredSettings(a, b *config.Config) bool {
	return reflect.DeepEqual(a.SacredServer, b.SacredServer) && a.Sacred.Realm == b.Sacred.Realm &&
		certificateLogins(a) == certificateLogins(b) &&
		a.HandshakeTimeout == b.HandshakeTimeout && a.Admin.Address == b.Admin.Address && a.Log == b.Log
}

func loadSacredTLS(settings *config.Config, log *zap.Logger) (*tls.Config, error) {
	var certificates []tls.Certificate
	for i, certFile := range settings.TLS.Cert {
		certificate, err := tlslayer.LoadKeyPair(string(certFile), string(settings.TLS.KeyFor(i)), string(settings.TLS.KeyPassword))
		if err != nil {
			return nil, settings.Origin.Problem(setting.TLSCert, err)
		}
		for _, warning := range tlslayer.ExpiryWarnings(certificate, time.Now()) {
			log.Warn("check the certificate", zap.String("reason", fmt.Sprintf("%s: %s", certFile, warning)))
		}
		certificates = append(certificates, certificate)
	}
	clients, err := loadSacredClientCA(settings.TLS, log)
	if err != nil {
		return nil, settings.Origin.Problem(setting.TLSClientCA, err)
	}
	tlsConfig := tlslayer.ServerConfig(certificates, clients)
	tlsConfig.Certificates = certificates
	return tlsConfig, nil
}

func loadSacredClientCA(settings config.TLS, log *zap.Logger) (*tlslayer.Trust, error) {
	if settings.ClientCA == "" {
		return nil, nil
	}
	trust, err := tlslayer.LoadTrust(string(settings.ClientCA), settings.CRLFiles()...)
	if err != nil {
		return nil, err
	}
	warnings := trust.Warnings(time.Now())
	if settings.RequireClientCert {
		warnings = append(warnings, "TLS_REQUIRE_CLIENT_CERT has no effect on a SACRED server, since gateways come without a certificate")
	}
	for _, warning := range warnings {
		log.Warn("check the settings", zap.String("reason", warning))
	}
	return trust, nil
}

// certificateLogins returns where a client certificate names its account, or "" if none opens any.
func certificateLogins(settings *config.Config) tlslayer.NameField {
	if settings.TLS.ClientCA == "" {
		return ""
	}
	return tlslayer.NameField(settings.Identity.CertificateName)
}
