package gateway

import (
	"github.com/prometheus/client_golang/prometheus"
)

// Metrics returns the gateway's metrics.
func (g *Gateway) Metrics() prometheus.Gatherer { return g.events.Registry }

var (
	connectionsDesc = prometheus.NewDesc("amqp_gw_connections", "Admitted connections that are open.", []string{"route"}, nil)
	pendingDesc     = prometheus.NewDesc("amqp_gw_pending_handshakes", "Connections that are not admitted yet.", nil, nil)
	limitDesc       = prometheus.NewDesc("amqp_gw_max_connections", "The cap on all connections.", nil, nil)
	bytesDesc       = prometheus.NewDesc("amqp_gw_bytes_total", "AMQP bytes after open: in from clients, out to them.", []string{"route", "direction"}, nil)
	upstreamDesc    = prometheus.NewDesc("amqp_gw_upstream_up", "Whether any address of a broker passed its last check or dial.", []string{"route", "upstream"}, nil)
	addressDesc     = prometheus.NewDesc("amqp_gw_upstream_address_up", "Whether one address of a broker passed its last check or dial.", []string{"route", "upstream", "ip"}, nil)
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
	t := g.table.Load()
	totals := g.sessions.traffic()
	for _, r := range t.Routes {
		if _, used := totals[r.Name]; !used {
			totals[r.Name] = traffic{}
		}
	}
	for _, u := range t.Upstreams() {
		gauge(upstreamDesc, oneIf(u.Problem == ""), u.Route, u.URL)
		for _, a := range u.Addresses {
			gauge(addressDesc, oneIf(a.Problem == ""), u.Route, u.URL, a.IP.String())
		}
	}
	for route, total := range totals {
		gauge(connectionsDesc, total.connections, route)
		out <- prometheus.MustNewConstMetric(bytesDesc, prometheus.CounterValue, float64(total.in), route, "in")
		out <- prometheus.MustNewConstMetric(bytesDesc, prometheus.CounterValue, float64(total.out), route, "out")
	}
	for _, c := range t.Certificates() {
		gauge(expiryDesc, c.NotAfter.Unix(), c.Route, c.Use, c.Subject, c.Serial)
	}
	_, pending := g.admission.Counts()
	limit, _ := g.admission.Limits()
	gauge(pendingDesc, int64(pending))
	gauge(limitDesc, int64(limit))
	gauge(reloadDesc, oneIf(g.events.ReloadProblem() == nil))
	if t.Settings.Guards.RedisURL != "" {
		gauge(redisDesc, oneIf(g.fleet.Shared()))
	}
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}
