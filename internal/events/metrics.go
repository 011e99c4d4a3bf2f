package events

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
)

// admitted is the outcome of a handshake that was not refused.
const admitted = "admitted"

// metrics are labelled by the operator's names and by fixed words, never by a client's.
type metrics struct {
	// Registry holds the counters. The gateway adds its gauges.
	Registry      *prometheus.Registry
	handshakes    *prometheus.CounterVec
	handshakeTime *prometheus.HistogramVec
	denials       *prometheus.CounterVec
	audits        *prometheus.CounterVec
	slowed        *prometheus.CounterVec
	probes        prometheus.Counter
	reloads       *prometheus.CounterVec
}

func newMetrics() metrics {
	registry := prometheus.NewRegistry()
	create := promauto.With(registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return create.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	m := metrics{
		Registry:   registry,
		handshakes: counter("amqp_gw_handshakes_total", "Handshakes by outcome: admitted, or the kind of refusal.", "route", "outcome"),
		denials:    counter("amqp_gw_denials_total", "Links and messages that the policy refused.", "route", "kind"),
		audits:     counter("amqp_gw_audit_denials_total", "Clients, links and messages that audit mode would have refused or slowed.", "route", "kind"),
		slowed:     counter("amqp_gw_slowed_seconds_total", "Time that connections have waited because of a rate limit.", "route"),
		reloads:    counter("amqp_gw_reloads_total", "Reloads by result: ok or failed.", "result"),
		probes:     create.NewCounter(prometheus.CounterOpts{Name: "amqp_gw_probes_total", Help: "Connections that ended without having asked for anything."}),
		handshakeTime: create.NewHistogramVec(prometheus.HistogramOpts{
			Name: "amqp_gw_handshake_seconds", Help: "Time from accept to open, of admitted clients.",
			Buckets: []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10},
		}, []string{"route"}),
	}
	m.reloads.WithLabelValues("ok")
	m.reloads.WithLabelValues("failed")
	for _, kind := range refusal.Kinds {
		m.handshakes.WithLabelValues("", string(kind)) // These are refused before a route is chosen.
	}
	return m
}

// AddRoute makes a route's series exist before their first event, which increase() would otherwise miss.
func (m metrics) AddRoute(name string) {
	m.handshakes.WithLabelValues(name, admitted)
	m.handshakeTime.WithLabelValues(name)
	for _, kind := range refusal.Kinds {
		m.handshakes.WithLabelValues(name, string(kind))
	}
	for _, kind := range enforce.Kinds {
		m.denials.WithLabelValues(name, string(kind))
	}
	for _, kind := range enforce.AuditKinds {
		m.audits.WithLabelValues(name, string(kind))
	}
	m.slowed.WithLabelValues(name)
}
