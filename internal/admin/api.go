package admin

import (
	"encoding/json"
	"net"
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
)

// StartGateway serves a gateway's health, metrics, page and API at ADMIN, until stop is called.
func StartGateway(settings *config.Config, g *gateway.Gateway, version string, log *zap.Logger) (stop func(), err error) {
	socket, err := open(settings, log)
	if socket == nil {
		return func() {}, err
	}
	a := &api{gateway: g, bound: socket.Addr(), version: version, started: time.Now(), log: log}
	mux := probes(g.Ready, g.Metrics(), version, log)
	mux.Handle("GET /{$}", a.guard(func(w http.ResponseWriter, _ *http.Request) { servePage(w, http.StatusOK) }))
	mux.HandleFunc("GET /page/{name}", serveScript)
	mux.Handle("GET /api/status", a.guard(a.status))
	mux.Handle("GET /api/connections", a.guard(a.listConnections))
	mux.Handle("GET /api/connections/{id}", a.guard(a.showConnection))
	mux.Handle("DELETE /api/connections", a.guard(a.closeUser))
	mux.Handle("DELETE /api/connections/{id}", a.guard(a.closeConnection))
	mux.Handle("POST /api/policy/preview", a.guard(a.preview))

	stopHistory := a.history.record(func() gateway.Totals {
		g.Sample()
		return g.Totals()
	})
	stopServer := serve(socket, mux, log)
	return func() {
		stopServer()
		stopHistory()
	}, nil
}

type api struct {
	gateway *gateway.Gateway
	bound   net.Addr
	version string
	started time.Time
	history history
	log     *zap.Logger
}

func (a *api) guard(next http.HandlerFunc) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		denied := access{a.gateway.AdminSettings(), a.bound}.check(r)
		if denied == nil {
			next(w, r)
			return
		}
		if denied.status == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", `Bearer realm="amqp-gw"`)
			if r.URL.Path == "/" {
				servePage(w, denied.status) // it holds no data, and asks for the token
				return
			}
		}
		http.Error(w, denied.sentence, denied.status)
	})
}

type statusReply struct {
	Version string    `json:"version"`
	Started time.Time `json:"started"`
	Now     time.Time `json:"now"`
	gateway.Status
	History []sample `json:"history"`
}

func (a *api) status(w http.ResponseWriter, _ *http.Request) {
	writeJSON(w, statusReply{a.version, a.started, time.Now(), a.gateway.Status(), a.history.all()})
}

func writeJSON[T statusReply | previewReply | closeReply | gateway.ConnectionPage | gateway.Connection](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // fails only if the caller has gone
}
