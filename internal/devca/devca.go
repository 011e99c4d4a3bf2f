// Package devca is a throw-away certificate authority for the demo and for tests.
//
// What it signs is chosen by code, never by a user, so a request that cannot be
// encoded is a bug and panics.
package devca

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"math/big"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"time"
)

const (
	clockSkew = time.Hour
	lifetime  = 90 * 24 * time.Hour
)

// Request describes a certificate. Every field may be left out.
type Request struct {
	Subject   pkix.Name
	Hosts     []string // DNS names and IP addresses
	Emails    []string
	URIs      []string
	Usage     []x509.ExtKeyUsage // server and client authentication by default
	NotBefore time.Time          // by default an hour before now or NotAfter, whichever is earlier
	NotAfter  time.Time          // by default in 90 days
	Key       crypto.Signer      // by default a new P-256 key
}

// Certificate is a certificate with its key.
type Certificate struct {
	Leaf  *x509.Certificate
	Key   crypto.Signer
	Chain []*x509.Certificate // Leaf and its intermediates, without the root
}

// CA is a root or an intermediate authority.
type CA struct {
	Certificate
	root *x509.Certificate
}

// New returns a self-signed root.
func New(name string) *CA {
	template, key := authorityTemplate(name)
	root := sign(template, key, &Certificate{Leaf: template, Key: key})
	return &CA{Certificate: Certificate{Leaf: root.Leaf, Key: key}, root: root.Leaf}
}

// Intermediate returns an authority below ca.
func (ca *CA) Intermediate(name string) *CA {
	template, key := authorityTemplate(name)
	return &CA{Certificate: *sign(template, key, &ca.Certificate), root: ca.root}
}

// Server issues a server certificate for hosts, or else for the loopback names.
func (ca *CA) Server(hosts ...string) *Certificate {
	if len(hosts) == 0 {
		hosts = []string{"localhost", "127.0.0.1", "::1"}
	}
	return ca.Issue(Request{
		Subject: pkix.Name{CommonName: hosts[0]},
		Hosts:   hosts,
		Usage:   []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	})
}

// Client issues a client certificate with a common name.
func (ca *CA) Client(name string) *Certificate {
	return ca.Issue(Request{
		Subject: pkix.Name{CommonName: name},
		Usage:   []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
}

// Issue signs a request.
func (ca *CA) Issue(request Request) *Certificate {
	template, key := request.template()
	return sign(template, key, &ca.Certificate)
}

// Pool returns a pool that holds the root above ca.
func (ca *CA) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(ca.root)
	return pool
}

// RootPEM returns the root above ca.
func (ca *CA) RootPEM() []byte { return encode("CERTIFICATE", ca.root.Raw) }

// WriteRoot writes RootPEM to dir/name.pem and returns the path.
func (ca *CA) WriteRoot(dir, name string) (string, error) {
	path := filepath.Join(dir, name+".pem")
	return path, os.WriteFile(path, ca.RootPEM(), 0o644)
}

// CRL returns a revocation list in PEM that is current until nextUpdate, which may be past.
func (ca *CA) CRL(nextUpdate time.Time, revoked ...*Certificate) []byte {
	list := &x509.RevocationList{
		Number:     big.NewInt(time.Now().UnixNano()),
		ThisUpdate: validFrom(nextUpdate),
		NextUpdate: nextUpdate,
	}
	for _, certificate := range revoked {
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: certificate.Leaf.SerialNumber, RevocationTime: list.ThisUpdate})
	}
	return encode("X509 CRL", must(x509.CreateRevocationList(rand.Reader, list, ca.Leaf, ca.Key)))
}

// CertPEM returns the certificate followed by its intermediates.
func (c *Certificate) CertPEM() []byte {
	out := encode("CERTIFICATE", c.Leaf.Raw)
	for _, der := range c.TLS().Certificate[1:] {
		out = append(out, encode("CERTIFICATE", der)...)
	}
	return out
}

// KeyPEM returns the key as unencrypted PKCS #8.
func (c *Certificate) KeyPEM() []byte {
	return encode("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(c.Key)))
}

// TLS returns the certificate, its intermediates and its key for a tls.Config.
func (c *Certificate) TLS() tls.Certificate {
	out := tls.Certificate{Certificate: [][]byte{c.Leaf.Raw}, PrivateKey: c.Key, Leaf: c.Leaf}
	for _, link := range c.Chain {
		if link != c.Leaf {
			out.Certificate = append(out.Certificate, link.Raw)
		}
	}
	return out
}

// Write writes CertPEM to dir/name.pem and KeyPEM to dir/name.key, and returns the paths.
func (c *Certificate) Write(dir, name string) (certFile, keyFile string, err error) {
	certFile, keyFile = filepath.Join(dir, name+".pem"), filepath.Join(dir, name+".key")
	return certFile, keyFile, errors.Join(
		os.WriteFile(certFile, c.CertPEM(), 0o644),
		os.WriteFile(keyFile, c.KeyPEM(), 0o600),
	)
}

func (r Request) template() (*x509.Certificate, crypto.Signer) {
	notAfter := cmp.Or(r.NotAfter, time.Now().Add(lifetime))
	template := &x509.Certificate{
		Subject:               r.Subject,
		EmailAddresses:        r.Emails,
		NotBefore:             cmp.Or(r.NotBefore, validFrom(notAfter)),
		NotAfter:              notAfter,
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           r.Usage,
		BasicConstraintsValid: true,
	}
	if r.Usage == nil {
		template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}
	}
	for _, host := range r.Hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	for _, uri := range r.URIs {
		template.URIs = append(template.URIs, must(url.Parse(uri)))
	}
	if r.Key != nil {
		return template, r.Key
	}
	return template, must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
}

func authorityTemplate(name string) (*x509.Certificate, crypto.Signer) {
	template, key := Request{Subject: pkix.Name{CommonName: name}}.template()
	template.IsCA = true
	template.KeyUsage = x509.KeyUsageCertSign | x509.KeyUsageCRLSign
	template.ExtKeyUsage = nil
	return template, key
}

func sign(template *x509.Certificate, key crypto.Signer, issuer *Certificate) *Certificate {
	der := must(x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.Key))
	leaf := must(x509.ParseCertificate(der))
	return &Certificate{Leaf: leaf, Key: key, Chain: append([]*x509.Certificate{leaf}, issuer.Chain...)}
}

func validFrom(until time.Time) time.Time {
	if now := time.Now(); now.Before(until) {
		until = now
	}
	return until.Add(-clockSkew)
}

func encode(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}

func must[T []byte | *url.URL | *ecdsa.PrivateKey | *x509.Certificate | *x509.RevocationList](value T, err error) T {
	if err != nil {
		panic("devca: " + err.Error())
	}
	return value
}
