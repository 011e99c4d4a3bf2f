// Package route turns the settings and the files that they name into one table of routes.
// It is where identity sources and backends are wired in.
package route

import (
	"crypto/tls"
	"crypto/x509"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/acme"
	"github.com/amqp-gw/amqp-gw/internal/auth/jwt"
	"github.com/amqp-gw/amqp-gw/internal/auth/users"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/guard/fleet"
	"github.com/amqp-gw/amqp-gw/internal/loader"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Table never changes: a reload makes a new one, and a handshake keeps the one that it began with.
type Table struct {
	Settings *config.Config
	Routes   []*Route
	Default  *Route // nil if there is none
	// TLS greets a client whose route is not known yet, and chooses by its server name. It is nil without a certificate.
	TLS      *tls.Config
	Redis    fleet.Options
	Warnings []string

	// ACME outlasts the table, and its certificates change. The gateway applies the settings to it.
	ACME      *acme.Manager
	ACMERoots *x509.CertPool // nil for the system's

	byHostname  map[string]*Route // a wildcard stands as ".example.com"
	fallbackTLS *tls.Config       // for a client whose server name leads to no certificate
	tickets     *tls.Config       // holds the session ticket keys of all routes, across reloads
	checks      map[checkKey]*healthCheck
}

// builder holds what the routes of one table share while it is loaded.
type builder struct {
	loader.Loader
	table        *Table
	log          *zap.Logger
	certificates []tls.Certificate // those of the top level
	usersFiles   loader.Files[*users.File]
	keyFiles     loader.Files[*jwt.KeySet]
	policies     loader.Files[*policy.Policy]
}

// Load reports every problem with the settings and their files. It uses no network.
// Previous, which may be nil, passes on the health of servers and the keys that were fetched or made.
func Load(settings *config.Config, previous *Table, log *zap.Logger) (*Table, error) {
	if previous == nil {
		previous = new(Table)
	}
	t := &Table{Settings: settings, byHostname: map[string]*Route{}, checks: map[checkKey]*healthCheck{}}
	b := &builder{table: t, log: log}
	b.Origin, b.Problems, b.Warnings = settings.Origin, []error{settings.ValidateGateway()}, slices.Clone(settings.Warnings)
	t.Redis = b.redis(settings.Guards)
	t.tickets = b.ticketKeys(previous)
	b.acme(previous)
	b.certificates = b.Certificates(settings.TLS)
	for _, written := range settings.AllRoutes() {
		b.Origin = written.Origin
		earlier := new(Route)
		if i := slices.IndexFunc(previous.Routes, func(r *Route) bool { return r.Name == written.Name }); i >= 0 {
			earlier = previous.Routes[i]
		}
		t.add(b.route(written, earlier))
	}
	if err := b.Err(); err != nil {
		return nil, err
	}
	t.Warnings = b.Warnings
	b.setUpTLS()
	return t, nil
}

// ForgetAccount drops what the routes have cached about a SACRED account that has been changed.
func (t *Table) ForgetAccount(name string) {
	for _, r := range t.Routes {
		if r.sacred != nil {
			r.Auth.ForgetAccount(name)
		}
	}
}

func (t *Table) add(r *Route) {
	t.Routes = append(t.Routes, r)
	if len(r.Hostnames) == 0 {
		t.Default = r
	}
	for _, hostname := range r.Hostnames {
		if name := strings.TrimPrefix(config.CanonicalHost(hostname), "*"); name == "" {
			t.Default = r
		} else {
			t.byHostname[name] = r
		}
	}
}

// MaxHostname is the length above which a hostname matches no route.
const MaxHostname = 255 + len(":65535")

// Match returns the route that lists hostname, or else its longest matching wildcard, or nil.
func (t *Table) Match(hostname string) *Route {
	if len(t.byHostname) == 0 || len(hostname) > MaxHostname {
		return nil
	}
	for name := config.CanonicalHost(hostname); name != ""; {
		if r := t.byHostname[name]; r != nil {
			return r
		}
		dot := strings.IndexByte(name[1:], '.')
		if dot < 0 {
			break
		}
		name = name[1+dot:]
	}
	return nil
}

// Choose returns the route for a client's server name and its later hostname, or nil.
func (t *Table) Choose(serverName, hostname string) *Route {
	if r := t.Match(serverName); r != nil {
		return r
	}
	if r := t.Match(hostname); r != nil {
		return r
	}
	return t.Default
}
