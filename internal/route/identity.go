package route

import (
	"slices"

	"github.com/emersion/go-sasl"
	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/auth/jwt"
	"github.com/amqp-gw/amqp-gw/internal/auth/ldap"
	"github.com/amqp-gw/amqp-gw/internal/auth/sacred"
	"github.com/amqp-gw/amqp-gw/internal/auth/users"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/transport"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// sources makes each identity source that the route's settings turn on.
func (b *builder) sources(r, earlier *Route) (o auth.Options) {
	settings := r.Identity
	if settings.UsersFile != "" {
		file := users.New(&b.Loader, &b.usersFiles, settings.UsersFile)
		b.Check(setting.UsersFile, file.CheckReplaces(earlier.Auth))
		o.Users = file
	}
	if len(settings.LDAP.URLs) > 0 {
		r.ldap = ldap.New(&b.Loader, settings.LDAP)
		o.Directory = r.ldap
	}
	if len(r.Sacred.Servers) > 0 {
		r.sacred = sacred.New(&b.Loader, &r.Route, func(url string, problem error) { r.health[url].Observe(problem) })
		o.Directory = r.sacred
	}
	if settings.JWT.Issuer != "" || len(settings.Issuers) > 0 {
		r.tokens = jwt.New(&b.Loader, &b.keyFiles, settings, earlier.tokens, keyLog{b.log.With(zap.String("route", r.Name))})
		o.Tokens = r.tokens
		for _, issuer := range settings.Issuers {
			o.IssuerLabels = append(o.IssuerLabels, issuer.Label)
		}
	}
	return o
}

// warnOfUnseenGroups needs the policy. Where the settings do not show that the directory
// is an Active Directory, the warning has to wait for the first login.
func (b *builder) warnOfUnseenGroups(r *Route) {
	if r.ldap == nil || r.Identity.LDAP.NestedGroups || r.Policy == nil || !r.Policy.DeniesByGroup() {
		return
	}
	warning := "is off, so the policy's deny rules for a group miss users who belong to it through a nested group, or have it " +
		"as their primary group in Active Directory; turn it on, after checking what the policy grants to groups"
	if r.ldap.SettingsAreForActiveDirectory() {
		b.Warn(setting.LDAPNestedGroups, warning)
		return
	}
	log, reason := b.log, r.Origin.Name(setting.LDAPNestedGroups)+": "+warning
	r.ldap.OnActiveDirectory(func() { log.Warn("check the settings", zap.String("reason", reason)) })
}

// keyLog is a jwt.Observer.
type keyLog struct{ log *zap.Logger }

func (k keyLog) KeySkipped(issuer string, key jwt.SkippedKey) {
	level := zap.WarnLevel
	if key.ForEncryption {
		level = zap.InfoLevel
	}
	k.log.Log(level, "issuer's key skipped", zap.String("issuer", issuer), zap.String("key", key.ID), zap.String("reason", key.Reason))
}

func (k keyLog) Fetched(issuer string, problem error) {
	if problem != nil {
		k.log.Warn("issuer's keys cannot be fetched", zap.String("issuer", issuer), zap.String("reason", problem.Error()))
	} else {
		k.log.Info("issuer's keys are fetched again", zap.String("issuer", issuer))
	}
}

// identity settles who checks the route's logins, and which mechanisms it offers.
func (b *builder) identity(r, earlier *Route) {
	var mechanisms []string
	for _, mechanism := range r.Identity.Mechanisms {
		if !slices.Contains(mechanisms, string(mechanism)) {
			mechanisms = append(mechanisms, string(mechanism))
		}
	}
	if r.Relays() {
		b.relayedMechanisms(r, mechanisms)
		return
	}
	problemsBefore := len(b.Problems)
	options := b.sources(r, earlier)
	options.Anonymous, options.Mechanisms, options.Cache = r.Identity.AllowAnonymous, mechanisms, r.Identity.AuthCache
	options.NeedPassword = r.Upstream.Login.UsesOwnAccount()
	if r.TLS.ClientCA != "" && !options.NeedPassword {
		options.CertificateName = tlslayer.NameField(r.Identity.CertificateName)
	}
	if r.Upstream.Login == config.LoginSacred && r.TLS.ClientCA != "" && !r.TLS.RequireClientCert {
		b.Warn(setting.TLSClientCA, "keeps nobody out, because a certificate cannot log in to a SACRED account and clients need not show one; set TLS_REQUIRE_CLIENT_CERT=true")
	}
	// A source that is missing or failed to load has been reported, and would only be reported again.
	if len(b.Problems) == problemsBefore && r.HasIdentitySource() {
		var err error
		r.Auth, err = auth.New(options)
		b.Check(setting.Mechanisms, err)
	}
}

func (b *builder) relayedMechanisms(r *Route, listed []string) {
	if r.relayed = listed; len(listed) == 0 {
		r.relayed = []string{sasl.Plain}
		if r.Identity.AllowAnonymous {
			r.relayed = append(r.relayed, sasl.Anonymous)
		}
	}
	if r.TLS.ClientCA != "" && !r.TLS.RequireClientCert {
		b.Warn(setting.TLSClientCA, "keeps nobody out, because the broker checks logins (passthrough) and clients need not show a certificate; "+
			"set TLS_REQUIRE_CLIENT_CERT=true, or another UPSTREAM_LOGIN")
	}
}

// Mechanisms returns what the route offers a peer, best first.
func (r *Route) Mechanisms(peer transport.Peer) []string {
	if r.Auth == nil {
		return r.relayed
	}
	return r.Auth.Mechanisms(AuthPeer(peer))
}

// AuthPeer returns what package auth needs to know of a peer.
func AuthPeer(peer transport.Peer) auth.Peer {
	return auth.Peer{Address: guard.Source(peer.Source.Addr()), TLS: peer.TLS}
}

// AccountKey is one spelling for all the names that open the same account, for the back-off.
func (r *Route) AccountKey(user string) string {
	if r.Auth != nil {
		user = r.Auth.Account(user)
	}
	return r.Name + "/" + user
}
