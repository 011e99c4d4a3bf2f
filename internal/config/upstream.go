package config

import (
	"fmt"
	"slices"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// Upstream is the side that brokers see.
type Upstream struct {
	Endpoints      []Endpoint    `env:"UPSTREAM" secret:"true"`
	Login          Login         `env:"UPSTREAM_LOGIN" oneof:"passthrough service external anonymous none sacred"`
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

// applyDefaults fills in the defaults that depend on other settings.
func (r *Route) applyDefaults() {
	r.applySacredDefaults()
	if r.Upstream.Login == "" {
		r.Upstream.Login = LoginPassthrough
		for _, endpoint := range r.Upstream.Endpoints {
			if endpoint.User != "" {
				r.Upstream.Login = LoginService
			}
		}
	}
}

func (r *Route) validateUpstream(p *problems) {
	u := r.Upstream
	if len(u.Endpoints) == 0 {
		p.add(setting.Upstream, "is not set; name the broker, like amqp://localhost:5672")
	}
	for i, endpoint := range u.Endpoints {
		switch {
		case u.Login == LoginService && (endpoint.User == "" || endpoint.Password == ""):
			p.add(setting.Upstream, fmt.Sprintf("URL %d has no user:password@, which a service login needs in each URL", i+1))
		case u.Login != LoginService && (endpoint.User != "" || endpoint.Password != ""):
			p.add(setting.Upstream, fmt.Sprintf("URL %d has an account that UPSTREAM_LOGIN=%s would not use; remove one of the two", i+1, u.Login))
		case slices.ContainsFunc(u.Endpoints[:i], func(other Endpoint) bool { return other.Address == endpoint.Address }):
			p.add(setting.Upstream, fmt.Sprintf("URL %d repeats an earlier host and port", i+1))
		}
	}
	if u.Login == LoginExternal && !r.Origin.Given(setting.UpstreamCert) {
		p.add(setting.UpstreamCert, "is not set, and UPSTREAM_LOGIN=external logs in with it")
	}
	if u.ConnectTimeout == 0 {
		p.add(setting.UpstreamConnectTimeout, "must be above zero")
	}
}
