package admin

import (
	"context"
	"crypto/tls"
	"errors"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"
	"golang.org/x/sync/singleflight"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
)

// Sacred is what the admin port reads of a SACRED server.
type Sacred struct {
	Server       *sacred.Server
	TLS          func() *tls.Config
	ReloadFailed func() bool
}

// StartSacred serves a SACRED server's health and metrics at ADMIN, until stop is called.
func StartSacred(settings *config.Config, s Sacred, version string, log *zap.Logger) (stop func(), err error) {
	socket, err := open(settings, log)
	if socket == nil {
		return func() {}, err
	}
	view := &sacredView{Sacred: s, log: log}
	registry := prometheus.NewRegistry()
	registry.MustRegister(view)
	return serve(socket, probes(view.ready, registry, version, log), log), nil
}

type sacredView struct {
	Sacred
	log   *zap.Logger
	pings singleflight.Group // however many ask, they take one connection of the store's
}

// ready keeps the store's address and account, which its errors may name, to the log.
func (v *sacredView) ready() error {
	_, err, _ := v.pings.Do("", func() (any, error) {
		ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
		defer cancel()
		if err := v.Server.Ready(ctx); err != nil {
			v.log.Warn("not ready", zap.String("reason", err.Error()))
			return nil, errors.New("the server is not accepting, or its store does not answer or takes no writes; its log has the cause")
		}
		return nil, nil
	})
	return err
}

func sacredDesc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("amqp_gw_sacred_"+name, help, labels, nil)
}

var (
	sessionsDesc = sacredDesc("sessions", "Sessions that are open.")
	acceptsDesc  = sacredDesc("sessions_total", "Sessions by outcome: accepted, or refused for lack of room.", "outcome")
	loginsDesc   = sacredDesc("logins_total", "Logins by outcome.", "outcome")
	requestsDesc = sacredDesc("requests_total", "Requests by operation and reply code; 200 is success.", "operation", "code")
	expiryDesc   = sacredDesc("certificate_expiry_timestamp_seconds", "When a certificate of the server expires.", "subject", "serial")
	reloadDesc   = sacredDesc("last_reload_ok", "0 while the certificate on disk is not the one in force.")

	loginOutcomes = []sacred.LoginOutcome{
		sacred.LoginOK, sacred.LoginFailed, sacred.LoginLocked, sacred.LoginThrottled, sacred.LoginInvalid, sacred.LoginError,
	}
	operations = []string{"Info", "CreateAccount", "ModifyAccount", "RemoveAccount", "Upload", "Download", "Delete"}
	// alertCodes are the replies whose series exist from the start: success, and a fault of the server's.
	alertCodes = []int{200, beep.CodeAborted}
)

// Describe lists nothing, which lets certificates come and go.
func (*sacredView) Describe(chan<- *prometheus.Desc) {}

func (v *sacredView) Collect(out chan<- prometheus.Metric) {
	counter := func(desc *prometheus.Desc, value uint64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...)
	}
	gauge := func(desc *prometheus.Desc, value int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
	}
	stats := v.Server.Stats()
	gauge(sessionsDesc, int64(stats.SessionsOpen))
	counter(acceptsDesc, stats.SessionsTotal, "accepted")
	counter(acceptsDesc, stats.SessionsRefused, "refused")
	for _, outcome := range loginOutcomes {
		counter(loginsDesc, stats.Logins[outcome], string(outcome))
	}
	for _, operation := range operations {
		for _, code := range alertCodes {
			stats.Requests[sacred.RequestKind{Operation: operation, Code: code}] += 0
		}
	}
	for kind, count := range stats.Requests {
		counter(requestsDesc, count, kind.Operation, strconv.Itoa(kind.Code))
	}
	for _, certificate := range v.TLS().Certificates {
		c := route.DescribeCertificate(&certificate)
		gauge(expiryDesc, c.NotAfter.Unix(), c.Subject, c.Serial)
	}
	if v.ReloadFailed() {
		gauge(reloadDesc, 0)
	} else {
		gauge(reloadDesc, 1)
	}
}
