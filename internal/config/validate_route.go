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
	if r.TLS.RequireClientCert && !slices.ContainsFunc(c.Listen, func(l Listener) bool { return l.Scheme != "ws" }) {
		p.add(setting.TLSRequireClientCert, "would refuse every client, because ws:// has no TLS; use wss:// in LISTEN")
	}
	if c.hasSharedCertificate() {
		return
	}
	p.needs(setting.TLSClientCA.String(), setting.TLSCert.String())
	if len(c.Routes) > 0 && !r.Origin.Given(setting.TLSCert) && !c.AllowPlaintext {
		p.add(setting.TLSCert, "is not set; give the route a certificate, or set one at the top level for all routes")
	}
}
