package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Identity says who may enter a route, and how they prove it.
type Identity struct {
	AllowAnonymous   bool          `env:"ALLOW_ANONYMOUS"`
	AllowRemoteGuest bool          `env:"ALLOW_REMOTE_GUEST"`
	Mechanisms       []Mechanism   `env:"MECHANISMS"`
	UsersFile        Path          `env:"USERS_FILE"`
	AuthCache        time.Duration `env:"AUTH_CACHE" envDefault:"30s"`
	CertificateName  string        `env:"TLS_CLIENT_NAME" envDefault:"cn" oneof:"cn subject dns email uri"`
	JWT              JWT
	LDAP             LDAP
}

// JWT says which tokens are accepted. The defaults are package auth's.
type JWT struct {
	Issuer      string   `env:"JWT_ISSUER"`
	Audiences   []string `env:"JWT_AUDIENCE"`
	KeysURL     string   `env:"JWT_JWKS_URL"`
	KeysFile    Path     `env:"JWT_JWKS_FILE"`
	CA          Path     `env:"JWT_CA"`
	NameClaim   string   `env:"JWT_NAME_CLAIM"`
	GroupsClaim string   `env:"JWT_GROUPS_CLAIM"`
}

// LDAP is the directory that checks passwords. The defaults are package auth's.
type LDAP struct {
	URLs           []string      `env:"LDAP_URL"`
	CA             Path          `env:"LDAP_CA"`
	BindDN         string        `env:"LDAP_BIND_DN"`
	BindPassword   Secret        `env:"LDAP_BIND_PASSWORD" secret:"true"`
	UserBase       string        `env:"LDAP_USER_BASE"`
	UserFilter     string        `env:"LDAP_USER_FILTER"`
	NameAttribute  string        `env:"LDAP_NAME_ATTRIBUTE"`
	GroupBase      string        `env:"LDAP_GROUP_BASE"`
	GroupFilter    string        `env:"LDAP_GROUP_FILTER"`
	GroupAttribute string        `env:"LDAP_GROUP_ATTRIBUTE"`
	Timeout        time.Duration `env:"LDAP_TIMEOUT"`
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
func (r *Route) checksPasswords() bool {
	return slices.ContainsFunc([]string{"USERS_FILE", "LDAP_URL", "SACRED", "JWT_ISSUER"}, r.Origin.Given)
}

// HasIdentitySource reports whether the gateway could admit anybody to the route by itself.
func (r *Route) HasIdentitySource() bool {
	return r.checksPasswords() || r.TLS.ClientCA != "" || r.Identity.AllowAnonymous
}

// Relays reports whether the broker, and not the gateway, checks this route's logins.
func (r *Route) Relays() bool { return r.Upstream.Login == LoginPassthrough && !r.checksPasswords() }

func (r *Route) validateIdentity(p *problems) {
	if r.Upstream.Login != LoginPassthrough && !r.HasIdentitySource() {
		p.add("UPSTREAM_LOGIN", fmt.Sprintf("with %s the broker does not check the client, and nothing else does; "+
			"set USERS_FILE, LDAP_URL, SACRED, JWT_ISSUER or TLS_CLIENT_CA, or ALLOW_ANONYMOUS to admit everybody", r.Upstream.Login))
	}
	p.needs("TLS_CLIENT_CA", "TLS_CLIENT_NAME")
	if r.Upstream.Login == LoginPassthrough && r.Origin.Given("TLS_CLIENT_NAME") {
		p.add("TLS_CLIENT_NAME", "has no effect in passthrough, where a certificate is no login; choose another UPSTREAM_LOGIN")
	}
	r.validateJWT(p)
	r.validateLDAP(p)
	for _, mechanism := range r.Identity.Mechanisms {
		if problem := r.mechanismProblem(string(mechanism)); problem != "" {
			p.add("MECHANISMS", string(mechanism)+" "+problem)
		}
	}
}

func (r *Route) validateJWT(p *problems) {
	given := r.Origin.Given
	p.needs("JWT_ISSUER", "JWT_AUDIENCE", "JWT_JWKS_URL", "JWT_JWKS_FILE", "JWT_CA", "JWT_NAME_CLAIM", "JWT_GROUPS_CLAIM")
	for _, setting := range []string{"JWT_JWKS_URL", "JWT_CA"} {
		if given(setting) && given("JWT_JWKS_FILE") {
			p.add(setting, "has no effect beside JWT_JWKS_FILE, as nothing is fetched; keep one of the two")
		}
	}
}

func (r *Route) validateLDAP(p *problems) {
	given := r.Origin.Given
	p.needs("LDAP_URL", "LDAP_CA", "LDAP_BIND_DN", "LDAP_USER_BASE", "LDAP_USER_FILTER", "LDAP_NAME_ATTRIBUTE", "LDAP_GROUP_BASE", "LDAP_TIMEOUT")
	p.needs("LDAP_BIND_DN", "LDAP_BIND_PASSWORD")
	p.needs("LDAP_GROUP_BASE", "LDAP_GROUP_FILTER", "LDAP_GROUP_ATTRIBUTE")
	if given("LDAP_URL") && given("SACRED") {
		p.add("LDAP_URL", "cannot stand beside SACRED, as their names could pass for each other; give each a route of its own")
	}
	if given("LDAP_TIMEOUT") && r.Identity.LDAP.Timeout <= 0 {
		p.add("LDAP_TIMEOUT", "must be above zero")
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
		return "hides the user's name, so guest cannot be kept out; use PLAIN, or set ALLOW_REMOTE_GUEST=true"
	}
	return ""
}
