package gateway

import (
	"context"
	"errors"
	"sync"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
)

// Reload takes what config.Load returned. If all of it is valid, with every file that it
// names, new clients get the new state, and open connections that it would refuse are
// closed. Otherwise nothing changes. Either way it logs the result.
func (g *Gateway) Reload(settings *config.Config, loadErr error) {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	if g.life.Err() != nil {
		return
	}
	current := g.state.Load()
	settings.KeepFixedSettings(current.settings)
	next, err := loadState(settings, current, g.log)
	if err = errors.Join(loadErr, err); err != nil {
		g.metrics.noteReload(err)
		g.log.Error("reload failed; the previous settings stay in force", zap.String("reason", err.Error()))
		return
	}
	g.stopHealth()
	g.install(next)
	closed := g.recheckAll(next)
	g.metrics.noteReload(nil)
	g.log.Info("reloaded", zap.Int("closed", closed))
}

func (g *Gateway) install(s *state) {
	for _, warning := range s.warnings {
		g.log.Warn("check the settings", zap.String("reason", warning))
	}
	g.state.Store(s)
	g.admission.SetLimits(int(s.settings.Guards.MaxConnections), int(s.settings.Guards.MaxHandshakes))

	ctx, cancel := context.WithCancel(g.life)
	var watchers sync.WaitGroup
	for _, r := range s.routes {
		if interval := r.Upstream.HealthInterval; interval > 0 {
			watchers.Go(func() { r.brokers.Watch(ctx, interval) })
		}
	}
	g.stopHealth = func() {
		cancel()
		watchers.Wait()
	}
}
