package gateway

import (
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/config"
)

// routeTable finds the route for a hostname.
type routeTable struct {
	names    map[string]*route // a wildcard stands as ".example.com"
	fallback *route            // nil if there is no default
}

func (t *routeTable) add(r *route) {
	if t.names == nil {
		t.names = map[string]*route{}
	}
	if len(r.Hostnames) == 0 {
		t.fallback = r
	}
	for _, hostname := range r.Hostnames {
		if name := strings.TrimPrefix(config.CanonicalHost(hostname), "*"); name == "" {
			t.fallback = r
		} else {
			t.names[name] = r
		}
	}
}

const maxHostname = 255 + len(":65535")

// match returns the route that lists hostname, or else its longest matching wildcard, or nil.
func (t *routeTable) match(hostname string) *route {
	if len(t.names) == 0 || len(hostname) > maxHostname {
		return nil
	}
	for name := config.CanonicalHost(hostname); name != ""; {
		if r := t.names[name]; r != nil {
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

// choose returns the route for a client's server name and its later hostname, or nil.
func (t *routeTable) choose(serverName, hostname string) *route {
	if r := t.match(serverName); r != nil {
		return r
	}
	if r := t.match(hostname); r != nil {
		return r
	}
	return t.fallback
}
