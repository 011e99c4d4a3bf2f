package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// Identity says who may enter a route, and how they prove it.
type Identity struct {
	AllowAnonymous   bool          `env:"ALLOW_ANONYMOUS"`
	AllowRemoteGuest bool          `env:"ALLOW_REMOTE_GUEST"`
	Mechanisms       []Mechanism   `env:"MECHANISMS"`
	UsersFile        Path          `env:"USERS_FILE" source:"file"`
	AuthCache        time.Duration `env:"AUTH_CACHE" envDefault:"30s"`
	CertificateName  string        `env:"TLS_CLIENT_NAME" envDefault:"cn" oneof:"cn subject dns email uri" needs:"TLS_CLIENT_CA"`
	JWT              JWT
	Issuers          Issuers `env:"ISSUERS" source:"further issuers"`
	LDAP             LDAP
}

// JWT says which tokens are accepted. The defaults are package jwt's.
type JWT struct {
	Issuer        string   `env:"JWT_ISSUER" source:"issuer"`
	Audiences     []string `env:"JWT_AUDIENCE" needs:"JWT_ISSUER"`
	AudienceClaim string   `env:"JWT_AUDIENCE_CLAIM" needs:"JWT_ISSUER"`
	KeysURL       string   `env:"JWT_JWKS_URL" needs:"JWT_ISSUER"`
	KeysFile      Path     `env:"JWT_JWKS_FILE" needs:"JWT_ISSUER"`
	CA            Path     `env:"JWT_CA" needs:"JWT_ISSUER"`
	BearerFile    Path     `env:"JWT_BEARER_FILE" watch:"false" needs:"JWT_ISSUER"`
	NameClaim     string   `env:"JWT_NAME_CLAIM" needs:"JWT_ISSUER"`
	GroupsClaim   string   `env:"JWT_GROUPS_CLAIM" needs:"JWT_ISSUER"`
}

// LDAP is the directory that checks passwords. The defaults are package ldap's.
type LDAP struct {
	URLs           []string      `env:"LDAP_URL" source:"directory"`
	CA             Path          `env:"LDAP_CA" needs:"LDAP_URL"`
	BindDN         string        `env:"LDAP_BIND_DN" needs:"LDAP_URL"`
	BindPassword   Secret        `env:"LDAP_BIND_PASSWORD" secret:"true" needs:"LDAP_BIND_DN"`
	UserBase       string        `env:"LDAP_USER_BASE" needs:"LDAP_URL"`
	UserFilter     string        `env:"LDAP_USER_FILTER" needs:"LDAP_URL"`
	NameAttribute  string        `env:"LDAP_NAME_ATTRIBUTE" needs:"LDAP_URL"`
	GroupBase      string        `env:"LDAP_GROUP_BASE" needs:"LDAP_URL"`
	GroupFilter    string        `env:"LDAP_GROUP_FILTER" needs:"LDAP_GROUP_BASE"`
	GroupAttribute string        `env:"LDAP_GROUP_ATTRIBUTE" needs:"LDAP_GROUP_BASE"`
	NestedGroups   bool          `env:"LDAP_NESTED_GROUPS" needs:"LDAP_GROUP_BASE"`
	Timeout        time.Duration `env:"LDAP_TIMEOUT" needs:"LDAP_URL"`
}

// Mechanism is a SASL mechanism's name, in upper case.
type Mechanism string

var mechanismName = regexp.MustCompile(`^[A-Z0-9_-]{1,20}$`) // RFC 4422, 3.1

// UnmarshalText takes a name in any case.
func (m *Mechanism) UnmarshalText(text []byte) error {
	*m = Mechanism(strings.ToUpper(string(text)))
	if !mechanismName.MatchString(string(*m)) {
		return fmt.Errorf("%q is not a SASL mechanism's name; list names such as PLAIN, with commas between", text)
	}
	return nil
}

// checksPasswords reports whether the route has a source of its own for passwords or tokens.
func (r *Route) checksPasswords() bool { return len(r.Sources()) > 0 }

// Sources returns the settings that turn on the route's sources of passwords and tokens.
func (r *Route) Sources() []string {
	return slices.DeleteFunc(r.Origin.names(), func(name string) bool { return routeSettings[name].source == "" })
}

// HasIdentitySource reports whether the gateway could admit anybody to the route by itself.
func (r *Route) HasIdentitySource() bool {
	return r.checksPasswords() || r.TLS.ClientCA != "" || r.Identity.AllowAnonymous
}

// Relays reports whether the broker, and not the gateway, checks this route's logins.
func (r *Route) Relays() bool { return r.Upstream.Login == LoginPassthrough && !r.checksPasswords() }

func (r *Route) validateIdentity(p *problems) {
	if r.Upstream.Login != LoginPassthrough && !r.HasIdentitySource() {
		p.add(setting.UpstreamLogin, fmt.Sprintf("with %s the broker does not check the client, and nothing else does; "+
			"set USERS_FILE, LDAP_URL, SACRED, JWT_ISSUER or TLS_CLIENT_CA, or ALLOW_ANONYMOUS to admit everybody", r.Upstream.Login))
	}
	if r.Upstream.Login == LoginPassthrough && r.Origin.Given(setting.TLSClientName) {
		p.add(setting.TLSClientName, "has no effect with UPSTREAM_LOGIN=passthrough, where the broker checks logins and never sees the client's certificate; choose another UPSTREAM_LOGIN")
	}
	r.validateSources(p)
	for _, mechanism := range r.Identity.Mechanisms {
		if problem := r.mechanismProblem(string(mechanism)); problem != "" {
			p.add(setting.Mechanisms, string(mechanism)+" "+problem)
		}
	}
}

func (r *Route) validateSources(p *problems) {
	byKind := map[string]string{}
	for _, name := range slices.Backward(r.Sources()) {
		kind := routeSettings[name].source
		if other, taken := byKind[kind]; taken {
			p.addKey(name, "cannot be used together with "+other+", because a user of one could pass for the other's user of the same name; give each a route of its own")
		}
		byKind[kind] = name
	}
	validateKeySource(p)
	for _, issuer := range r.Identity.Issuers {
		p.found = append(p.found, issuer.validate())
	}
	if r.Origin.Given(setting.LDAPTimeout) && r.Identity.LDAP.Timeout <= 0 {
		p.add(setting.LDAPTimeout, "must be above zero")
	}
}

func validateKeySource(p *problems) {
	for _, name := range []setting.Name{setting.JWTJWKSURL, setting.JWTCA, setting.JWTBearerFile} {
		if p.origin.Given(name) && p.origin.Given(setting.JWTJWKSFile) {
			p.add(name, "has no effect with JWT_JWKS_FILE, because the keys are then read from that file; keep one of the two")
		}
	}
}

func (r *Route) mechanismProblem(name string) string {
	switch {
	case name == "ANONYMOUS":
		if !r.Identity.AllowAnonymous {
			return "needs ALLOW_ANONYMOUS=true"
		}
	case r.Upstream.Login != LoginPassthrough:
	case strings.HasPrefix(name, "EXTERNAL") || strings.HasSuffix(name, "-PLUS"):
		return "cannot be passed through: the broker would judge the gateway's TLS session, not the client's; " +
			"let the gateway check it, and choose another UPSTREAM_LOGIN"
	case r.checksPasswords() && !slices.Contains([]string{"PLAIN", "OAUTHBEARER", "XOAUTH2"}, name):
		return "leaves the gateway no password to pass on; choose another UPSTREAM_LOGIN"
	case (name == "AMQPLAIN" || name == "RABBIT-CR-DEMO") && !r.Identity.AllowRemoteGuest:
		return "hides the user's name from the gateway, which then cannot stop remote logins as the broker's guest account; use PLAIN, or set ALLOW_REMOTE_GUEST=true"
	}
	return ""
}
