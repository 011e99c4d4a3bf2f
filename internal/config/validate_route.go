package config

import (
	"fmt"
	"slices"
)

func (r *Route) validate(c *Config) error {
	p := &problems{origin: r.Origin}
	r.validateTLS(p, c)
	r.validateUpstream(p)
	r.validateIdentity(p)
	r.validateSacred(p)
	return p.err()
}

// needs reports each of the settings that is given without the one it depends on.
func (p *problems) needs(needed string, settings ...string) {
	for _, setting := range settings {
		if p.origin.Given(setting) && !p.origin.Given(needed) {
			p.add(setting, "has no effect without "+needed+"; set that too, or leave this out")
		}
	}
}

func (r *Route) validateTLS(p *problems, c *Config) {
	p.needs("TLS_CERT", "TLS_KEY", "TLS_KEY_PASSWORD")
	p.needs("TLS_CLIENT_CA", "TLS_CRL", "TLS_REQUIRE_CLIENT_CERT")
	if certs, keys := len(r.TLS.Cert), len(r.TLS.Key); certs > 0 && keys > 0 && certs != keys {
		p.add("TLS_KEY", fmt.Sprintf("names %d files and TLS_CERT %d; give one key for each certificate, in the same order", keys, certs))
	}
	if c.Origin.Given("TLS_CERT") {
		return
	}
	p.needs("TLS_CERT", "TLS_CLIENT_CA")
	if len(c.Routes) > 0 && !r.Origin.Given("TLS_CERT") && !c.AllowPlaintext {
		p.add("TLS_CERT", "is not set; give the route a certificate, or set one at the top level for all routes")
	}
}

func (r *Route) validateUpstream(p *problems) {
	u := r.Upstream
	if len(u.Endpoints) == 0 {
		p.add("UPSTREAM", "is not set; name the broker, like amqp://localhost:5672")
	}
	p.needs("UPSTREAM_CERT", "UPSTREAM_KEY", "UPSTREAM_KEY_PASSWORD")
	for i, endpoint := range u.Endpoints {
		switch {
		case u.Login == LoginService && (endpoint.User == "" || endpoint.Password == ""):
			p.add("UPSTREAM", fmt.Sprintf("URL %d has no user:password@, which a service login needs in each URL", i+1))
		case u.Login != LoginService && (endpoint.User != "" || endpoint.Password != ""):
			p.add("UPSTREAM", fmt.Sprintf("URL %d has an account that UPSTREAM_LOGIN=%s would not use; remove one of the two", i+1, u.Login))
		case slices.ContainsFunc(u.Endpoints[:i], func(other Endpoint) bool { return other.Address == endpoint.Address }):
			p.add("UPSTREAM", fmt.Sprintf("URL %d repeats an earlier host and port", i+1))
		}
	}
	if u.Login == LoginExternal && !r.Origin.Given("UPSTREAM_CERT") {
		p.add("UPSTREAM_CERT", "is not set, and UPSTREAM_LOGIN=external logs in with it")
	}
	if u.ConnectTimeout == 0 {
		p.add("UPSTREAM_CONNECT_TIMEOUT", "must be above zero")
	}
}
