package route

import (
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
		acme.Review(&b.Loader, settings, t.Settings.StateDirectory != "")
	}
}

// chooser is the type of tls.Config.GetCertificate.
type chooser = func(*tls.ClientHelloInfo) (*tls.Certificate, error)

// withACME lays the ACME certificates over those from files, among which fromFiles chooses.
//
// A name in ACME_HOSTS gets its ACME certificate. A file that covers the name stands in while
// that is missing or expired, and for a client that cannot use ECDSA. Any other client gets a
// file's certificate or, where there is no file, that of the first name which has one:
// of the route's own names, or else of all.
func withACME(manager *acme.Manager, files []tls.Certificate, fromFiles chooser, own, all []string) chooser {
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
		for _, name := range slices.Concat(own, all) {
			if certificate, _ := manager.Certificate(name); certificate != nil {
				return certificate, nil
			}
		}
		return nil, errors.New("the CA has not issued any certificate for ACME_HOSTS yet; " + awaitACME)
	}
}

const awaitACME = "if that lasts, see the log lines about ACME for the cause"

// acmeHostsAmong returns the names of ACME_HOSTS that the hostnames of a route list, or take in by a wildcard.
func (t *Table) acmeHostsAmong(hostnames ...string) (names []string) {
	for _, hostname := range hostnames {
		host := config.CanonicalHost(hostname)
		suffix, wildcard := strings.CutPrefix(host, "*.")
		for _, name := range t.Settings.ACME.Hosts {
			if name == host || wildcard && strings.HasSuffix(name, "."+suffix) {
				names = append(names, name)
			}
		}
	}
	return names
}

// acmeCertificates lists each under the route that its name chooses, or under none if that is left to the client's open.
func (t *Table) acmeCertificates() (list []Certificate) {
	for _, name := range t.Settings.ACME.Hosts {
		if certificate, _ := t.ACME.Certificate(name); certificate != nil {
			entry := DescribeCertificate(certificate)
			entry.Use, entry.ACMEHost = "server", name
			if r := t.Choose(name, ""); r != nil {
				entry.Route = r.Name
			}
			list = append(list, entry)
		}
	}
	return list
}
