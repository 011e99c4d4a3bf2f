package gateway

import (
	"context"
	"errors"
	"sync"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Reload takes what config.Load returned. If all of it is valid, with every file that it
// names, new clients get the new table, and open connections that it would refuse are
// closed. Otherwise nothing changes. Either way it logs the result.
func (g *Gateway) Reload(settings *config.Config, loadErr error) {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	if g.life.Err() != nil {
		return
	}
	current := g.table.Load()
	settings.KeepFixedSettings(current.Settings)
	next, err := route.Load(settings, current, g.log)
	if err = errors.Join(loadErr, err); err != nil {
		g.events.Reloaded(0, err)
		return
	}
	g.stopHealth()
	g.install(next)
	g.events.Reloaded(g.recheckAll(next), nil)
}

func (g *Gateway) install(t *route.Table) {
	for _, warning := range t.Warnings {
		g.log.Warn("check the settings", zap.String("reason", warning))
	}
	for _, r := range t.Routes {
		g.events.AddRoute(r.Name)
	}
	g.table.Store(t)
	g.admission.SetLimits(int(t.Settings.Guards.MaxConnections), int(t.Settings.Guards.MaxHandshakes))

	ctx, cancel := context.WithCancel(g.life)
	var watcher sync.WaitGroup
	watcher.Go(func() { t.WatchHealth(ctx) })
	g.stopHealth = func() {
		cancel()
		watcher.Wait()
	}
}

const settingsChanged = "the gateway's settings have changed: "

// recheckAll closes the sessions that a table would refuse. Over a limit, it closes the newest.
func (g *Gateway) recheckAll(t *route.Table) (closed int) {
	held := map[string]int{}
	for _, s := range g.sessions.all() {
		grant, stays := s.recheck(t)
		if !stays {
			closed++
			continue
		}
		if grant == nil || grant.MaxConnections() == 0 {
			continue
		}
		key := s.SlotKey()
		if held[key]++; held[key] > grant.MaxConnections() {
			s.close(amqp.ResourceLimitExceeded, settingsChanged+route.LimitReached(grant.MaxConnections()))
			closed++
		} else if held[key] == 1 {
			g.fleet.Share(key)
		}
	}
	return closed
}

// recheckNew judges a session that has not started yet by a table newer than its handshake's.
func (g *Gateway) recheckNew(s *session) {
	g.reloading.Lock()
	grant, stays := s.recheck(g.table.Load())
	g.reloading.Unlock()
	if !stays || grant == nil {
		return
	}
	if s.releaseSlot != nil { // The $sacred node takes a first policy, and has no slot until then.
		s.releaseSlot()
	}
	release, err := g.fleet.Acquire(g.life, s.SlotKey(), grant.MaxConnections())
	if err != nil {
		s.close(amqp.ResourceLimitExceeded, settingsChanged+route.LimitReached(grant.MaxConnections()))
		return
	}
	s.releaseSlot = release
}

// recheck gives the session its grant under a new table, or closes it.
func (s *session) recheck(t *route.Table) (grant *policy.Grant, stays bool) {
	grant, reason := t.Recheck(s.Peer, &s.Client)
	if reason != nil {
		s.close(reason.Condition, settingsChanged+reason.Description)
		return nil, false
	}
	if err := s.backend.Regrant(grant); err != nil {
		// The client may come back, and will then be refused only the links that it may not have.
		s.close(amqp.ConnectionForced, settingsChanged+err.Error())
		return nil, false
	}
	return grant, true
}
