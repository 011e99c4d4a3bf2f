package route

import (
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/config"
)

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
