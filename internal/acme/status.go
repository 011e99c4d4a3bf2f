package acme

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// Status is how one name of ACME_HOSTS is doing.
type Status struct {
	Host     string    `json:"host"`
	NotAfter time.Time `json:"not_after,omitzero"` // zero without a certificate
	Renewal  time.Time `json:"renewal,omitzero"`   // likewise
	Failure  *Failure  `json:"failure,omitempty"`  // nil unless the last attempt failed
}

// Failure is a failed attempt to get or renew a certificate.
type Failure struct {
	Reason string    `json:"reason"`
	Retry  time.Time `json:"retry"`
}

// Status lists the hosts in the order of ACME_HOSTS.
func (m *Manager) Status() (list []Status) {
	for _, h := range m.state.Load().hosts {
		list = append(list, h.status())
	}
	return list
}

func (h *host) status() Status {
	status := Status{Host: h.name, Failure: h.failure.Load()}
	if certificate := h.certificate.Load(); certificate != nil {
		status.NotAfter, status.Renewal = certificate.Leaf.NotAfter, renewalTime(certificate.Leaf)
	}
	return status
}

var (
	validDesc    = prometheus.NewDesc("amqp_gw_acme_certificate_valid", "1 while the gateway holds an unexpired ACME certificate for the name.", []string{"host"}, nil)
	okDesc       = prometheus.NewDesc("amqp_gw_acme_last_attempt_ok", "0 from a failed attempt to get or renew the certificate until one succeeds.", []string{"host"}, nil)
	attemptsDesc = prometheus.NewDesc("amqp_gw_acme_attempts_total", "Attempts to get or renew the certificate, by result: issued or failed.", []string{"host", "result"}, nil)
	renewalDesc  = prometheus.NewDesc("amqp_gw_acme_renewal_timestamp_seconds", "When the certificate is due for renewal.", []string{"host"}, nil)
)

// Describe lists nothing, which lets hosts come and go.
func (*Manager) Describe(chan<- *prometheus.Desc) {}

// Collect makes a Manager a prometheus.Collector.
func (m *Manager) Collect(out chan<- prometheus.Metric) {
	number := map[bool]float64{true: 1}
	for _, h := range m.state.Load().hosts {
		status := h.status()
		out <- prometheus.MustNewConstMetric(validDesc, prometheus.GaugeValue, number[time.Now().Before(status.NotAfter)], h.name)
		out <- prometheus.MustNewConstMetric(okDesc, prometheus.GaugeValue, number[status.Failure == nil], h.name)
		out <- prometheus.MustNewConstMetric(attemptsDesc, prometheus.CounterValue, float64(h.issued.Load()), h.name, "issued")
		out <- prometheus.MustNewConstMetric(attemptsDesc, prometheus.CounterValue, float64(h.failed.Load()), h.name, "failed")
		if !status.Renewal.IsZero() {
			out <- prometheus.MustNewConstMetric(renewalDesc, prometheus.GaugeValue, float64(status.Renewal.Unix()), h.name)
		}
	}
}
