package gateway

import (
	"crypto/tls"
	"crypto/x509"
	"slices"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// identity loads a route's sources of identity.
func (l *loading) identity(r *route) {
	settings := r.Identity
	var mechanisms []string
	for _, mechanism := range settings.Mechanisms {
		if !slices.Contains(mechanisms, string(mechanism)) {
			mechanisms = append(mechanisms, string(mechanism))
		}
	}
	if r.Relays() {
		l.relayedMechanisms(r, mechanisms)
		return
	}

	problemsBefore := len(l.problems)
	options := auth.Options{
		Anonymous:    settings.AllowAnonymous,
		Mechanisms:   mechanisms,
		Cache:        settings.AuthCache,
		NeedPassword: r.Upstream.Login == config.LoginPassthrough,
	}
	var err error
	if settings.UsersFile != "" {
		if options.Users, err = auth.LoadUsers(string(settings.UsersFile)); l.check("USERS_FILE", err) {
			l.warn("USERS_FILE", options.Users.Warnings()...)
		}
	}
	if r.TLS.ClientCA != "" && !options.NeedPassword {
		options.CertificateName = tlslayer.CommonName
	}
	// A source that is missing or failed to load has been reported, and would only be reported again.
	if len(l.problems) == problemsBefore && r.HasIdentitySource() {
		r.auth, err = auth.New(options)
		l.check("MECHANISMS", err)
	}
}

func (l *loading) relayedMechanisms(r *route, listed []string) {
	if r.relayed = listed; len(listed) == 0 {
		r.relayed = []string{sasl.Plain}
		if r.Identity.AllowAnonymous {
			r.relayed = append(r.relayed, sasl.Anonymous)
		}
	}
	if r.TLS.ClientCA != "" && !r.TLS.RequireClientCert {
		l.warn("TLS_CLIENT_CA", "in passthrough a certificate is no login, and a client may do without one; "+
			"set TLS_REQUIRE_CLIENT_CERT=true, or another UPSTREAM_LOGIN")
	}
}

// mechanisms returns what the route offers a peer, best first.
func (r *route) mechanisms(peer auth.Peer) []string {
	if r.auth == nil {
		return r.relayed
	}
	return r.auth.Mechanisms(peer)
}

// allMechanisms returns what the route offers a peer that has a certificate.
func (r *route) allMechanisms() []string {
	return r.mechanisms(auth.Peer{TLS: &tls.ConnectionState{VerifiedChains: make([][]*x509.Certificate, 1)}})
}

// accountKey is one spelling for all the names that open the same account, for the back-off.
func (r *route) accountKey(user string) string { return r.Name + "/" + user }
