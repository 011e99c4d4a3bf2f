package acme

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/mholt/acmez/v3"
	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/listen"
)

// Anybody can reach a challenge port, and a CA needs only a few short connections to it.
const (
	maxChallengeConnections = 64
	maxChallengeHeader      = 8 << 10
	challengeTimeout        = 5 * time.Second
)

// ports answer the CA's challenges. They are always open, because the CA may ask here about a replica's order.
type ports struct {
	held    netip.AddrPort // one of them, or the listener of LISTEN that stands in for them
	server  *http.Server
	serving sync.WaitGroup
}

func (m *Manager) openPorts(settings *config.Config, listeners []string) (*ports, error) {
	p := &ports{server: &http.Server{
		Handler:     http.HandlerFunc(m.answerHTTP),
		ReadTimeout: challengeTimeout, WriteTimeout: challengeTimeout, MaxHeaderBytes: maxChallengeHeader,
		ErrorLog: zap.NewStdLog(libraryLog(m.log)),
	}}
	p.server.SetKeepAlivesEnabled(false)
	open := func(name setting.Name, address, challenge string, secure *tls.Config) error {
		if address == config.Off {
			return nil
		}
		socket, err := listen.TCP(address, settings.ReusePort)
		if err != nil {
			p.close()
			return settings.Origin.Problem(name, fmt.Errorf("%w; %s", err, listenFix(err)))
		}
		p.held = netip.MustParseAddrPort(socket.Addr().String())
		m.log.Info("listening for ACME challenges", zap.String("challenge", challenge), zap.Stringer("address", socket.Addr()))
		if socket = newFairListener(socket, maxChallengeConnections); secure != nil {
			socket = tls.NewListener(socket, secure) // net/http closes a connection whose ALPN protocol it does not know.
		}
		p.serving.Go(func() { _ = p.server.Serve(socket) }) // It returns only when it is closed.
		return nil
	}
	if err := open(setting.ACMEHTTPListen, settings.ACME.HTTPListen, "http-01", nil); err != nil {
		return nil, err
	}
	if i := settings.ACMETLSListener(); i >= 0 {
		p.held = netip.MustParseAddrPort(listeners[i])
		m.log.Info("listening for ACME challenges", zap.String("challenge", "tls-alpn-01"), zap.String("address", listeners[i]))
	} else if err := open(setting.ACMETLSListen, settings.ACME.TLSListen, "tls-alpn-01", m.challengeTLS()); err != nil {
		return nil, err
	}
	return p, nil
}

const lowPortFix = "give the gateway the capability CAP_NET_BIND_SERVICE, as low-ports.conf does under systemd, or name a port above 1023 and forward the CA's requests to it"

func listenFix(err error) string {
	if errors.Is(err, fs.ErrPermission) {
		return lowPortFix
	}
	return "free that port, or name another and forward the CA's requests to it, or set this to off and use the other kind of challenge"
}

func (p *ports) close() {
	p.server.Close()
	p.serving.Wait()
}

func (m *Manager) answerHTTP(w http.ResponseWriter, r *http.Request) {
	name, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		name = r.Host
	}
	if s := m.state.Load(); s.host(name) == nil || !s.ca.issuer.HandleHTTPChallenge(w, r) {
		http.Error(w, "This port answers only the ACME challenges of amqp-gw.", http.StatusNotFound)
	}
}

func isChallenge(hello *tls.ClientHelloInfo) bool {
	return slices.Equal(hello.SupportedProtos, []string{acmez.ACMETLS1Protocol})
}

// ChallengeConfig returns the configuration for a hello that is a TLS-ALPN-01 challenge, and
// otherwise nil. Such a connection must be closed after its handshake.
func (m *Manager) ChallengeConfig(hello *tls.ClientHelloInfo) *tls.Config {
	if ca := m.state.Load().ca; ca == nil || ca.settings.TLSListen == config.Off || !isChallenge(hello) {
		return nil
	}
	return m.challengeTLS()
}

func (m *Manager) challengeTLS() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12, NextProtos: []string{acmez.ACMETLS1Protocol}, SessionTicketsDisabled: true,
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if s := m.state.Load(); s.host(hello.ServerName) != nil && isChallenge(hello) {
				if certificate, err := s.ca.magic.GetCertificate(hello); err == nil {
					return certificate, nil
				}
			}
			return nil, fmt.Errorf("the client asked for an ACME challenge for %.255q, and none is open; replicas must share ACME_STORAGE to answer for each other", hello.ServerName)
		},
	}
}
