package main

import (
	"context"
	"sync"

	"github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"
)

// notifyReady tells systemd or a container's health check that clients can connect. It later tells systemd that the drain has begun.
// A server that may exit at once calls stopping, which returns when that has been said.
func notifyReady(ctx context.Context, log *zap.Logger) (stopping func()) {
	answerHealthChecks(log)
	notify := func(state string) {
		if _, err := daemon.SdNotify(false, state); err != nil {
			log.Warn("systemd cannot be notified", zap.String("reason", err.Error()))
		}
	}
	notify(daemon.SdNotifyReady)
	stopping = sync.OnceFunc(func() { notify(daemon.SdNotifyStopping) })
	context.AfterFunc(ctx, stopping)
	return stopping
}
