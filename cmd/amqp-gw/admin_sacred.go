package main

import (
	"context"
	"crypto/tls"
	"errors"
	"os"
	"os/signal"
	"reflect"
	"sync/atomic"
	"syscall"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/admin"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/filewatch"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
)

// sacredTLS is the SACRED server's certificate and its trust in clients', which is all that it reloads.
type sacredTLS struct {
	current atomic.Pointer[tls.Config]
	failed  atomic.Bool
}

// watchSacredTLS loads the certificate and, until ctx ends, loads it again at SIGHUP and when a file changes.
func watchSacredTLS(ctx context.Context, settings *config.Config, log *zap.Logger) (*sacredTLS, error) {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	files := filewatch.Take(settings.Files)
	first, err := loadSacredTLS(settings, log)
	if err != nil {
		return nil, err
	}
	s := &sacredTLS{}
	s.current.Store(first)
	go filewatch.Run(ctx, settings.Files, files, hangUps, func() []string {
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

func (s *sacredTLS) startAdmin(settings *config.Config, server *sacred.Server, log *zap.Logger) (stop func(), err error) {
	return admin.StartSacred(settings, admin.Sacred{Server: server, TLS: s.current.Load, ReloadFailed: s.failed.Load}, log)
}
