package gateway

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/emersion/go-sasl"
	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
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
	r.clientCA = l.trust("TLS_CLIENT_CA", settings.TLS.ClientCA, settings.TLS.CRL...)
	if len(r.certificates) > 0 {
		r.tls = tlslayer.ServerConfig(r.certificates, r.clientCA)
	}
	l.sacred(r, previous)
	l.identity(r, previous)
	l.policy(r)
	l.brokers(r, previous)
	return r
}

func (l *loading) certificates(settings config.TLS) (certificates []tls.Certificate) {
	for i, certFile := range settings.Cert {
		var keyFile config.Path
		if i < len(settings.Key) {
			keyFile = settings.Key[i]
		}
		if certificate := l.keyPair("TLS_CERT", certFile, keyFile, settings.KeyPassword); certificate != nil {
			certificates = append(certificates, *certificate)
		}
	}
	return certificates
}

func (l *loading) keyPair(setting string, certFile, keyFile config.Path, password config.Secret) *tls.Certificate {
	if certFile == "" {
		return nil
	}
	certificate, err := tlslayer.LoadKeyPair(string(certFile), string(keyFile), string(password))
	if !l.check(setting, err) {
		return nil
	}
	l.warn(setting, tlslayer.ExpiryWarnings(certificate, time.Now())...)
	return &certificate
}

// trust returns nil if no file is named.
func (l *loading) trust(setting string, caFile config.Path, crlFiles ...config.Path) *tlslayer.Trust {
	if caFile == "" {
		return nil
	}
	var crls []string
	for _, file := range crlFiles {
		crls = append(crls, string(file))
	}
	trust, err := tlslayer.LoadTrust(string(caFile), crls...)
	if l.check(setting, err) {
		l.warn(setting, trust.Warnings(time.Now())...)
	}
	return trust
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

var proxyVersions = map[string]byte{"v1": 1, "v2": 2}

func (l *loading) brokers(r, previous *route) {
	if r.EndsAtSacred() {
		r.brokers.sacred = r.sacred
		return
	}
	u := r.Upstream
	if u.Vhost != "" && !r.knowsDialect() && !strings.HasPrefix(u.Vhost, rabbitMQVhost) {
		l.check("UPSTREAM_VHOST", errors.New("brokers spell a virtual host differently, and RabbitMQ would fall back "+
			"to its default one; set UPSTREAM_DIALECT"))
	}
	r.upstreamCert = l.keyPair("UPSTREAM_CERT", u.Cert, u.Key, u.KeyPassword)
	log := l.log.With(zap.String("route", r.Name))
	options := upstream.Options{
		Roots:            l.trust("UPSTREAM_CA", u.CA),
		Certificate:      r.upstreamCert,
		LeastConnections: u.Balance == "least-connections",
		ProxyVersion:     proxyVersions[u.Proxy],
		NoSASL:           u.Login == config.LoginNone,
		ConnectTimeout:   u.ConnectTimeout,
		HealthChanged: func(broker string, problem error) {
			if problem != nil {
				log.Warn("upstream is down", zap.String("upstream", broker), zap.String("reason", problem.Error()))
			} else {
				log.Info("upstream is up", zap.String("upstream", broker))
			}
		},
	}
	for _, endpoint := range u.Endpoints {
		broker := upstream.Broker{Name: endpoint.String(), Address: endpoint.Address, User: endpoint.User, Password: string(endpoint.Password)}
		if endpoint.Scheme == "amqps" {
			broker.Security = upstream.PureTLS
		} else if u.CA != "" || u.Cert != "" {
			broker.Security = upstream.HeaderTLS
		}
		options.Brokers = append(options.Brokers, broker)
	}
	var known *upstream.Pool
	if previous != nil {
		known = previous.brokers.Pool
	}
	r.brokers.Pool = upstream.NewPool(options, known)
}
