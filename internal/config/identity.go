package config

import (
	"fmt"
	"regexp"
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

// ChecksPasswords reports whether the route has a source of its own for passwords or tokens.
func (r *Route) ChecksPasswords() bool {
	return r.Origin.Given("USERS_FILE") || r.Origin.Given("SACRED")
}

// HasIdentitySource reports whether the gateway could admit anybody to the route by itself.
func (r *Route) HasIdentitySource() bool {
	return r.ChecksPasswords() || r.TLS.ClientCA != "" || r.Identity.AllowAnonymous
}

// Relays reports whether the broker, and not the gateway, checks this route's logins.
func (r *Route) Relays() bool { return r.Upstream.Login == LoginPassthrough && !r.ChecksPasswords() }

func (r *Route) validateIdentity(p *problems) {
	if r.Upstream.Login != LoginPassthrough && !r.HasIdentitySource() {
		p.add("UPSTREAM_LOGIN", fmt.Sprintf("with %s the broker does not check the client, and nothing else does; "+
			"set USERS_FILE, SACRED or TLS_CLIENT_CA, or ALLOW_ANONYMOUS to admit everybody", r.Upstream.Login))
	}
	for _, mechanism := range r.Identity.Mechanisms {
		if problem := r.mechanismProblem(string(mechanism)); problem != "" {
			p.add("MECHANISMS", string(mechanism)+" "+problem)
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
	case r.ChecksPasswords() && name != "PLAIN":
		return "leaves the gateway no password to pass on; choose another UPSTREAM_LOGIN"
	case (name == "AMQPLAIN" || name == "RABBIT-CR-DEMO") && !r.Identity.AllowRemoteGuest:
		return "hides the user's name, so guest cannot be kept out; use PLAIN, or set ALLOW_REMOTE_GUEST=true"
	}
	return ""
}
