package config

import (
	"fmt"
	"slices"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/sacred"
)

// Sacred is the SACRED servers that check logins.
type Sacred struct {
	Servers   []Endpoint    `env:"SACRED"`
	CA        Path          `env:"SACRED_CA"`
	Realm     string        `env:"SACRED_REALM"` // also that of `sacred serve`
	Timeout   time.Duration `env:"SACRED_TIMEOUT" envDefault:"3s"`
	MaxLogins uint32        `env:"SACRED_MAX_LOGINS" envDefault:"32"`
	Selector  string        `env:"SACRED_SELECTOR" envDefault:"broker"`
	KeepAlive time.Duration `env:"SACRED_KEEPALIVE" envDefault:"30s"`
}

func isSacred(e Endpoint) bool { return e.Scheme == "sacred" }

// EndsAtSacred reports whether the route's upstream is a SACRED server, and not a broker.
func (r *Route) EndsAtSacred() bool {
	return len(r.Upstream.Endpoints) == 1 && isSacred(r.Upstream.Endpoints[0])
}

// applySacredDefaults lets a SACRED upstream check the logins to its own route.
func (r *Route) applySacredDefaults() {
	if !r.EndsAtSacred() {
		return
	}
	if r.Upstream.Login == "" {
		r.Upstream.Login = LoginSacred
	}
	given := r.Origin.given
	if !r.Origin.Given("SACRED") {
		r.Sacred.Servers, given["SACRED"] = r.Upstream.Endpoints, given["UPSTREAM"]
	}
	if !r.Origin.Given("SACRED_CA") && r.Origin.Given("UPSTREAM_CA") {
		r.Sacred.CA, given["SACRED_CA"] = r.Upstream.CA, given["UPSTREAM_CA"]
	}
}

func (r *Route) validateSacred(p *problems) {
	r.validateSacredServers(p)
	if r.Upstream.Login == LoginSacred {
		r.validateSacredLogin(p)
	}
	if r.Origin.Given("SACRED_SELECTOR") && (r.Upstream.Login != LoginSacred || r.EndsAtSacred()) {
		p.add("SACRED_SELECTOR", "has no effect without a broker and UPSTREAM_LOGIN=sacred; set those, or leave this out")
	}
	if r.EndsAtSacred() {
		r.validateSacredUpstream(p)
		return
	}
	if slices.ContainsFunc(r.Upstream.Endpoints, isSacred) {
		p.add("UPSTREAM", "has a sacred:// URL among others; name either brokers or one SACRED server")
	}
	if r.Origin.Given("SACRED_KEEPALIVE") {
		p.add("SACRED_KEEPALIVE", "has no effect without a sacred:// URL in UPSTREAM; leave it out")
	}
}

func (r *Route) validateSacredServers(p *problems) {
	s := r.Sacred
	p.needs("SACRED", "SACRED_CA", "SACRED_TIMEOUT", "SACRED_MAX_LOGINS")
	if r.Origin.Given("SACRED") && len(s.Servers) == 0 {
		p.add("SACRED", "names no server; write it like sacred://host:1118")
	}
	for i, server := range s.Servers {
		switch {
		case !isSacred(server):
			p.add("SACRED", fmt.Sprintf("URL %d is not a SACRED server's; write it like sacred://host:1118", i+1))
		case server.User != "" || server.Password != "":
			p.add("SACRED", fmt.Sprintf("URL %d has an account, but each client logs in with its own; remove user:password@", i+1))
		case slices.Contains(s.Servers[:i], server):
			p.add("SACRED", fmt.Sprintf("URL %d repeats an earlier host and port", i+1))
		}
	}
	if err := sacred.CheckName("the realm", s.Realm); err != nil && s.Realm != "" {
		p.add("SACRED_REALM", err.Error())
	}
	if err := sacred.CheckName("the selector", s.Selector); err != nil {
		p.add("SACRED_SELECTOR", err.Error())
	}
	if s.Timeout == 0 {
		p.add("SACRED_TIMEOUT", "must be above zero")
	}
	if s.MaxLogins == 0 || s.MaxLogins > 65535 {
		p.add("SACRED_MAX_LOGINS", "must be from 1 to 65535")
	}
	if len(s.Servers) > 0 && slices.Contains(r.Identity.Mechanisms, "DIGEST-MD5") {
		p.add("MECHANISMS", "DIGEST-MD5 cannot be relayed to SACRED, which must refuse a digest-uri for amqp; use PLAIN")
	}
}

// validateSacredLogin leaves only clients that bring the password of a SACRED account.
func (r *Route) validateSacredLogin(p *problems) {
	need := "UPSTREAM_LOGIN=sacred needs the password of each client's SACRED account"
	if r.EndsAtSacred() {
		need = "a sacred:// upstream needs the password of each client's SACRED account"
	}
	if !r.Origin.Given("SACRED") {
		p.add("SACRED", "is not set, and "+need)
	}
	if r.Identity.AllowAnonymous {
		p.add("ALLOW_ANONYMOUS", "admits clients without a password, but "+need+"; give them a route of their own")
	}
	if r.Origin.Given("USERS_FILE") {
		p.add("USERS_FILE", "decides its names without SACRED, but "+need+"; give those users a route of their own")
	}
	if r.Origin.Given("JWT_ISSUER") {
		p.add("JWT_ISSUER", "admits clients by a token, but "+need+"; give them a route of their own")
	}
	if r.Origin.Given("TLS_CLIENT_NAME") {
		p.add("TLS_CLIENT_NAME", "has no effect, as "+need+"; leave it out")
	}
	for _, mechanism := range r.Identity.Mechanisms {
		if mechanism != "PLAIN" && mechanism != "OTP" {
			p.add("MECHANISMS", fmt.Sprintf("%s leaves the gateway no password, but %s; offer only PLAIN or OTP", mechanism, need))
		}
	}
}

func (r *Route) validateSacredUpstream(p *problems) {
	const noBroker = "is about a broker, and UPSTREAM is a SACRED server; leave it out"
	for _, setting := range []string{
		"UPSTREAM_CERT", "UPSTREAM_DIALECT", "UPSTREAM_VHOST", "UPSTREAM_BALANCE", "UPSTREAM_PROXY",
		"UPSTREAM_CONNECT_TIMEOUT", "ALLOW_REMOTE_GUEST",
	} {
		if r.Origin.Given(setting) {
			p.add(setting, noBroker)
		}
	}
	if r.Upstream.Login != LoginSacred {
		p.add("UPSTREAM_LOGIN", noBroker)
	}
	if !slices.Equal(r.Sacred.Servers, r.Upstream.Endpoints) {
		p.add("SACRED", "differs from UPSTREAM, whose server checks this route's logins; leave it out")
	}
	if r.Upstream.CA != "" && r.Upstream.CA != r.Sacred.CA {
		p.add("UPSTREAM_CA", "differs from SACRED_CA, and both are about the same server; keep one")
	}
	if r.Sacred.KeepAlive == 0 {
		p.add("SACRED_KEEPALIVE", "must be above zero, and below the server's idle timeout")
	}
}
