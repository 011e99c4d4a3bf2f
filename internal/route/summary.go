package route

import (
	"slices"

	"github.com/emersion/go-sasl"
	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// Summary is what settings amount to.
type Summary struct {
	Listeners []string      `json:"listeners"`
	Routes    []Description `json:"routes"`
	Warnings  []string      `json:"warnings"`
	ACME      *ACMESummary  `json:"acme,omitempty"`
}

// ACMESummary says what a start would order, and where the CA must reach the gateway.
type ACMESummary struct {
	Hosts      []string `json:"hosts"`
	Directory  string   `json:"directory"`
	Storage    string   `json:"storage"`
	HTTPListen string   `json:"http_listen"`
	TLSListen  string   `json:"tls_listen"`
}

// Description is one route of a Summary.
type Description struct {
	Name       string   `json:"name"`
	Hostnames  []string `json:"hostnames,omitempty"`
	Mechanisms []string `json:"mechanisms"`
	Sources    []string `json:"identity_sources,omitempty"` // the settings that turn them on
	Upstreams  []string `json:"upstreams"`
	Login      string   `json:"upstream_login"`
	Rules      int      `json:"policy_rules"`
}

// Check does all that a start does before it touches the network.
func Check(settings *config.Config) (Summary, error) {
	t, err := Load(settings, nil, zap.NewNop())
	if err != nil {
		return Summary{Warnings: settings.Warnings}, err
	}
	summary := Summary{Warnings: t.Warnings}
	if a := settings.ACME; a.On() {
		summary.ACME = &ACMESummary{a.Hosts, a.Directory, string(a.Storage), a.HTTPListen, a.TLSListen}
	}
	for _, l := range settings.Listen {
		summary.Listeners = append(summary.Listeners, l.String())
	}
	for _, r := range t.Routes {
		line := Description{Name: r.Name, Hostnames: r.Hostnames, Mechanisms: r.relayed, Login: string(r.Upstream.Login)}
		if r.Auth != nil {
			line.Mechanisms, line.Sources = r.Auth.AllMechanisms(), r.Sources()
			if slices.Contains(line.Mechanisms, sasl.External) {
				line.Sources = append(line.Sources, setting.TLSClientCA.String())
			}
		}
		for _, endpoint := range r.Upstream.Endpoints {
			line.Upstreams = append(line.Upstreams, endpoint.String())
		}
		if r.Policy != nil {
			line.Rules = r.Policy.Len()
		}
		summary.Routes = append(summary.Routes, line)
	}
	return summary, nil
}
