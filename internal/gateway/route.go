package gateway

import (
	"crypto/tls"
	"fmt"
	"strings"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/policy"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// route is a route's settings with their files loaded.
type route struct {
	config.Route

	certificates []tls.Certificate
	clientCA     *tlslayer.Trust     // nil if client certificates are not asked for
	tls          *tls.Config         // nil without a certificate
	auth         *auth.Authenticator // nil if the broker checks logins
	tokens       *auth.Tokens        // nil without an issuer
	directory    *directory          // nil without LDAP and SACRED
	relayed      []string            // the mechanisms to offer if auth is nil
	policy       *policy.Policy      // nil if there is none
	dialect      policy.Dialect
	sacred       *sacredRoute // nil without SACRED
	brokers      upstreams
	upstreamCert *tls.Certificate
}

func (l *loading) route(settings config.Route, shared []tls.Certificate, previous *route) *route {
	r := &route{Route: settings, certificates: shared}
	if settings.Name != config.DefaultRoute || len(settings.Hostnames) > 0 {
		if own := l.certificates(settings.TLS); len(own) > 0 {
			r.certificates = own
		}
	}
	r.clientCA = l.trust("TLS_CLIENT_CA", settings.TLS.ClientCA, settings.TLS.CRLFiles()...)
	if len(r.certificates) > 0 {
		r.tls = tlslayer.ServerConfig(r.certificates, r.clientCA)
	}
	l.sacred(r, previous)
	l.identity(r, previous)
	l.policy(r)
	l.brokers(r, previous)
	return r
}

func (l *loading) policy(r *route) {
	var err error
	if r.knowsDialect() {
		r.dialect, err = policy.ParseDialect(r.Upstream.Dialect)
		l.check("UPSTREAM_DIALECT", err)
	}
	if r.PolicyFile == "" {
		return
	}
	if r.policy, err = policy.Load(string(r.PolicyFile)); !l.check("POLICY_FILE", err) {
		return
	}
	if r.knowsDialect() {
		l.check("POLICY_FILE", r.policy.Check(r.dialect))
	}
	for _, mechanism := range r.relayed {
		if r.policy.UsesNames() && mechanism != sasl.Anonymous && !auth.HasClaimedName(mechanism) {
			l.check("MECHANISMS", fmt.Errorf("the policy has rules on users, and the gateway cannot read the name that %s "+
				"sends to the broker; leave it out, or drop those rules", mechanism))
		}
	}
}

func (r *route) knowsDialect() bool { return r.Upstream.Dialect != "" }

// rabbitMQVhost starts a hostname that RabbitMQ reads as a virtual host.
const rabbitMQVhost = "vhost:"

// pinnedHostname returns what the broker's open must name, or "" to leave that to the client.
func (r *route) pinnedHostname() string {
	if vhost := r.Upstream.Vhost; vhost != "" && r.dialect == policy.RabbitMQ {
		return rabbitMQVhost + strings.TrimPrefix(vhost, rabbitMQVhost)
	}
	return r.Upstream.Vhost
}
