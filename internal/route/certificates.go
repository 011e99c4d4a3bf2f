package route

import (
	"cmp"
	"crypto/tls"
	"slices"
	"strings"
	"time"
)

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
