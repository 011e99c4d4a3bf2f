package gateway

import (
	"errors"
	"fmt"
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

// settleRoute fixes the route for good, with the hostname that came after any SNI.
func (h *handshake) settleRoute(hostname string) error {
	if len(hostname) <= maxHostname {
		h.hostname = hostname
	}
	if h.route = h.state.hostnames.choose(h.serverName, h.hostname); h.route == nil {
		return &refusal{kind: kindRoute, tell: "no route serves this hostname", cause: fmt.Errorf(
			"no route lists the server name %.255q or the hostname %.255q, and there is no default route", h.serverName, hostname)}
	}
	h.routeName = h.route.Name
	// A certificate that another route's CA accepted counts here only if this route's does too.
	if h.hasCertificate() && h.route != h.tlsRoute && h.route.clientCA.VerifyClient(*h.tls) != nil {
		h.tls.PeerCertificates, h.tls.VerifiedChains = nil, nil
	}
	if h.route.TLS.RequireClientCert && !h.hasCertificate() {
		return &refusal{kind: kindTLS, tell: errNoCertificate.Error(), cause: fmt.Errorf("%w (TLS_REQUIRE_CLIENT_CERT)", errNoCertificate)}
	}
	return nil
}

var errNoCertificate = errors.New("this route needs a client certificate from its own CA")
