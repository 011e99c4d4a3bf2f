package route

import (
	"cmp"
	"crypto/tls"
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
	if r.Name != config.DefaultRoute || len(r.Hostnames) > 0 {
		if own := b.Certificates(r.TLS); len(own) > 0 {
			r.certificates = own
		}
	}
	r.ClientCA = b.Trust(setting.TLSClientCA, r.TLS.ClientCA, r.TLS.CRLFiles()...)
	r.tls = b.table.serverConfig(r.certificates, r.ClientCA)
}

// serverConfig returns nil without a certificate.
func (t *Table) serverConfig(certificates []tls.Certificate, clients *tlslayer.Trust) *tls.Config {
	if len(certificates) == 0 {
		return nil
	}
	c := tlslayer.ServerConfig(certificates, clients)
	c.WrapSession, c.UnwrapSession = t.tickets.EncryptTicket, t.tickets.DecryptTicket
	return c
}

func (t *Table) setUpTLS(certificates []tls.Certificate) {
	for _, r := range t.Routes {
		if len(certificates) == 0 {
			certificates = r.certificates
		}
	}
	if t.fallbackTLS = t.serverConfig(certificates, nil); t.fallbackTLS == nil {
		return
	}
	t.fallbackTLS = t.TLSOf(t.Default)
	t.TLS = &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		return t.TLSOf(t.Choose(hello.ServerName, "")), nil
	}}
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
	return list
}
