package config

import (
	"encoding/base64"
	"fmt"
	"net"
	"net/mail"
	"net/netip"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// ACME says for which names the gateway gets certificates by itself, and from which CA.
type ACME struct {
	Hosts      []string `env:"ACME_HOSTS"`
	AgreeTerms bool     `env:"ACME_AGREE_TERMS" protects:"false"`
	Email      string   `env:"ACME_EMAIL" protects:"false"`
	// A misspelling of this name would send the hostnames to a public CA, which publishes them.
	Directory  string `env:"ACME_DIRECTORY" envDefault:"https://acme-v02.api.letsencrypt.org/directory" protects:"true"`
	CA         Path   `env:"ACME_CA"`
	EABKeyID   string `env:"ACME_EAB_KEY_ID"`
	EABKey     Secret `env:"ACME_EAB_KEY" secret:"true"`
	Storage    Path   `env:"ACME_STORAGE" watch:"false"`
	HTTPListen string `env:"ACME_HTTP_LISTEN" envDefault:":80"`
	TLSListen  string `env:"ACME_TLS_LISTEN" protects:"false"`
}

// Off is the value of an address setting that opens no port.
const Off = "off"

// MaxACMEHosts is the most names that ACME_HOSTS may list.
const MaxACMEHosts = 1000

// On reports whether any certificate comes by ACME.
func (a ACME) On() bool { return len(a.Hosts) > 0 }

// MACKey returns ACME_EAB_KEY in the form of RFC 8555. CAs hand it out in either alphabet of base64, padded or not.
func (a ACME) MACKey() string {
	return strings.NewReplacer("+", "-", "/", "_").Replace(strings.TrimRight(strings.TrimSpace(string(a.EABKey)), "="))
}

// ACMETLSListener returns the index in LISTEN of the listener that has the port of ACME_TLS_LISTEN, or -1.
func (c *Config) ACMETLSListener() int {
	return slices.IndexFunc(c.Listen, func(l Listener) bool { return c.overlap(l.Address, c.ACME.TLSListen) })
}

func (c *Config) applyACMEDefaults(variables map[string]string) {
	a := &c.ACME
	var hosts []string
	seen := map[string]bool{}
	for _, host := range a.Hosts {
		if host = strings.TrimSuffix(strings.ToLower(host), "."); !seen[host] {
			hosts, seen[host] = append(hosts, host), true
		}
	}
	a.Hosts = hosts
	if folder := c.stateFolder(variables); a.Storage == "" && folder != "" {
		a.Storage = Path(filepath.Join(folder, "acme"))
	}
	if a.TLSListen == "" {
		a.TLSListen = Off
		if i := slices.IndexFunc(c.Listen, func(l Listener) bool { return l.TLS() && strings.HasSuffix(l.Address, ":443") }); i >= 0 {
			a.TLSListen = c.Listen[i].Address
		}
	}
}

// stateFolder returns where the service or the user keeps state, or "" if the environment does not say.
func (c *Config) stateFolder(variables map[string]string) string {
	if c.StateDirectory != "" {
		return c.StateDirectory
	}
	for _, place := range [][2]string{{"XDG_STATE_HOME", ""}, {"LOCALAPPDATA", ""}, {"HOME", ".local/state"}} {
		if base := variables[place[0]]; filepath.IsAbs(base) && base != "/" { // A container's user without a home has "/".
			return filepath.Join(base, place[1], "amqp-gw")
		}
	}
	return ""
}

func (c *Config) validateACME(p *problems) {
	a := c.ACME
	if !c.Origin.Given(setting.ACMEHosts) {
		for _, name := range c.Origin.names() {
			if strings.HasPrefix(name, "ACME_") {
				p.needs(name, setting.ACMEHosts.String())
			}
		}
		return
	}
	if len(a.Hosts) > MaxACMEHosts {
		p.add(setting.ACMEHosts, fmt.Sprintf("lists %d names, and the limit is %d", len(a.Hosts), MaxACMEHosts))
	}
	for _, host := range a.Hosts[:min(len(a.Hosts), MaxACMEHosts)] { // The limit bounds the report too.
		if problem := acmeHostProblem(host); problem != "" {
			p.add(setting.ACMEHosts, fmt.Sprintf("%.300q %s", host, problem))
		}
	}
	if !a.AgreeTerms {
		p.add(setting.ACMEAgreeTerms, "must be true, because a CA issues certificates only to those who accept its terms of service; read them, and then set it")
	}
	if address, err := mail.ParseAddress(a.Email); a.Email != "" && (err != nil || address.Address != a.Email) {
		p.add(setting.ACMEEmail, fmt.Sprintf("%q is not one email address; write it like ops@example.com", a.Email))
	}
	// The value is not repeated, since it may hold a password.
	if u, err := url.Parse(a.Directory); err != nil || u.Scheme != "https" || u.Hostname() == "" || u.User != nil {
		p.add(setting.ACMEDirectory, "must be an https:// URL without a user or password; write it like https://ca.example.com/acme/directory")
	}
	if c.Origin.Given(setting.ACMEEABKeyID) != c.Origin.Given(setting.ACMEEABKey) {
		p.needs(setting.ACMEEABKeyID.String(), setting.ACMEEABKey.String())
		p.needs(setting.ACMEEABKey.String(), setting.ACMEEABKeyID.String())
	}
	if key, err := base64.RawURLEncoding.DecodeString(a.MACKey()); c.Origin.Given(setting.ACMEEABKey) && (err != nil || len(key) == 0) {
		p.add(setting.ACMEEABKey, "is not base64; give the HMAC key exactly as the CA shows it")
	}
	if a.Storage == "" {
		p.add(setting.ACMEStorage, "is not set, and this user has no home folder; name a writable folder that outlasts a restart")
	}
	c.validateChallengePorts(p)
}

var dnsLabel = regexp.MustCompile(`^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$`)

// acmeHostProblem says why no certificate can be ordered for a name in lower case, or returns "".
func acmeHostProblem(host string) string {
	labels := strings.Split(host, ".")
	_, notIP := netip.ParseAddr(strings.Trim(host, "[]"))
	switch {
	case strings.Contains(host, "*"):
		return "is a wildcard, which needs a DNS challenge that the gateway cannot answer; list each name, or give such a certificate in TLS_CERT"
	case notIP == nil:
		return "is an IP address, and the gateway orders certificates for DNS names only; give the name that clients dial"
	case strings.ContainsFunc(host, func(r rune) bool { return r > unicode.MaxASCII }):
		return "is not ASCII; write an international name in its Punycode form, which starts with xn--"
	case len(host) > 253, slices.ContainsFunc(labels, func(label string) bool { return !dnsLabel.MatchString(label) }),
		strings.Trim(labels[len(labels)-1], "0123456789") == "":
		return "is not a DNS name; write it like amqp.example.com, without a scheme or port, and put commas between names"
	}
	return ""
}

func (c *Config) validateChallengePorts(p *problems) {
	a := c.ACME
	for _, port := range []struct {
		name             setting.Name
		address, example string
	}{{setting.ACMEHTTPListen, a.HTTPListen, ":80"}, {setting.ACMETLSListen, a.TLSListen, ":443"}} {
		switch _, number, _ := net.SplitHostPort(port.address); {
		case port.address == Off:
		case !isAddress(port.address) || number == "0":
			p.add(port.name, fmt.Sprintf("%q is not an address with a fixed port; write it like %s, or off", port.address, port.example))
		case c.overlap(c.Admin.Address, port.address):
			p.add(port.name, "has the port of ADMIN; give each a port of its own")
		}
	}
	switch shared := c.ACMETLSListener(); {
	case a.HTTPListen == Off && a.TLSListen == Off:
		p.add(setting.ACMEHTTPListen, "is off, and so is ACME_TLS_LISTEN, so the CA cannot verify any name; turn one of them on")
	case c.overlap(a.HTTPListen, a.TLSListen):
		p.add(setting.ACMETLSListen, "has the port of ACME_HTTP_LISTEN; give each a port of its own")
	case shared >= 0 && c.Listen[shared].Scheme == "ws":
		p.add(setting.ACMETLSListen, fmt.Sprintf("has the port of %v, which has no TLS; use wss:// there, or another port", c.Listen[shared]))
	}
	if i := slices.IndexFunc(c.Listen, func(l Listener) bool { return c.overlap(l.Address, a.HTTPListen) }); i >= 0 {
		p.add(setting.ACMEHTTPListen, fmt.Sprintf("%s is the port of %v in LISTEN; name another port, or set it to off and use ACME_TLS_LISTEN", a.HTTPListen, c.Listen[i]))
	}
}
