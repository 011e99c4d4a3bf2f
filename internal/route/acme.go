package route

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/acme"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

func (b *builder) acme(previous *Table) {
	t := b.table
	if t.ACME = previous.ACME; t.ACME == nil {
		t.ACME = acme.NewManager(b.log)
	}
	if settings := t.Settings.ACME; settings.On() {
		t.ACMERoots = tlslayer.ClientConfig("", b.Trust(setting.ACMECA, settings.CA), nil).RootCAs
		acme.Review(&b.Loader, settings)
	}
}

// chooser is the type of tls.Config.GetCertificate.
type chooser = func(*tls.ClientHelloInfo) (*tls.Certificate, error)

// withACME lays the ACME certificates over those from files, among which fromFiles chooses.
//
// A name in ACME_HOSTS gets its ACME certificate. A file that covers the name stands in while
// that is missing or expired, and for a client that cannot use ECDSA. Any other client gets a
// file's certificate or, where there is no file, that of the first of defaults which has one.
func withACME(manager *acme.Manager, files []tls.Certificate, fromFiles chooser, defaults []string) chooser {
	return func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		certificate, managed := manager.Certificate(hello.ServerName)
		switch {
		case managed && slices.ContainsFunc(files, func(c tls.Certificate) bool { return covers(c, hello.ServerName) }) &&
			(certificate == nil || time.Now().After(certificate.Leaf.NotAfter) || hello.SupportsCertificate(certificate) != nil):
			return fromFiles(hello)
		case certificate != nil:
			return certificate, nil
		case managed:
			return nil, fmt.Errorf("the CA has not issued a certificate for %s yet; %s", hello.ServerName, awaitACME)
		case len(files) > 0:
			return fromFiles(hello)
		}
		for _, name := range defaults {
			if certificate, _ := manager.Certificate(name); certificate != nil {
				return certificate, nil
			}
		}
		return nil, errors.New("the CA has not issued any certificate for ACME_HOSTS yet; " + awaitACME)
	}
}

const awaitACME = "if that lasts, see the log lines about ACME for the cause"

// acmeHostsFor returns ACME_HOSTS with the hostnames of one route first.
func (t *Table) acmeHostsFor(hostnames []string) []string {
	var own []string
	for _, hostname := range hostnames {
		if t.isACMEHost(hostname) {
			own = append(own, config.CanonicalHost(hostname))
		}
	}
	if own == nil {
		return t.Settings.ACME.Hosts
	}
	return append(own, t.Settings.ACME.Hosts...)
}

// isACMEHost takes a wildcard as listed if any name beneath it is.
func (t *Table) isACMEHost(hostname string) bool {
	host := config.CanonicalHost(hostname)
	suffix, wildcard := strings.CutPrefix(host, "*")
	return slices.ContainsFunc(t.Settings.ACME.Hosts, func(name string) bool { return name == host || wildcard && strings.HasSuffix(name, suffix) })
}

// acmeCertificates returns those that a client of the route may be shown.
func (t *Table) acmeCertificates(r *Route) (certificates []*tls.Certificate) {
	for _, name := range t.Settings.ACME.Hosts {
		// A name that chooses no route leaves the choice to the client's open, and so serves them all.
		if certificate, _ := t.ACME.Certificate(name); certificate != nil && cmp.Or(t.Choose(name, ""), r) == r {
			certificates = append(certificates, certificate)
		}
	}
	return certificates
}
