// Package admin is the HTTP port: health and metrics for either server, and the
// gateway's page and API for its operator.
package admin

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"runtime"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/listen"
)

const (
	maxConnections = 64
	maxHeaderBytes = 32 << 10
	maxScrapes     = 8
)

// open returns neither a listener nor an error where the server is to go on without the port.
func open(settings *config.Config, log *zap.Logger) (net.Listener, error) {
	if settings.Admin.Off() {
		return nil, nil
	}
	socket, err := listen.TCP(settings.Admin.Address, settings.ReusePort)
	if err != nil && !settings.Origin.Given(setting.Admin) {
		log.Warn("going on without an admin port; set ADMIN to a free address, or to off", zap.String("reason", err.Error()))
		return nil, nil
	}
	return socket, settings.Origin.Problem(setting.Admin, err)
}

// probes are the three routes that answer anybody, under any Host.
// Anybody may thus read the reason that ready gives.
func probes(ready func() error, metrics prometheus.Gatherer, version string, log *zap.Logger) *http.ServeMux {
	process := prometheus.NewRegistry()
	process.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	process.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "amqp_gw_build_info", Help: "Always 1. Its labels name the build.",
		ConstLabels: prometheus.Labels{"version": version, "goversion": runtime.Version()},
	}, func() float64 { return 1 }))

	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	mux.Handle("GET /metrics", promhttp.HandlerFor(prometheus.Gatherers{metrics, process}, promhttp.HandlerOpts{
		ErrorLog:            zap.NewStdLog(log),
		ErrorHandling:       promhttp.ContinueOnError,
		MaxRequestsInFlight: maxScrapes,
	}))
	return mux
}

func serve(socket net.Listener, handler http.Handler, log *zap.Logger) (stop func()) {
	server := &http.Server{
		Handler:           withSafeHeaders(handler),
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       10 * time.Second,
		WriteTimeout:      30 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    maxHeaderBytes,
		ConnState:         closeLongestSilent(),
		ErrorLog:          zap.NewStdLog(log),
	}
	log.Info("admin listening", zap.Stringer("address", socket.Addr()))
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := server.Serve(socket); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the admin port has failed", zap.String("reason", err.Error()))
		}
	}()
	return func() {
		ctx, cancel := context.WithTimeout(context.Background(), 250*time.Millisecond)
		defer cancel()
		if server.Shutdown(ctx) != nil {
			server.Close()
		}
		<-done
	}
}

// closeLongestSilent caps the connections by making room, not by making the newcomer
// wait: idle sockets must not starve a liveness probe and get the process killed.
func closeLongestSilent() func(net.Conn, http.ConnState) {
	conns, _ := lru.NewWithEvict(maxConnections, func(conn net.Conn, _ struct{}) { conn.Close() }) // fails only for size 0
	return func(conn net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			conns.Add(conn, struct{}{})
		case http.StateClosed:
			conns.Remove(conn)
		case http.StateActive, http.StateIdle, http.StateHijacked:
			conns.Get(conn)
		}
	}
}

func withSafeHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Cache-Control", "no-store")
		header.Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("Referrer-Policy", "same-origin")
		header.Set("X-Content-Type-Options", "nosniff")
		next.ServeHTTP(w, r)
	})
}
