package gateway

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// metrics are labelled by the operator's names and by fixed words, never by a client's.
type metrics struct {
	registry      *prometheus.Registry
	handshakes    *prometheus.CounterVec
	handshakeTime *prometheus.HistogramVec
	denials       *prometheus.CounterVec
	reloads       *prometheus.CounterVec
	reloadProblem atomic.Pointer[error] // of the last reload, if it failed
}

func newMetrics(g *Gateway) *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(gauges{g})
	create := promauto.With(registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return create.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return &metrics{
		registry:   registry,
		handshakes: counter("amqp_gw_handshakes_total", "Handshakes by outcome: admitted, or the kind of refusal.", "route", "outcome"),
		denials:    counter("amqp_gw_denials_total", "Links and messages that the policy refused.", "route", "kind"),
		reloads:    counter("amqp_gw_reloads_total", "Reloads by result: ok or failed.", "result"),
		handshakeTime: create.NewHistogramVec(prometheus.HistogramOpts{
			Name: "amqp_gw_handshake_seconds", Help: "Time from accept to open, of admitted clients.",
			Buckets: []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10},
		}, []string{"route"}),
	}
}

func (m *metrics) noteReload(problem error) {
	if problem != nil {
		m.reloads.WithLabelValues("failed").Inc()
		m.reloadProblem.Store(&problem)
	} else {
		m.reloads.WithLabelValues("ok").Inc()
		m.reloadProblem.Store(nil)
	}
}

var (
	connectionsDesc = prometheus.NewDesc("amqp_gw_connections", "Admitted connections that are open.", []string{"route"}, nil)
	pendingDesc     = prometheus.NewDesc("amqp_gw_pending_handshakes", "Connections that are not admitted yet.", nil, nil)
	limitDesc       = prometheus.NewDesc("amqp_gw_max_connections", "The cap on all connections.", nil, nil)
	bytesDesc       = prometheus.NewDesc("amqp_gw_bytes_total", "AMQP bytes after open: in from clients, out to them.", []string{"route", "direction"}, nil)
	upstreamDesc    = prometheus.NewDesc("amqp_gw_upstream_up", "Whether a broker answered its last check or dial.", []string{"route", "upstream"}, nil)
	expiryDesc      = prometheus.NewDesc("amqp_gw_certificate_expiry_timestamp_seconds", "When a certificate of the gateway expires.", []string{"route", "use", "subject", "serial"}, nil)
	reloadDesc      = prometheus.NewDesc("amqp_gw_last_reload_ok", "0 while the files on disk are not the ones in force.", nil, nil)
	redisDesc       = prometheus.NewDesc("amqp_gw_redis_up", "0 while Redis is down and limits are local.", nil, nil)
)

// gauges reads at each scrape what the gateway knows anyway.
type gauges struct{ *Gateway }

// Describe lists nothing, which lets routes come and go.
func (gauges) Describe(chan<- *prometheus.Desc) {}

func (g gauges) Collect(out chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
	}
	s := g.state.Load()
	totals := g.sessions.traffic()
	for _, r := range s.routes {
		if _, used := totals[r.Name]; !used {
			totals[r.Name] = traffic{}
		}
		for _, status := range r.brokers.Statuses() {
			gauge(upstreamDesc, oneIf(status.Problem == nil), r.Name, status.Name)
		}
	}
	for route, total := range totals {
		gauge(connectionsDesc, total.connections, route)
		out <- prometheus.MustNewConstMetric(bytesDesc, prometheus.CounterValue, float64(total.in), route, "in")
		out <- prometheus.MustNewConstMetric(bytesDesc, prometheus.CounterValue, float64(total.out), route, "out")
	}
	for _, c := range s.certificates() {
		gauge(expiryDesc, c.NotAfter.Unix(), c.Route, c.Use, c.Subject, c.Serial)
	}
	_, pending := g.admission.Counts()
	limit, _ := g.admission.Limits()
	gauge(pendingDesc, int64(pending))
	gauge(limitDesc, int64(limit))
	gauge(reloadDesc, oneIf(g.metrics.reloadProblem.Load() == nil))
	if s.settings.Guards.RedisURL != "" {
		gauge(redisDesc, oneIf(g.fleet.Shared()))
	}
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}
