// Package acme gets certificates from an ACME CA, and renews them.
//
// certmagic's issuer keeps the account, places orders and answers challenges, and its file storage
// is what replicas share. Its certificate cache is not used. So a client's
// handshake only reads memory and can never cause an order, and there is no OCSP, no renewal
// information (ARI) and no second CA: the gateway contacts nothing but the configured directory.
package acme

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// Manager holds the certificates of ACME_HOSTS across reloads. It does nothing until Apply.
type Manager struct {
	log   *zap.Logger
	state atomic.Pointer[state] // never nil

	changing sync.Mutex
	ports    *ports // nil while ACME is off
	closed   bool
}

// state is what handshakes read. It is replaced whole.
type state struct {
	ca     *authority // nil while ACME is off
	hosts  []*host    // in the order of ACME_HOSTS
	byName map[string]*host
}

// NewManager returns a Manager without hosts.
func NewManager(log *zap.Logger) *Manager {
	m := &Manager{log: log}
	m.state.Store(new(state))
	return m
}

// Apply puts valid settings in force, or returns an error and changes nothing. Roots verify the
// directory, and nil means the system's. Stored certificates are in use when it returns; the others
// are ordered in the background. Listeners are the open ports of LISTEN, in its order.
func (m *Manager) Apply(settings *config.Config, roots *x509.CertPool, listeners []string) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	if m.closed {
		return nil
	}
	old, next := m.state.Load(), &state{byName: map[string]*host{}}
	if settings.ACME.On() {
		if err := m.prepare(settings, listeners); err != nil {
			return err
		}
		if next.ca = old.ca; !old.ca.isFor(settings.ACME, roots) {
			next.ca = newAuthority(settings.ACME, roots, m.ports.held, m.log)
		}
	}
	for _, h := range old.hosts {
		if next.ca != old.ca || !slices.Contains(settings.ACME.Hosts, h.name) {
			h.stop()
		}
	}
	var starting []*host
	for _, name := range settings.ACME.Hosts {
		h := old.byName[name]
		if h == nil {
			h = &host{name: name, log: m.log.With(zap.String("host", name))}
		}
		// After a change of CA, a host shows its old certificate until it has a new one.
		if old.byName[name] == nil || next.ca != old.ca {
			_, _ = h.loadStored(next.ca) // The first attempt reports what cannot be loaded.
			starting = append(starting, h)
		}
		next.hosts, next.byName[name] = append(next.hosts, h), h
	}
	m.state.Store(next)
	for _, h := range starting { // only now, when their challenges are answered
		h.start(next.ca)
	}
	if next.ca == nil {
		m.closePorts()
	}
	return nil
}

func (m *Manager) prepare(settings *config.Config, listeners []string) (err error) {
	if err := os.MkdirAll(string(settings.ACME.Storage), 0o700); err != nil {
		return settings.Origin.Problem(setting.ACMEStorage, fmt.Errorf("%w; %s", err, storageFix))
	}
	if m.ports == nil {
		m.ports, err = m.openPorts(settings, listeners)
	}
	return err
}

func (m *Manager) closePorts() {
	if m.ports != nil {
		m.ports.close()
		m.ports = nil
	}
}

// Close ends all orders and closes the challenge ports. The certificates stay in use.
func (m *Manager) Close() {
	m.changing.Lock()
	defer m.changing.Unlock()
	m.closed = true
	hosts := m.state.Load().hosts
	for _, h := range hosts {
		h.cancel() // all at once, so that none takes up a lock which another has just let go
	}
	for _, h := range hosts {
		h.stop()
	}
	m.closePorts()
}

// Certificate returns the certificate of a name, which may have expired, or nil while there is none.
// Managed reports whether the name is in ACME_HOSTS.
func (m *Manager) Certificate(name string) (certificate *tls.Certificate, managed bool) {
	h := m.state.Load().host(name)
	if h == nil {
		return nil, false
	}
	return h.certificate.Load(), true
}

func (s *state) host(name string) *host {
	return s.byName[strings.TrimSuffix(strings.ToLower(name), ".")]
}

func (h *host) start(ca *authority) {
	ctx, cancel := context.WithCancel(context.Background())
	h.cancel = cancel
	h.running.Go(func() { h.maintain(ctx, ca) })
}

func (h *host) stop() {
	h.cancel()
	h.running.Wait()
}
