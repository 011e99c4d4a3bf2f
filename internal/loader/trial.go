package loader

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// maxJavaHandshake is the default of jdk.tls.maxHandshakeMessageSize, less the rest of a certificate request.
const maxJavaHandshake = 32<<10 - 256

// ServerConfig is OpenServerConfig for a server that has only these certificates. It returns nil if there are none.
func (l *Loader) ServerConfig(certificates []tls.Certificate, clients *tlslayer.Trust, settings config.TLS) *tls.Config {
	if len(certificates) == 0 {
		return nil
	}
	return l.OpenServerConfig(certificates, clients, settings)
}

// OpenServerConfig returns the configuration for clients, to which the caller may add certificates. It proves
// by a handshake in memory that the certificates, which have been tried alone, work with the CAs.
func (l *Loader) OpenServerConfig(certificates []tls.Certificate, clients *tlslayer.Trust, settings config.TLS) *tls.Config {
	server := tlslayer.ServerConfig(certificates, clients)
	server.MinVersion = settings.LowestVersion()
	if clients == nil || slices.Contains(l.triedCAs, clients) || len(certificates) > 0 && exceedsGo(chainOf(certificates[0])) {
		return server
	}
	l.triedCAs = append(l.triedCAs, clients)
	trial := server
	if len(certificates) == 0 {
		trial = server.Clone()
		trial.GetCertificate = standIn
	}
	const fix = "keep only the CAs that issue clients' certificates"
	switch names, err := shakeHands(trial); {
	case err != nil:
		l.Check(setting.TLSClientCA, fmt.Errorf("%s: no TLS handshake succeeds, as each must name all these CAs in 64 KiB (%w); %s", settings.ClientCA, err, fix))
	case names > maxJavaHandshake:
		l.Warn(setting.TLSClientCA, fmt.Sprintf("the names of these CAs add %d KiB to each TLS handshake, and Java clients take at most 32; %s", names>>10, fix))
	}
	return server
}

// standIn makes a certificate for a trial of the CAs while the real ones are yet to be issued.
func standIn(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	template := new(x509.Certificate)
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}, err
}

// tryKeyPair finds a key that loads and that TLS cannot sign with.
func tryKeyPair(certificate tls.Certificate) error {
	if exceedsGo(chainOf(certificate)) { // Our client would refuse what others accept.
		return nil
	}
	_, err := shakeHands(tlslayer.ServerConfig([]tls.Certificate{certificate}, nil))
	if err == nil {
		return nil
	}
	const fix = "use RSA with at least 2,048 bits, ECDSA on P-256, P-384 or P-521, or Ed25519"
	switch key := certificate.Leaf.PublicKey.(type) {
	case *rsa.PublicKey:
		if key.N.BitLen() < minRSABits {
			return fmt.Errorf("no TLS handshake succeeds with an RSA key of %d bits; %s", key.N.BitLen(), fix)
		}
	case *ecdsa.PublicKey:
		if key.Params().BitSize < 256 {
			return fmt.Errorf("no TLS handshake succeeds with a key on the curve %s; %s", key.Params().Name, fix)
		}
	}
	return fmt.Errorf("no TLS handshake succeeds with this certificate: %w", err)
}

// exceedsGo reports whether a chain has a key that is larger than crypto/tls accepts from a peer.
func exceedsGo(chain []*x509.Certificate) bool {
	return slices.ContainsFunc(chain, func(c *x509.Certificate) bool { return rsaBits(c) > 8192 })
}

// shakeHands connects a client without a certificate. It returns the bytes that the server's list of CAs took.
func shakeHands(server *tls.Config) (names int, _ error) {
	client := &tls.Config{
		// The clients' roots are unknown here. The server's signature is still checked, and reviewChain judges the chain.
		InsecureSkipVerify: true,
		CurvePreferences:   []tls.CurveID{tls.X25519},
		GetClientCertificate: func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
			for _, name := range request.AcceptableCAs {
				names += 2 + len(name)
			}
			return new(tls.Certificate), nil
		},
	}
	// A pipe has no buffer, so two ends that write at once would wait for ever. Copying between two pipes adds one.
	serverEnd, toServer := net.Pipe()
	clientEnd, toClient := net.Pipe()
	var running sync.WaitGroup
	for to, from := range map[net.Conn]net.Conn{toServer: toClient, toClient: toServer} {
		running.Go(func() {
			defer to.Close()
			_, _ = io.Copy(to, from) // The two ends report what went wrong.
		})
	}
	var serverErr error
	running.Go(func() {
		defer serverEnd.Close()
		serverErr = tls.Server(serverEnd, server).Handshake()
	})
	clientErr := tls.Client(clientEnd, client).Handshake()
	if clientErr == nil {
		_, _ = io.Copy(io.Discard, clientEnd) // until the server has finished
	}
	clientEnd.Close()
	running.Wait()
	return names, cmp.Or(serverErr, clientErr)
}
