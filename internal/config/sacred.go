package config

import (
	"fmt"
	"slices"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
)

// Sacred is the SACRED servers that check logins.
type Sacred struct {
	Servers   []Endpoint    `env:"SACRED" source:"directory"`
	CA        Path          `env:"SACRED_CA" needs:"SACRED"`
	Realm     string        `env:"SACRED_REALM"` // also that of `sacred serve`
	Timeout   time.Duration `env:"SACRED_TIMEOUT" envDefault:"3s" needs:"SACRED"`
	MaxLogins uint32        `env:"SACRED_MAX_LOGINS" envDefault:"32" needs:"SACRED"`
	Selector  string        `env:"SACRED_SELECTOR" envDefault:"broker"`
	KeepAlive time.Duration `env:"SACRED_KEEPALIVE" envDefault:"30s"`
}

// IsSacred reports whether the endpoint is a SACRED server's.
func (e Endpoint) IsSacred() bool { return e.Scheme == "sacred" }

// EndsAtSacred reports whether the route's upstream is a SACRED server, and not a broker.
func (r *Route) EndsAtSacred() bool {
	return len(r.Upstream.Endpoints) == 1 && r.Upstream.Endpoints[0].IsSacred()
}

// applySacredDefaults lets a SACRED upstream check the logins to its own route.
func (r *Route) applySacredDefaults() {
	if !r.EndsAtSacred() {
		return
	}
	if r.Upstream.Login == "" {
		r.Upstream.Login = LoginSacred
	}
	if !r.Origin.Given(setting.Sacred) {
		r.Sacred.Servers = r.Upstream.Endpoints
		r.Origin.alias(setting.Sacred, setting.Upstream)
	}
	if !r.Origin.Given(setting.SacredCA) && r.Origin.Given(setting.UpstreamCA) {
		r.Sacred.CA = r.Upstream.CA
		r.Origin.alias(setting.SacredCA, setting.UpstreamCA)
	}
}

func (r *Route) validateSacred(p *problems) {
	r.validateSacredServers(p)
	if r.Upstream.Login == LoginSacred {
		r.validateSacredLogin(p)
	}
	if r.Origin.Given(setting.SacredSelector) && (r.Upstream.Login != LoginSacred || r.EndsAtSacred()) {
		p.add(setting.SacredSelector, "has no effect without a broker and UPSTREAM_LOGIN=sacred; set those, or leave this out")
	}
	if r.EndsAtSacred() {
		r.validateSacredUpstream(p)
		return
	}
	if slices.ContainsFunc(r.Upstream.Endpoints, Endpoint.IsSacred) {
		p.add(setting.Upstream, "has a sacred:// URL among others; name either brokers or one SACRED server")
	}
	if r.Origin.Given(setting.SacredKeepAlive) {
		p.add(setting.SacredKeepAlive, "has no effect without a sacred:// URL in UPSTREAM; leave it out")
	}
}

func (r *Route) validateSacredServers(p *problems) {
	s := r.Sacred
	if r.Origin.Given(setting.Sacred) && len(s.Servers) == 0 {
		p.add(setting.Sacred, "names no server; write it like sacred://host:1118")
	}
	for i, server := range s.Servers {
		switch {
		case !server.IsSacred():
			p.add(setting.Sacred, fmt.Sprintf("URL %d is not a SACRED server's; write it like sacred://host:1118", i+1))
		case server.User != "" || server.Password != "":
			p.add(setting.Sacred, fmt.Sprintf("URL %d has an account, but each client logs in with its own; remove user:password@", i+1))
		case slices.Contains(s.Servers[:i], server):
			p.add(setting.Sacred, fmt.Sprintf("URL %d repeats an earlier host and port", i+1))
		}
	}
	if err := sacred.CheckName("the realm", s.Realm); err != nil && s.Realm != "" {
		p.add(setting.SacredRealm, err.Error())
	}
	if err := sacred.CheckName("the selector", s.Selector); err != nil {
		p.add(setting.SacredSelector, err.Error())
	}
	if s.Timeout == 0 {
		p.add(setting.SacredTimeout, "must be above zero")
	}
	if s.MaxLogins == 0 || s.MaxLogins > 65535 {
		p.add(setting.SacredMaxLogins, "must be from 1 to 65535")
	}
	if len(s.Servers) > 0 && slices.Contains(r.Identity.Mechanisms, "DIGEST-MD5") {
		p.add(setting.Mechanisms, "DIGEST-MD5 cannot be relayed to SACRED, which must refuse a digest-uri for amqp; use PLAIN")
	}
}

// validateSacredLogin leaves only clients that bring the password of a SACRED account.
func (r *Route) validateSacredLogin(p *problems) {
	need := "UPSTREAM_LOGIN=sacred needs the password of each client's SACRED account"
	if r.EndsAtSacred() {
		need = "a sacred:// upstream needs the password of each client's SACRED account"
	}
	if !r.Origin.Given(setting.Sacred) {
		p.add(setting.Sacred, "is not set, and "+need)
	}
	if r.Identity.AllowAnonymous {
		p.add(setting.AllowAnonymous, "admits clients without a password, but "+need+"; give them a route of their own")
	}
	for _, name := range r.Sources() {
		if name != setting.Sacred.String() {
			p.addKey(name, "admits users whose password SACRED does not check, but "+need+"; give those users a route of their own")
		}
	}
	if r.Origin.Given(setting.TLSClientName) {
		p.add(setting.TLSClientName, "has no effect, as "+need+"; leave it out")
	}
	for _, mechanism := range r.Identity.Mechanisms {
		if mechanism != "PLAIN" && mechanism != "OTP" {
			p.add(setting.Mechanisms, fmt.Sprintf("%s leaves the gateway no password, but %s; offer only PLAIN or OTP", mechanism, need))
		}
	}
}

func (r *Route) validateSacredUpstream(p *problems) {
	const noBroker = "is about a broker, and UPSTREAM is a SACRED server; leave it out"
	for _, name := range []setting.Name{
		setting.UpstreamCert, setting.UpstreamDialect, setting.UpstreamVhost, setting.UpstreamBalance, setting.UpstreamProxy,
		setting.UpstreamRedirects, setting.UpstreamConnectTimeout, setting.AllowRemoteGuest,
	} {
		if r.Origin.Given(name) {
			p.add(name, noBroker)
		}
	}
	if r.Upstream.Login != LoginSacred {
		p.add(setting.UpstreamLogin, noBroker)
	}
	if !slices.Equal(r.Sacred.Servers, r.Upstream.Endpoints) {
		p.add(setting.Sacred, "differs from UPSTREAM, whose server checks this route's logins; leave it out")
	}
	if r.Upstream.CA != "" && r.Upstream.CA != r.Sacred.CA {
		p.add(setting.UpstreamCA, "differs from SACRED_CA, and both are about the same server; keep one")
	}
	if r.Sacred.KeepAlive == 0 {
		p.add(setting.SacredKeepAlive, "must be above zero, and below the server's idle timeout")
	}
}
