package acme

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"net/netip"
	"reflect"
	"slices"

	"github.com/caddyserver/certmagic"
	protocol "github.com/mholt/acmez/v3/acme"
	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"

	"github.com/amqp-gw/amqp-gw/internal/config"
)

// authority is one CA, with the folder that holds its account and certificates.
type authority struct {
	settings config.ACME // without Hosts
	roots    *x509.CertPool
	store    store
	magic    *certmagic.Config
	issuer   *certmagic.ACMEIssuer
	attempts *semaphore.Weighted
}

// maxAttempts bounds the attempts that run at once, each of which holds a lock and a connection.
const maxAttempts = 8

// newAuthority takes the address of a port that the gateway holds open.
//
// For each challenge, certmagic tries to listen, and if the port is taken it relies on whoever has it.
// It knows only one address for both kinds of challenge. So it is given a port that is always
// taken, opens none itself, and leaves the answers to challenge.go.
func newAuthority(settings config.ACME, roots *x509.CertPool, held netip.AddrPort, log *zap.Logger) *authority {
	settings.Hosts = nil
	a := &authority{settings: settings, roots: roots, store: newStore(settings), attempts: semaphore.NewWeighted(maxAttempts)}
	log = libraryLog(log)
	// A Config must have a cache. This one stays empty, so its maintenance is stopped at once.
	cache := certmagic.NewCache(certmagic.CacheOptions{
		Logger:           log,
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) { return a.magic, nil },
	})
	cache.Stop()
	a.magic = certmagic.New(cache, certmagic.Config{
		Storage: a.store.files, Logger: log, Issuers: []certmagic.Issuer{}, // nil would mean Let's Encrypt
		DisableARI: true, OCSP: certmagic.OCSPConfig{DisableStapling: true},
	})
	template := certmagic.ACMEIssuer{
		CA: settings.Directory, TestCA: settings.Directory, // An empty TestCA would mean Let's Encrypt's staging CA.
		TrustedRoots: roots, Email: settings.Email, Agreed: settings.AgreeTerms, Logger: log,
		DisableHTTPChallenge: settings.HTTPListen == config.Off, DisableTLSALPNChallenge: settings.TLSListen == config.Off,
		ListenHost: held.Addr().String(), AltHTTPPort: int(held.Port()), AltTLSALPNPort: int(held.Port()),
	}
	if settings.EABKeyID != "" {
		template.ExternalAccount = &protocol.EAB{KeyID: settings.EABKeyID, MACKey: settings.MACKey()}
	}
	a.issuer = certmagic.NewACMEIssuer(a.magic, template)
	a.magic.Issuers = []certmagic.Issuer{a.issuer}
	return a
}

// isFor reports whether the authority, which may be nil, was made of the same settings apart from the hosts.
func (a *authority) isFor(settings config.ACME, roots *x509.CertPool) bool {
	settings.Hosts = nil
	return a != nil && reflect.DeepEqual(a.settings, settings) && a.roots.Equal(roots)
}

// order gets a certificate for a new key, and returns the key and the chain as PEM.
func (a *authority) order(ctx context.Context, name string) ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	keyPEM, err := certmagic.PEMEncodePrivateKey(key)
	if err != nil {
		return nil, err
	}
	der, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{DNSNames: []string{name}}, key)
	if err != nil {
		return nil, err
	}
	request, err := x509.ParseCertificateRequest(der)
	if err != nil {
		return nil, err
	}
	const mayPrompt = false
	if err := a.issuer.PreCheck(ctx, request.DNSNames, mayPrompt); err != nil {
		return nil, err
	}
	issued, err := a.issuer.Issue(ctx, request)
	if err != nil {
		return nil, err
	}
	return slices.Concat(keyPEM, issued.Certificate), nil
}
