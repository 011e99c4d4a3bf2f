package route

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// serverTLS gives a route its own certificates or else the top level's, and its CA for clients.
func (b *builder) serverTLS(r *Route) {
	r.certificates = b.certificates
	if (r.Name != config.DefaultRoute || len(r.Hostnames) > 0) && len(r.TLS.Cert) > 0 {
		r.certificates = b.Certificates(r.TLS)
	}
	r.ClientCA = b.Trust(setting.TLSClientCA, r.TLS.ClientCA, r.TLS.CRLFiles()...)
	r.tls = b.serverConfig(r.certificates, r.ClientCA, r.TLS, r.Hostnames)
	for _, hostname := range r.Hostnames {
		if r.tls != nil && isDialled(hostname) && len(b.table.acmeHostsAmong(hostname)) == 0 &&
			!slices.ContainsFunc(r.certificates, func(c tls.Certificate) bool { return covers(c, hostname) }) {
			warning := fmt.Sprintf("no certificate of the route covers its hostname %q, so a client that dials that name refuses the gateway", hostname)
			if b.table.Settings.ACME.On() {
				warning += "; add the name to ACME_HOSTS"
			}
			b.Warn(setting.TLSCert, warning)
		}
	}
}

// isDialled tells a DNS name from one such as vhost:orders, which clients give only inside TLS.
func isDialled(hostname string) bool {
	host := config.CanonicalHost(hostname)
	return strings.Contains(host, ".") && !strings.Contains(host, ":")
}

// covers takes a wildcard as covered if any name beneath it is.
func covers(c tls.Certificate, hostname string) bool {
	host := config.CanonicalHost(hostname)
	if suffix, wildcard := strings.CutPrefix(host, "*"); wildcard {
		return slices.ContainsFunc(c.Leaf.DNSNames, func(name string) bool { return strings.HasSuffix(strings.ToLower(name), suffix) })
	}
	return c.Leaf.VerifyHostname(host) == nil
}

// serverConfig returns nil if there is no certificate, and none is to come by ACME.
func (b *builder) serverConfig(certificates []tls.Certificate, clients *tlslayer.Trust, settings config.TLS, hostnames []string) *tls.Config {
	t := b.table
	if len(certificates) == 0 && !t.Settings.ACME.On() {
		return nil
	}
	c := b.OpenServerConfig(certificates, clients, settings)
	c.WrapSession, c.UnwrapSession = t.tickets.EncryptTicket, t.tickets.DecryptTicket
	if t.Settings.ACME.On() {
		c.GetCertificate = withACME(t.ACME, certificates, c.GetCertificate, t.acmeHostsAmong(hostnames...), t.Settings.ACME.Hosts)
	}
	return c
}

func (b *builder) setUpTLS() {
	t, certificates := b.table, b.certificates
	for _, r := range t.Routes {
		if len(certificates) == 0 {
			certificates = r.certificates
		}
	}
	if t.fallbackTLS = b.serverConfig(certificates, nil, t.Settings.TLS, nil); t.fallbackTLS == nil {
		return
	}
	t.fallbackTLS = t.TLSOf(t.Default)
	t.TLS = &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if challenge := t.ACME.ChallengeConfig(hello); challenge != nil {
			return challenge, nil
		}
		return t.TLSOf(t.Choose(hello.ServerName, "")), nil
	}}
}

// CheckTLSVersion judges a client whose handshake may have followed the settings of another route, or earlier ones.
func (r *Route) CheckTLSVersion(state *tls.ConnectionState) error {
	if state != nil && state.Version < r.TLS.LowestVersion() {
		return errors.New("this route needs TLS " + r.TLS.MinVersion)
	}
	return nil
}

// TLSOf returns the configuration for a client of a route, which may be nil.
func (t *Table) TLSOf(r *Route) *tls.Config {
	if r == nil || r.tls == nil {
		return t.fallbackTLS
	}
	return r.tls
}

// VerifiedBy reports whether it was the route's own CA that judged a client who sent this server name.
func (t *Table) VerifiedBy(r *Route, serverName string) bool {
	return t.TLSOf(t.Choose(serverName, "")) == r.tls
}

// Certificate is one that the gateway presents.
type Certificate struct {
	Route    string    `json:"route"`
	Use      string    `json:"use"` // server or upstream
	Subject  string    `json:"subject"`
	Serial   string    `json:"serial"`
	NotAfter time.Time `json:"not_after"`
	ACMEHost string    `json:"acme_host,omitempty"` // "" for one from a file
}

// DescribeCertificate fills in all but Route and Use. DNS names stand in for an empty subject.
func DescribeCertificate(c *tls.Certificate) Certificate {
	subject := cmp.Or(c.Leaf.Subject.String(), strings.Join(c.Leaf.DNSNames, ", "))
	return Certificate{Subject: strings.ToValidUTF8(subject, "?"), Serial: c.Leaf.SerialNumber.Text(16), NotAfter: c.Leaf.NotAfter}
}

// Certificates lists those of every route.
func (t *Table) Certificates() []Certificate {
	list := []Certificate{}
	for _, r := range t.Routes {
		add := func(use string, c *tls.Certificate) {
			entry := DescribeCertificate(c)
			entry.Route, entry.Use = r.Name, use
			if !slices.Contains(list, entry) {
				list = append(list, entry)
			}
		}
		for i := range r.certificates {
			add("server", &r.certificates[i])
		}
		if r.upstreamCert != nil {
			add("upstream", r.upstreamCert)
		}
	}
	return append(list, t.acmeCertificates()...)
}
