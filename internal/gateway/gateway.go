// Package gateway is the server's lifecycle. It listens, accepts, runs a handshake for each
// client, holds the sessions that follow, reloads and drains.
package gateway

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/events"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/guard/fleet"
	"github.com/amqp-gw/amqp-gw/internal/listen"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/route"
)

// Gateway is a running gateway.
type Gateway struct {
	log       *zap.Logger
	table     atomic.Pointer[route.Table]
	listeners []listener
	admission *guard.Admission
	fleet     *fleet.Fleet
	events    *events.Recorder
	sessions  registry
	buckets   enforce.Buckets
	activity  activity

	lastID      atomic.Uint64
	draining    atomic.Bool
	accepting   sync.WaitGroup
	connections sync.WaitGroup
	// life ends when the grace period does, and with it every handshake and health check.
	life context.Context
	end  context.CancelCauseFunc

	reloading  sync.Mutex
	stopHealth func()
}

type listener struct {
	config.Listener
	socket net.Listener
}

var errShutdown = &refusal.Error{Kind: refusal.Shutdown, Cause: errors.New("the gateway is shutting down")}

// firstCheckPatience is how long Start waits for the first health checks, so that a sound gateway is ready when it returns.
const firstCheckPatience = 2 * time.Second

// Start loads what the settings name, and accepts clients until Stop.
func Start(settings *config.Config, log *zap.Logger) (*Gateway, error) {
	first, err := route.Load(settings, nil, log)
	if err != nil {
		return nil, err
	}
	g := &Gateway{log: log, admission: guard.NewAdmission(0, 0), events: events.New(log)}
	g.events.Registry.MustRegister(gauges{g}, first.ACME)
	if err := g.listen(settings); err != nil {
		return nil, err
	}
	redis := first.Redis
	redis.OnChange = g.logRedis
	if g.fleet, err = fleet.Open(redis); err != nil {
		g.closeListeners()
		return nil, err
	}
	if err := g.applyACME(first); err != nil {
		g.closeListeners()
		g.fleet.Close()
		return nil, err
	}
	g.life, g.end = context.WithCancelCause(context.Background())
	awaitChecks := first.ExpectFirstChecks()
	g.install(first)
	for _, l := range g.listeners {
		log.Info("listening", zap.Stringer("url", l.Listener))
		g.accepting.Go(func() { g.accept(l) })
	}
	ctx, cancel := context.WithTimeout(g.life, firstCheckPatience)
	defer cancel()
	awaitChecks(ctx)
	return g, nil
}

func (g *Gateway) applyACME(t *route.Table) error {
	addresses := make([]string, len(g.listeners))
	for i, l := range g.listeners {
		addresses[i] = l.Address
	}
	return t.ACME.Apply(t.Settings, t.ACMERoots, addresses)
}

func (g *Gateway) logRedis(problem error) {
	if problem != nil {
		g.log.Warn("Redis is down; limits are local to this gateway", zap.String("reason", problem.Error()))
	} else {
		g.log.Info("Redis is up; limits hold across gateways")
	}
}

func (g *Gateway) listen(settings *config.Config) error {
	for _, url := range settings.Listen {
		socket, err := listen.TCP(url.Address, settings.ReusePort)
		if err != nil {
			g.closeListeners()
			return settings.Origin.Problem(setting.Listen, err)
		}
		url.Address = socket.Addr().String()
		g.listeners = append(g.listeners, listener{url, socket})
	}
	return nil
}

func (g *Gateway) closeListeners() {
	for _, l := range g.listeners {
		l.socket.Close()
	}
}

// URLs returns where the gateway listens, with the ports that the system chose.
func (g *Gateway) URLs() []string {
	urls := make([]string, len(g.listeners))
	for i, l := range g.listeners {
		urls[i] = l.String()
	}
	return urls
}

func (g *Gateway) accept(l listener) {
	var pause time.Duration
	for {
		socket, err := l.socket.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			// A lack of descriptors or of memory passes when connections end.
			if pause == 0 && errors.Is(err, syscall.EMFILE) {
				g.log.Error("cannot accept; raise the file limit or lower MAX_CONNECTIONS", zap.String("reason", err.Error()))
			} else if pause == 0 {
				g.log.Error("cannot accept", zap.String("reason", err.Error()))
			}
			pause = min(max(2*pause, 5*time.Millisecond), 500*time.Millisecond)
			time.Sleep(pause)
		default:
			pause = 0
			g.begin(l.Listener, socket)
		}
	}
}

// Stop drains the gateway: it stops accepting, gives connections the grace period
// to end by themselves, closes the rest with a reason, and returns when all are gone.
func (g *Gateway) Stop() {
	g.draining.Store(true)
	g.table.Load().ACME.Close() // first, since an order relies on the listeners
	g.closeListeners()
	g.accepting.Wait()
	grace := g.table.Load().Settings.DrainGrace
	open, _ := g.admission.Counts()
	g.log.Info("draining", zap.Int("connections", open), zap.Duration("grace", grace))

	gone := make(chan struct{})
	go func() {
		g.connections.Wait()
		close(gone)
	}()
	select {
	case <-gone:
	case <-time.After(grace):
	}
	g.end(errShutdown)
	for _, s := range g.sessions.all() {
		s.close(amqp.ConnectionForced, errShutdown.Error())
	}
	<-gone

	g.reloading.Lock()
	defer g.reloading.Unlock()
	g.stopHealth()
	g.fleet.Close()
}
