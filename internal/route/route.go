package route

import (
	"crypto/tls"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/auth/jwt"
	"github.com/amqp-gw/amqp-gw/internal/auth/ldap"
	"github.com/amqp-gw/amqp-gw/internal/auth/sacred"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/policy"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// Route is a route's settings with their files loaded.
type Route struct {
	config.Route

	Auth     *auth.Authenticator // nil if the broker checks logins
	ClientCA *tlslayer.Trust     // nil if client certificates are not asked for
	Policy   *policy.Policy      // nil if there is none
	Dialect  policy.Dialect      // if KnowsDialect; otherwise the broker's open tells
	Brokers  *upstream.Pool      // nil if SACRED is the upstream

	certificates []tls.Certificate
	tls          *tls.Config // nil without a certificate
	upstreamCert *tls.Certificate
	relayed      []string                    // the mechanisms to offer if Auth is nil
	tokens       *jwt.Issuers                // nil without an issuer
	ldap         *ldap.Directory             // nil without LDAP
	sacred       *sacred.Directory           // nil without SACRED
	health       map[string]*upstream.Health // of its brokers and SACRED servers, by URL
}

// route loads one route. Earlier is the one of its name before a reload, or an empty one.
func (b *builder) route(settings config.Route, earlier *Route) *Route {
	r := &Route{Route: settings}
	b.serverTLS(r)
	b.health(r, earlier)
	b.identity(r, earlier)
	b.policy(r, earlier)
	b.warnOfUnseenGroups(r)
	if r.EndsAtSacred() {
		b.sacredUpstream(r)
	} else {
		b.brokers(r)
	}
	return r
}

// KnowsDialect reports whether addresses and vhosts can be read before the upstream has answered.
func (r *Route) KnowsDialect() bool { return r.Upstream.Dialect != "" || r.EndsAtSacred() }

// PinnedHostname returns what the broker's open must name, or "" to leave that to the client.
func (r *Route) PinnedHostname() string { return r.Dialect.Hostname(r.Upstream.Vhost) }

// KeepsRedirects reports whether clients may learn other hosts to dial from the broker.
func (r *Route) KeepsRedirects() bool { return r.Upstream.Redirects == "keep" }

// HasUpstreamCertificate reports whether the gateway shows brokers a certificate of its own.
func (r *Route) HasUpstreamCertificate() bool { return r.upstreamCert != nil }
