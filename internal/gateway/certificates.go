package gateway

import (
	"cmp"
	"crypto/tls"
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

func (l *loading) certificates(settings config.TLS) (certificates []tls.Certificate) {
	for i, certFile := range settings.Cert {
		if certificate := l.keyPair("TLS_CERT", certFile, settings.KeyFor(i), settings.KeyPassword); certificate != nil {
			certificates = append(certificates, *certificate)
		}
	}
	return certificates
}

func (l *loading) keyPair(setting string, certFile, keyFile config.Path, password config.Secret) *tls.Certificate {
	if certFile == "" {
		return nil
	}
	certificate, err := tlslayer.LoadKeyPair(string(certFile), string(keyFile), string(password))
	if !l.check(setting, err) {
		return nil
	}
	l.warn(setting, tlslayer.ExpiryWarnings(certificate, time.Now())...)
	return &certificate
}

// trust returns nil if no file is named.
func (l *loading) trust(setting string, caFile config.Path, crlFiles ...string) *tlslayer.Trust {
	if caFile == "" {
		return nil
	}
	trust, err := tlslayer.LoadTrust(string(caFile), crlFiles...)
	if l.check(setting, err) {
		l.warn(setting, trust.Warnings(time.Now())...)
	}
	return trust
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

func (s *state) certificates() []Certificate {
	list := []Certificate{}
	for _, r := range s.routes {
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
