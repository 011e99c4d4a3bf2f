package gateway

import (
	"slices"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	dto "github.com/prometheus/client_model/go"

	"github.com/amqp-gw/amqp-gw/internal/enforce"
)

// metrics are labelled by the operator's names and by fixed words, never by a client's.
type metrics struct {
	counted       *prometheus.Registry // the vectors below
	observed      *prometheus.Registry // what gauges reads
	handshakes    *prometheus.CounterVec
	handshakeTime *prometheus.HistogramVec
	denials       *prometheus.CounterVec
	reloads       *prometheus.CounterVec
	reloadProblem atomic.Pointer[error] // of the last reload, if it failed
}

const (
	handshakesName = "amqp_gw_handshakes_total"
	denialsName    = "amqp_gw_denials_total"
)

var (
	refusalKinds = []kind{
		kindCapacity, kindProxy, kindTLS, kindOrigin, kindProtocol, kindTimeout, kindAbandoned, kindRoute,
		kindCredentials, kindBackoff, kindSource, kindPolicy, kindLimit, kindUpstream, kindShutdown, kindInternal,
	}
	denialKinds = []enforce.Kind{
		enforce.KindSend, enforce.KindReceive, enforce.KindMessage, enforce.KindMessageSize, enforce.KindUserID, enforce.KindTransaction,
	}
)

func newMetrics(g *Gateway) *metrics {
	counted, observed := prometheus.NewRegistry(), prometheus.NewRegistry()
	observed.MustRegister(gauges{g})
	create := promauto.With(counted)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return create.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return &metrics{
		counted:    counted,
		observed:   observed,
		handshakes: counter(handshakesName, "Handshakes by outcome: admitted, or the kind of refusal.", "route", "outcome"),
		denials:    counter(denialsName, "Links and messages that the policy refused.", "route", "kind"),
		reloads:    counter("amqp_gw_reloads_total", "Reloads by result: ok or failed.", "result"),
		handshakeTime: create.NewHistogramVec(prometheus.HistogramOpts{
			Name: "amqp_gw_handshake_seconds", Help: "Time from accept to open, of admitted clients.",
			Buckets: []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10},
		}, []string{"route"}),
	}
}

// Metrics returns the gateway's metrics.
func (g *Gateway) Metrics() prometheus.Gatherer {
	return prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) {
		g.metrics.startAtZero(g.state.Load().routes)
		return prometheus.Gatherers{g.metrics.counted, g.metrics.observed}.Gather()
	})
}

// startAtZero makes every series exist before its first event, which increase() would otherwise miss.
func (m *metrics) startAtZero(routes []*route) {
	m.reloads.WithLabelValues("ok")
	m.reloads.WithLabelValues("failed")
	for _, k := range refusalKinds {
		m.handshakes.WithLabelValues("", string(k)) // refused before a route was chosen
		for _, r := range routes {
			m.handshakes.WithLabelValues(r.Name, string(k))
		}
	}
	for _, r := range routes {
		m.handshakes.WithLabelValues(r.Name, "admitted")
		m.handshakeTime.WithLabelValues(r.Name)
		for _, k := range denialKinds {
			m.denials.WithLabelValues(r.Name, string(k))
		}
	}
}

// Totals are counts since the start, over all routes.
type Totals struct {
	Open     int64 `json:"open"` // connections now
	Admitted int64 `json:"admitted"`
	Refused  int64 `json:"refused"` // clients, links and messages
	BytesIn  int64 `json:"bytes_in"`
	BytesOut int64 `json:"bytes_out"`
}

// Totals returns the counts so far.
func (g *Gateway) Totals() (totals Totals) {
	for _, route := range g.sessions.traffic() {
		totals.Open += route.connections
		totals.BytesIn += route.in
		totals.BytesOut += route.out
	}
	families, _ := g.metrics.counted.Gather() // plain vectors cannot fail
	isAdmitted := func(label *dto.LabelPair) bool { return label.GetName() == "outcome" && label.GetValue() == "admitted" }
	for _, family := range families {
		if name := family.GetName(); name != handshakesName && name != denialsName {
			continue
		}
		for _, series := range family.GetMetric() {
			if count := int64(series.GetCounter().GetValue()); slices.ContainsFunc(series.GetLabel(), isAdmitted) {
				totals.Admitted += count
			} else {
				totals.Refused += count
			}
		}
	}
	return totals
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
