package main

import (
	"context"
	"crypto/tls"
	"errors"
	"os"
	"reflect"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/filewatch"
	"github.com/amqp-gw/amqp-gw/internal/loader"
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
	s := &sacredTLS{}
	if err := s.load(settings, log); err != nil {
		return nil, err
	}
	go files.Run(ctx, func() []string {
		next, err := config.Load(os.Environ())
		if err = errors.Join(files.Unfinished(), err, next.ValidateSacredServer()); err == nil {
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
	l := loader.Loader{Origin: settings.Origin}
	certificates := l.Certificates(settings.TLS)
	for _, warning := range l.Warnings {
		log.Warn("check the certificate", zap.String("reason", warning))
	}
	l.Warnings = nil
	clients := l.Trust(setting.TLSClientCA, settings.TLS.ClientCA, settings.TLS.CRLFiles()...)
	next := l.ServerConfig(certificates, clients, settings.TLS)
	if clients != nil && settings.TLS.RequireClientCert {
		l.Warnings = append(l.Warnings, "TLS_REQUIRE_CLIENT_CERT has no effect on a SACRED server, since gateways come without a certificate")
	}
	for _, warning := range l.Warnings {
		log.Warn("check the settings", zap.String("reason", warning))
	}
	if l.Err() == nil {
		next.Certificates = certificates
		s.current.Store(next)
	}
	return l.Err()
}

func sameSacredSettings(a, b *config.Config) bool {
	return reflect.DeepEqual(a.SacredServer, b.SacredServer) && a.Sacred.Realm == b.Sacred.Realm &&
		certificateLogins(a) == certificateLogins(b) &&
		a.HandshakeTimeout == b.HandshakeTimeout && a.Admin.Address == b.Admin.Address && a.Log == b.Log
}

// certificateLogins returns where a client certificate names its account, or "" if none opens any.
func certificateLogins(settings *config.Config) tlslayer.NameField {
	if settings.TLS.ClientCA == "" {
		return ""
	}
	return tlslayer.NameField(settings.Identity.CertificateName)
}
