package config

import (
	"fmt"
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

func (r *Route) validate(c *Config) error {
	p := &problems{origin: r.Origin}
	for _, name := range r.Origin.names() {
		p.needs(name, routeSettings[name].needs)
	}
	r.validateTLS(p, c)
	r.validateUpstream(p)
	r.validateIdentity(p)
	r.validateSacred(p)
	return p.err()
}

func (r *Route) validateTLS(p *problems, c *Config) {
	if certs, keys := len(r.TLS.Cert), len(r.TLS.Key); certs > 0 && keys > 0 && certs != keys {
		p.add(setting.TLSKey, fmt.Sprintf("names %d files and TLS_CERT %d; give one key for each certificate, in the same order", keys, certs))
	}
	if c.Origin.Given(setting.TLSCert) {
		return
	}
	p.needs(setting.TLSClientCA.String(), setting.TLSCert.String())
	if len(c.Routes) > 0 && !r.Origin.Given(setting.TLSCert) && !c.AllowPlaintext {
		p.add(setting.TLSCert, "is not set; give the route a certificate, or set one at the top level for all routes")
	}
}

func (r *Route) validateUpstream(p *problems) {
	u := r.Upstream
	if len(u.Endpoints) == 0 {
		p.add(setting.Upstream, "is not set; name the broker, like amqp://localhost:5672")
	}
	for i, endpoint := range u.Endpoints {
		switch {
		case u.Login == LoginService && (endpoint.User == "" || endpoint.Password == ""):
			p.add(setting.Upstream, fmt.Sprintf("URL %d has no user:password@, which a service login needs in each URL", i+1))
		case u.Login != LoginService && (endpoint.User != "" || endpoint.Password != ""):
			p.add(setting.Upstream, fmt.Sprintf("URL %d has an account that UPSTREAM_LOGIN=%s would not use; remove one of the two", i+1, u.Login))
		case slices.ContainsFunc(u.Endpoints[:i], func(other Endpoint) bool { return other.Address == endpoint.Address }):
			p.add(setting.Upstream, fmt.Sprintf("URL %d repeats an earlier host and port", i+1))
		}
	}
	if u.Login == LoginExternal && !r.Origin.Given(setting.UpstreamCert) {
		p.add(setting.UpstreamCert, "is not set, and UPSTREAM_LOGIN=external logs in with it")
	}
	if u.ConnectTimeout == 0 {
		p.add(setting.UpstreamConnectTimeout, "must be above zero")
	}
}
