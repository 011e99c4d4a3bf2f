package gateway

import (
	"context"
	"errors"
	"sync"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/route"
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
	if err = errors.Join(loadErr, err); err == nil {
		err = g.applyACME(next)
	}
	if err != nil {
		g.events.Reloaded(0, err)
		return
	}
	g.stopHealth()
	g.fleet.Update(next.Redis)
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
	watcher.Go(func() { g.watchOldPasswords(ctx, t) })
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
		verdict, stays := s.recheck(t, settingsChanged)
		switch over := stays && s.isOverLimit(verdict, held); {
		case !stays:
			closed++
		case over && verdict.Mode == enforce.Auditing:
			s.audit(verdict.OverLimit())
		case over:
			s.close(amqp.ResourceLimitExceeded, settingsChanged+verdict.OverLimit().Reason)
			closed++
		default:
			if s.audit(verdict.Audited); held[s.SlotKey()] == 1 {
				g.fleet.Share(s.SlotKey())
			}
		}
	}
	return closed
}

// isOverLimit counts the session in held if its user has a limit, and reports whether that is passed.
func (s *session) isOverLimit(verdict route.Verdict, held map[string]int) bool {
	if verdict.MaxConnections() == 0 {
		return false
	}
	held[s.SlotKey()]++
	return held[s.SlotKey()] > verdict.MaxConnections()
}

// recheckNew judges a session that has not started yet by a table newer than its handshake's.
func (g *Gateway) recheckNew(s *session) {
	g.reloading.Lock()
	verdict, stays := s.recheck(g.table.Load(), settingsChanged)
	g.reloading.Unlock()
	if s.audit(verdict.Audited); !stays || verdict.Mode != enforce.Enforcing {
		return
	}
	s.releaseSlot() // A second call does nothing.
	release, err := g.fleet.Acquire(g.life, s.SlotKey(), verdict.MaxConnections())
	if err != nil {
		s.close(amqp.ResourceLimitExceeded, settingsChanged+verdict.OverLimit().Reason)
		return
	}
	s.releaseSlot = release
}

// recheck gives the session its grant under a table, or closes it with a reason that starts with cause.
func (s *session) recheck(t *route.Table, cause string) (verdict route.Verdict, stays bool) {
	verdict, reason := t.Recheck(s.Peer, &s.Client)
	if reason != nil {
		s.close(reason.Condition, cause+reason.Description)
		return verdict, false
	}
	if err := s.backend.Regrant(verdict.Grant, verdict.Mode); err != nil {
		// The client may come back, and will then be refused only the links that it may not have.
		s.close(amqp.ConnectionForced, cause+err.Error())
		return verdict, false
	}
	return verdict, true
}
