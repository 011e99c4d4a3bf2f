package gateway

import (
	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
)

// Summary is what settings amount to.
type Summary struct {
	Listeners []string       `json:"listeners"`
	Routes    []RouteSummary `json:"routes"`
	Warnings  []string       `json:"warnings"`
}

// RouteSummary is one route of a Summary.
type RouteSummary struct {
	Name       string   `json:"name"`
	Hostnames  []string `json:"hostnames,omitempty"`
	Mechanisms []string `json:"mechanisms"`
	Upstreams  []string `json:"upstreams"`
	Login      string   `json:"upstream_login"`
	Rules      int      `json:"policy_rules"`
}

// Check does all that Start does before it touches the network.
func Check(settings *config.Config) (Summary, error) {
	s, err := loadState(settings, nil, zap.NewNop())
	if err != nil {
		return Summary{Warnings: settings.Warnings}, err
	}
	summary := Summary{Warnings: s.warnings}
	for _, l := range settings.Listen {
		summary.Listeners = append(summary.Listeners, l.String())
	}
	for _, r := range s.routes {
		line := RouteSummary{Name: r.Name, Hostnames: r.Hostnames, Mechanisms: r.allMechanisms(), Login: string(r.Upstream.Login)}
		for _, endpoint := range r.Upstream.Endpoints {
			line.Upstreams = append(line.Upstreams, endpoint.String())
		}
		if r.policy != nil {
			line.Rules = r.policy.Len()
		}
		summary.Routes = append(summary.Routes, line)
	}
	return summary, nil
}
