package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// Upstream is the side that brokers see.
type Upstream struct {
	Endpoints      Endpoints     `env:"UPSTREAM" secret:"true"`
	Login          Login         `env:"UPSTREAM_LOGIN" oneof:"passthrough service external anonymous none sacred"`
	User           Secret        `env:"UPSTREAM_USER" secret:"true"`
	Password       Secret        `env:"UPSTREAM_PASSWORD" secret:"true"`
	ServerName     string        `env:"UPSTREAM_SERVER_NAME"`
	CA             Path          `env:"UPSTREAM_CA"`
	Cert           Path          `env:"UPSTREAM_CERT"`
	Key            Path          `env:"UPSTREAM_KEY" needs:"UPSTREAM_CERT"`
	KeyPassword    Secret        `env:"UPSTREAM_KEY_PASSWORD" secret:"true" needs:"UPSTREAM_CERT"`
	Dialect        Dialect       `env:"UPSTREAM_DIALECT"`
	Vhost          string        `env:"UPSTREAM_VHOST"`
	Balance        string        `env:"UPSTREAM_BALANCE" envDefault:"failover" oneof:"failover least-connections"`
	Proxy          string        `env:"UPSTREAM_PROXY" envDefault:"off" oneof:"off v1 v2"`
	Redirects      string        `env:"UPSTREAM_REDIRECTS" envDefault:"remove" oneof:"remove keep"`
	ConnectTimeout time.Duration `env:"UPSTREAM_CONNECT_TIMEOUT" envDefault:"3s"`
	HealthInterval time.Duration `env:"UPSTREAM_HEALTH_INTERVAL" envDefault:"5s"`
}

// Dialect is one of policy.DialectNames, or empty to go by the broker's open.
type Dialect string

// Login is how the gateway logs in to a broker.
type Login string

// The values of UPSTREAM_LOGIN.
const (
	LoginPassthrough Login = "passthrough"
	LoginService     Login = "service"
	LoginExternal    Login = "external"
	LoginAnonymous   Login = "anonymous"
	LoginNone        Login = "none"
	LoginSacred      Login = "sacred"
)

// UsesOwnAccount reports whether the upstream sees each client under an account of the client's own.
func (l Login) UsesOwnAccount() bool { return l == LoginPassthrough || l == LoginSacred }

// WithAccount returns an endpoint with what UPSTREAM_USER and UPSTREAM_PASSWORD add to its URL.
func (u Upstream) WithAccount(e Endpoint) Endpoint {
	e.User, e.Password = cmp.Or(e.User, string(u.User)), cmp.Or(e.Password, u.Password)
	return e
}

// AccountSettings names the settings that hold the service account.
func (u Upstream) AccountSettings() string {
	user, password := setting.Upstream, setting.Upstream
	if u.User != "" {
		user = setting.UpstreamUser
	}
	if u.Password != "" {
		password = setting.UpstreamPassword
	}
	if user == password {
		return user.String()
	}
	return user.String() + " and " + password.String()
}

// applyDefaults fills in the defaults that depend on other settings.
func (r *Route) applyDefaults() {
	r.applySacredDefaults()
	if r.Upstream.Login == "" {
		r.Upstream.Login = LoginPassthrough
		for _, endpoint := range r.Upstream.Endpoints {
			if r.Upstream.WithAccount(endpoint).User != "" || r.Upstream.Password != "" {
				r.Upstream.Login = LoginService
			}
		}
	}
}

func (r *Route) validateUpstream(p *problems) {
	u := r.Upstream
	if len(u.Endpoints) == 0 {
		advice := "name the broker, like amqp://localhost:5672"
		if !r.Origin.hasFile() {
			advice += ", or name your settings file with --config"
		}
		p.add(setting.Upstream, "is not set; "+advice)
	}
	for i, endpoint := range u.Endpoints {
		if slices.ContainsFunc(u.Endpoints[:i], func(other Endpoint) bool { return other.Address == endpoint.Address }) {
			p.add(setting.Upstream, fmt.Sprintf("URL %d repeats an earlier host and port", i+1))
		}
	}
	if u.Login == LoginService {
		r.validateServiceAccount(p)
	} else {
		r.validateNoServiceAccount(p)
	}
	if u.ServerName != "" {
		r.validateServerName(p)
	}
	if u.Login == LoginExternal && !r.Origin.Given(setting.UpstreamCert) {
		p.add(setting.UpstreamCert, "is not set, and UPSTREAM_LOGIN=external logs in with it")
	}
	if u.ConnectTimeout == 0 {
		p.add(setting.UpstreamConnectTimeout, "must be above zero")
	}
}

// validateServiceAccount wants each half of the account from exactly one place, so that a rotation cannot miss the one in use.
func (r *Route) validateServiceAccount(p *problems) {
	u := r.Upstream
	hasUser, hasPassword := r.Origin.Given(setting.UpstreamUser), r.Origin.Given(setting.UpstreamPassword)
	for i, endpoint := range u.Endpoints {
		lacksUser, lacksPassword := !hasUser && endpoint.User == "", !hasPassword && endpoint.Password == ""
		switch {
		case hasUser && endpoint.User != "":
			p.add(setting.UpstreamUser, fmt.Sprintf("URL %d of UPSTREAM has a user too; keep one of the two", i+1))
		case hasPassword && endpoint.Password != "":
			p.add(setting.UpstreamPassword, fmt.Sprintf("URL %d of UPSTREAM has a password too; keep one of the two", i+1))
		case lacksUser && lacksPassword:
			p.add(setting.Upstream, fmt.Sprintf("URL %d has no user:password@, which a service login needs; "+
				"add it, or set UPSTREAM_USER and UPSTREAM_PASSWORD", i+1))
		case lacksUser:
			p.add(setting.UpstreamUser, fmt.Sprintf("is not set, and URL %d of UPSTREAM has no user for the service login", i+1))
		case lacksPassword:
			p.add(setting.UpstreamPassword, fmt.Sprintf("is not set, and URL %d of UPSTREAM has no password for the service login", i+1))
		case strings.ContainsRune(endpoint.User+string(endpoint.Password), 0):
			p.add(setting.Upstream, fmt.Sprintf("URL %d has a NUL in its account, which PLAIN cannot carry", i+1))
		}
	}
	if strings.ContainsFunc(string(u.User), unicode.IsControl) {
		p.add(setting.UpstreamUser, "has a line end or another control character; give the name alone")
	}
	if strings.ContainsAny(string(u.Password), "\x00\n") {
		p.add(setting.UpstreamPassword, "has a line end or a NUL in it; give the password alone")
	}
}

func (r *Route) validateNoServiceAccount(p *problems) {
	unused := fmt.Sprintf("that UPSTREAM_LOGIN=%s would not use; remove one of the two", r.Upstream.Login)
	if r.EndsAtSacred() {
		unused = "that a SACRED server has no use for, as each client logs in with its own; remove it"
	}
	for i, endpoint := range r.Upstream.Endpoints {
		if endpoint.User != "" || endpoint.Password != "" {
			p.add(setting.Upstream, fmt.Sprintf("URL %d has an account %s", i+1, unused))
		}
	}
	for _, name := range []setting.Name{setting.UpstreamUser, setting.UpstreamPassword} {
		if r.Origin.Given(name) {
			p.add(name, "is for an account "+unused)
		}
	}
}

var dnsName = regexp.MustCompile(`^([A-Za-z0-9_-]{1,63}\.)*[A-Za-z0-9_-]{1,63}\.?$`)

func (r *Route) validateServerName(p *problems) {
	u := r.Upstream
	_, notIP := netip.ParseAddr(u.ServerName)
	usesTLS := u.CA != "" || u.Cert != "" || u.Login == LoginSacred || // A user's credential may be a certificate.
		slices.ContainsFunc(u.Endpoints, func(e Endpoint) bool { return e.Scheme == "amqps" })
	switch {
	case notIP != nil && !dnsName.MatchString(u.ServerName):
		p.add(setting.UpstreamServerName, "is not a hostname; write it like broker.example.com, with no scheme, port or wildcard")
	case r.EndsAtSacred():
		p.add(setting.UpstreamServerName, "is about a broker, and UPSTREAM is a SACRED server; leave it out")
	case !usesTLS && len(u.Endpoints) > 0:
		p.add(setting.UpstreamServerName, "has no effect without TLS to the broker; use amqps:// in UPSTREAM, or leave this out")
	}
}
