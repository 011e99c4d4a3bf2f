// Package tlslayer prepares TLS in both directions: it loads keys, certificates and
// revocation lists in the forms that people have them, builds configurations from
// them, and reads the name in a certificate.
//
// Nothing changes once it is loaded. To reload, load again and swap the result in.
package tlslayer

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"slices"
	"strings"
)

// ServerConfig returns a configuration for TLS 1.2 and later. A client gets the
// certificate that fits its server name, an exact name before a wildcard, and
// otherwise the first. Of two for the same names, it gets the one that is not RSA if it can.
//
// If clients is not nil, a client may present a certificate, which must then pass
// [Trust.VerifyClient]. That holds for resumed sessions too, so configurations
// with different trust may share session ticket keys.
func ServerConfig(certificates []tls.Certificate, clients *Trust) *tls.Config {
	certificates = slices.Clone(certificates)
	config := &tls.Config{
		MinVersion: tls.VersionTLS12,
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			return choose(certificates, hello)
		},
	}
	if clients != nil {
		config.ClientAuth = tls.VerifyClientCertIfGiven
		config.ClientCAs = clients.pool
		config.VerifyConnection = func(state tls.ConnectionState) error {
			if state.DidResume {
				return clients.VerifyClient(state)
			}
			return clients.checkRevocation(state.VerifiedChains)
		}
	}
	return config
}

func choose(certificates []tls.Certificate, hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	switch len(certificates) {
	case 0:
		return nil, errors.New("no server certificate is configured")
	case 1:
		return &certificates[0], nil
	}
	var fitting []*tls.Certificate
	for i := range certificates {
		if hello.SupportsCertificate(&certificates[i]) == nil {
			fitting = append(fitting, &certificates[i])
		}
	}
	if len(fitting) == 0 {
		return &certificates[0], nil
	}
	isExact := func(c *tls.Certificate) bool {
		return c.Leaf != nil && slices.ContainsFunc(c.Leaf.DNSNames, func(name string) bool { return strings.EqualFold(name, hello.ServerName) })
	}
	chosen := fitting[max(0, slices.IndexFunc(fitting, isExact))]
	if chosen.Leaf == nil || chosen.Leaf.PublicKeyAlgorithm != x509.RSA {
		return chosen, nil
	}
	// An RSA signature costs more than all the rest of a handshake. A client that sends no name may have dialled any of them.
	for _, other := range fitting {
		if other.Leaf != nil && other.Leaf.PublicKeyAlgorithm != x509.RSA &&
			(hello.ServerName != "" && isExact(other) == isExact(chosen) || slices.Equal(namesOf(other.Leaf), namesOf(chosen.Leaf))) {
			return other, nil
		}
	}
	return chosen, nil
}

func namesOf(leaf *x509.Certificate) []string {
	names := slices.Clone(leaf.DNSNames)
	for _, ip := range leaf.IPAddresses {
		names = append(names, ip.String())
	}
	slices.Sort(names)
	return names
}

// ClientConfig returns a configuration for TLS 1.2 and later that verifies the server
// as serverName against roots, or against the system's roots if roots is nil.
// A certificate that is not nil is presented to any server that asks for one.
//
// The configuration resumes sessions from a cache of its own. A resumed session keeps
// its client certificate, so build a new configuration for each certificate.
func ClientConfig(serverName string, roots *Trust, certificate *tls.Certificate) *tls.Config {
	config := &tls.Config{
		MinVersion:         tls.VersionTLS12,
		ServerName:         serverName,
		ClientSessionCache: tls.NewLRUClientSessionCache(0),
	}
	if roots != nil {
		config.RootCAs = roots.pool
		config.VerifyConnection = func(state tls.ConnectionState) error {
			return roots.checkRevocation(state.VerifiedChains)
		}
	}
	if certificate != nil {
		// Config.Certificates would silently send none to a server that lists other CAs.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return certificate, nil
		}
	}
	return config
}
