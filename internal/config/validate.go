package config

import (
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// ValidateGateway checks that the settings make a gateway. It reads no files.
func (c *Config) ValidateGateway() error {
	p := &problems{origin: c.Origin}
	c.validateListeners(p)
	c.validateLimits(p)
	c.validateACME(p)
	if !c.hasDefaultRoute() {
		c.validateNoStrayRouteSettings(p)
	}
	found := []error{p.err(), c.ValidateAdmin(), c.validateRouteNames()}
	for _, route := range c.AllRoutes() {
		found = append(found, route.validate(c))
	}
	return errors.Join(found...)
}

// ValidateAdmin checks the admin port's settings.
func (c *Config) ValidateAdmin() error {
	p := &problems{origin: c.Origin}
	if !isAddress(c.Admin.Address) && !c.Admin.Off() {
		p.add(setting.Admin, fmt.Sprintf("%q is not an address; write it like 127.0.0.1:9671, or off", c.Admin.Address))
	}
	if c.Origin.Given(setting.AdminToken) && len(c.Admin.Token) < 16 {
		p.add(setting.AdminToken, "is short enough to guess; use at least 16 random characters")
	}
	if strings.ContainsFunc(string(c.Admin.Token), func(r rune) bool { return r <= ' ' || r > '~' }) {
		p.add(setting.AdminToken, "has a character that an HTTP header cannot carry; use printable ASCII without spaces")
	}
	if len(c.Admin.Hosts) > 0 && !c.Origin.Given(setting.AdminToken) {
		p.add(setting.AdminHosts, "lets the page be reached from other machines; set ADMIN_TOKEN too")
	}
	for _, host := range c.Admin.Hosts {
		if strings.ContainsAny(host, "*/ ") {
			p.add(setting.AdminHosts, fmt.Sprintf("%q is not a hostname; write it like gw.example.com", host))
		}
	}
	return p.err()
}

// hasSharedCertificate reports whether the top level has a certificate, which serves every route that has none.
func (c *Config) hasSharedCertificate() bool {
	return c.Origin.Given(setting.TLSCert) || c.Origin.Given(setting.ACMEHosts)
}

func (c *Config) validateListeners(p *problems) {
	hasCertificate := c.hasSharedCertificate() ||
		slices.ContainsFunc(c.Routes, func(r Route) bool { return r.Origin.Given(setting.TLSCert) })
	for i, listener := range c.Listen {
		switch {
		case p.origin.given[setting.Listen.String()].broken:
		case listener.TLS() && !hasCertificate:
			p.add(setting.TLSCert, fmt.Sprintf("is not set, and %v needs a certificate; set it, or set ACME_HOSTS, "+
				"or listen on amqp:// with ALLOW_PLAINTEXT=true", listener))
		case listener.Scheme == "amqp" && !hasCertificate && !c.AllowPlaintext:
			p.add(setting.Listen, fmt.Sprintf("%v would refuse every client, because there is no certificate and plaintext is not allowed; set TLS_CERT, ACME_HOSTS or ALLOW_PLAINTEXT=true", listener))
		case listener.Scheme == "ws" && !c.AllowPlaintext:
			p.add(setting.Listen, fmt.Sprintf("%v has no TLS; use wss://, or set ALLOW_PLAINTEXT=true", listener))
		}
		if slices.ContainsFunc(c.Listen[:i], func(other Listener) bool { return c.overlap(other.Address, listener.Address) }) {
			p.add(setting.Listen, "the port of "+listener.Address+" is listed twice; give each listener a port of its own")
		}
		c.validateAdminIsApart(p, listener.Address, setting.Listen)
	}
	for _, origin := range c.WebSocketOrigins {
		if origin != "*" && !webOrigin.MatchString(origin) {
			p.add(setting.WebSocketOrigins, fmt.Sprintf("%q is not an origin; write it like https://app.example.com, "+
				"https://*.example.com or *", origin))
		}
	}
}

func (c *Config) validateAdminIsApart(p *problems, address string, name setting.Name) {
	if c.Origin.Given(setting.Admin) && c.overlap(c.Admin.Address, address) {
		p.add(setting.Admin, fmt.Sprintf("has the port of %s in %s; give it one of its own", address, name))
	}
}

func isAddress(text string) bool {
	_, port, _ := net.SplitHostPort(text)
	_, err := strconv.ParseUint(port, 10, 16)
	return err == nil
}

// overlap reports whether two addresses would compete for the same clients.
func (c *Config) overlap(a, b string) bool {
	hostA, portA, _ := net.SplitHostPort(a)
	hostB, portB, _ := net.SplitHostPort(b)
	// Where a port is shared, the system prefers the socket that names the address.
	takesAll := func(host string) bool { return !c.ReusePort && (host == "" || net.ParseIP(host).IsUnspecified()) }
	resolve := strings.NewReplacer("localhost", "127.0.0.1").Replace
	return portA == portB && portA != "0" && portA != "" && (resolve(hostA) == resolve(hostB) || takesAll(hostA) || takesAll(hostB))
}

var webOrigin = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]*://((\*\.)?[a-zA-Z0-9._-]+|\[[0-9a-fA-F:]+\])(:[0-9]+)?$`)

// LargestSASLFrame is the most that MAX_SASL_FRAME may be.
const LargestSASLFrame = 1 << 20

func (c *Config) validateLimits(p *problems) {
	if c.MaxSASLFrame < 512 || c.MaxSASLFrame > LargestSASLFrame {
		p.add(setting.MaxSASLFrame, "must be from 512 to 1MiB")
	}
	if c.HandshakeTimeout == 0 {
		p.add(setting.HandshakeTimeout, "must be above zero, or silent clients would stay for ever")
	}
}

// Routes inherit only the certificate and the TLS version: one tenant's accounts must not open another's broker by omission.
func (c *Config) validateNoStrayRouteSettings(p *problems) {
	inUse := []setting.Name{setting.TLSCert, setting.TLSKey, setting.TLSKeyPassword, setting.TLSMinVersion}
	if c.Origin.Given(setting.SacredStore) { // the same settings serve `sacred serve`
		inUse = append(inUse, setting.SacredRealm)
	}
	for _, name := range c.Origin.names() {
		_, ofRoutes := routeSettings[name]
		if ofRoutes && !slices.ContainsFunc(inUse, func(used setting.Name) bool { return used.String() == name }) {
			p.addKey(name, "would have no effect, as routes do not inherit it; "+
				"move it into the routes, or set UPSTREAM to make a default route")
		}
	}
}

var routeName = regexp.MustCompile(`^[A-Za-z0-9._-]{1,64}$`)

func (c *Config) validateRouteNames() error {
	var found []error
	names := map[string]bool{DefaultRoute: c.hasDefaultRoute()}
	owners := map[string]string{}
	for _, route := range c.Routes {
		p := &problems{origin: route.Origin}
		if !routeName.MatchString(route.Name) {
			p.addKey("NAME", "must be 1 to 64 letters, digits, dots, dashes or underscores")
		} else if names[route.Name] {
			p.addKey("NAME", "is used by another route; give each route its own name")
		}
		names[route.Name] = true
		if len(route.Hostnames) == 0 {
			p.addKey("HOSTNAMES", `is not set; list the names that choose this route, or "*" for all others`)
		}
		for _, hostname := range route.Hostnames {
			host := CanonicalHost(hostname)
			switch owner, taken := owners[host]; {
			case host == "*" && c.hasDefaultRoute():
				p.addKey("HOSTNAMES", `"*" would hide the default route that the top-level UPSTREAM makes; keep one of the two`)
			case host != "*" && (host == "" || host[0] == '.' || strings.ContainsAny(strings.TrimPrefix(host, "*."), "*/")):
				p.addKey("HOSTNAMES", fmt.Sprintf("%q is not a hostname; write it like a.example.com or *.example.com", hostname))
			case taken && owner != route.Name:
				p.addKey("HOSTNAMES", fmt.Sprintf("%q already chooses route %q", hostname, owner))
			}
			owners[host] = route.Name
		}
		found = append(found, p.err())
	}
	return errors.Join(found...)
}
