package gateway

import (
	"errors"
	"maps"
	"slices"

	"github.com/emersion/go-sasl"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// identity loads a route's sources of identity.
func (l *loading) identity(r, previous *route) {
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
	if len(settings.LDAP.URLs) > 0 {
		options.Directory = l.ldap(settings.LDAP)
	} else {
		options.DirectoryLogins = int(r.Sacred.MaxLogins)
	}
	l.sacredDirectory(r, &options)
	r.directory = directoryOf(r.Route)
	if settings.JWT.Issuer != "" {
		if r.tokens = l.tokens(settings.JWT); r.tokens != nil && previous != nil {
			r.tokens.KeepKeys(previous.tokens)
		}
		options.Tokens = r.tokens
	}
	if r.TLS.ClientCA != "" && !options.NeedPassword {
		options.CertificateName = tlslayer.NameField(settings.CertificateName)
	}
	// A source that is missing or failed to load has been reported, and would only be reported again.
	if len(l.problems) == problemsBefore && r.HasIdentitySource() {
		r.auth, err = auth.New(options)
		l.check("MECHANISMS", err)
	}
}

func (l *loading) ldap(settings config.LDAP) *auth.LDAP {
	directory, err := auth.NewLDAP(auth.LDAPOptions{
		URLs:           settings.URLs,
		CA:             l.trust("LDAP_CA", settings.CA),
		BindDN:         settings.BindDN,
		BindPassword:   string(settings.BindPassword),
		UserBase:       settings.UserBase,
		UserFilter:     settings.UserFilter,
		NameAttribute:  settings.NameAttribute,
		GroupBase:      settings.GroupBase,
		GroupFilter:    settings.GroupFilter,
		GroupAttribute: settings.GroupAttribute,
		Timeout:        settings.Timeout,
	})
	l.checkOptions(err, map[string]string{
		"URLs": "LDAP_URL", "BindPassword": "LDAP_BIND_PASSWORD", "UserBase": "LDAP_USER_BASE", "UserFilter": "LDAP_USER_FILTER",
		"GroupBase": "LDAP_GROUP_BASE", "GroupFilter": "LDAP_GROUP_FILTER",
	})
	return directory
}

func (l *loading) tokens(settings config.JWT) *auth.Tokens {
	tokens, err := auth.NewTokens(auth.TokenOptions{
		Issuer:      settings.Issuer,
		Audiences:   settings.Audiences,
		KeysURL:     settings.KeysURL,
		KeysFile:    string(settings.KeysFile),
		CA:          l.trust("JWT_CA", settings.CA),
		NameClaim:   settings.NameClaim,
		GroupsClaim: settings.GroupsClaim,
	})
	l.checkOptions(err, map[string]string{"Issuer": "JWT_ISSUER", "Audiences": "JWT_AUDIENCE", "KeysURL": "JWT_JWKS_URL", "KeysFile": "JWT_JWKS_FILE"})
	return tokens
}

// checkOptions notes each faulty option of a source under the setting that it came from.
func (l *loading) checkOptions(err error, settingOf map[string]string) {
	faults, _ := errors.AsType[auth.OptionErrors](err)
	for _, option := range slices.Sorted(maps.Keys(faults)) {
		l.check(settingOf[option], faults[option])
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
	if r.auth == nil {
		return r.relayed
	}
	return r.auth.AllMechanisms()
}
