// Package config loads, defaults and validates the settings.
//
// A setting is a struct field with an env tag. The tag is its name after AMQP_GW_
// and, in lower case, its YAML key. Further tags say the rest:
//
//	envDefault  its default
//	oneof       the values that it may have
//	secret      it is never shown, and also has a _FILE form
//	needs       the setting of the same route without which it has no effect
//	source      it turns on an identity source of this kind, of which a route may have one
//	watch       false for a file that is read at each use, so that its changes need no reload
//	protects    whether a misspelling of its name stops a start, where the rule in schema.go would judge wrongly
package config

import (
	"crypto/tls"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// Prefix starts every environment variable that is a setting.
const Prefix = "AMQP_GW_"

// Config is every setting.
type Config struct {
	File Path `env:"CONFIG"`

	Listen           []Listener    `env:"LISTEN" envDefault:"amqps://:5671" protects:"true"`
	AllowPlaintext   bool          `env:"ALLOW_PLAINTEXT"`
	ReusePort        bool          `env:"REUSE_PORT" protects:"false"`
	ProxyFrom        []Network     `env:"PROXY_FROM"`
	WebSocketOrigins []string      `env:"WEBSOCKET_ORIGINS" protects:"false"`
	MaxSASLFrame     Size          `env:"MAX_SASL_FRAME" envDefault:"64KiB"`
	HandshakeTimeout time.Duration `env:"HANDSHAKE_TIMEOUT" envDefault:"10s"`
	DrainGrace       time.Duration `env:"DRAIN_GRACE" envDefault:"5s"`
	FastPath         bool          `env:"FAST_PATH" envDefault:"on"`
	TicketKeysFile   Path          `env:"TLS_TICKET_KEYS_FILE"`

	ACME         ACME
	Guards       Guards
	Admin        Admin
	Log          Log
	SacredServer SacredServer

	// Route holds the route settings given at the top level: the default route, if it has an upstream.
	Route
	// Routes are the YAML file's named routes.
	Routes []Route `env:"-"`

	// Warnings are findings that do not stop a start.
	Warnings []string `env:"-"`
	// Overrides are the variables that are set beside a settings file, and so take precedence over it.
	Overrides []string `env:"-"`
	// StateDirectory is the first folder of STATE_DIRECTORY, which systemd and the image set. Elsewhere it is "".
	StateDirectory string `env:"-"`
	// Files are all the files that the settings name.
	Files []string `env:"-"`
}

// Admin is the HTTP port for health, metrics and the operator's page.
type Admin struct {
	Address string   `env:"ADMIN" envDefault:"127.0.0.1:9671"`
	Token   Secret   `env:"ADMIN_TOKEN" secret:"true"`
	Hosts   []string `env:"ADMIN_HOSTS" protects:"false"` // DNS names under which the page may be reached
}

// Off reports whether the admin port is turned off.
func (a Admin) Off() bool { return a.Address == Off }

// Log says what is logged and how.
type Log struct {
	Level  string `env:"LOG_LEVEL" envDefault:"info" oneof:"debug info warn error"`
	Format string `env:"LOG_FORMAT" envDefault:"auto" oneof:"auto console json"`
	Links  bool   `env:"LOG_LINKS" envDefault:"on"`
}

// Route is a way through the gateway: a certificate, who may enter, and where they go.
type Route struct {
	Name      string   `env:"-"`
	Hostnames []string `env:"-"`
	Origin    Origin   `env:"-"`

	TLS        TLS
	Identity   Identity
	Sacred     Sacred
	Upstream   Upstream
	PolicyFile Path       `env:"POLICY_FILE"`
	PolicyMode PolicyMode `env:"POLICY_MODE" envDefault:"enforce" oneof:"enforce audit"`
}

// DefaultRoute names the route that the top-level settings make.
const DefaultRoute = "default"

// AllRoutes returns the named routes and then, if there is one, the default route.
func (c *Config) AllRoutes() []Route {
	routes := append([]Route(nil), c.Routes...)
	if c.hasDefaultRoute() {
		routes = append(routes, c.Route)
	}
	return routes
}

func (c *Config) hasDefaultRoute() bool {
	return len(c.Routes) == 0 || c.Origin.Given(setting.Upstream)
}

// TLS is the side that clients see. Cert and Key are parallel lists; the first is the default.
type TLS struct {
	Cert              []Path `env:"TLS_CERT"`
	Key               []Path `env:"TLS_KEY" needs:"TLS_CERT"`
	KeyPassword       Secret `env:"TLS_KEY_PASSWORD" secret:"true" needs:"TLS_CERT"`
	ClientCA          Path   `env:"TLS_CLIENT_CA"`
	CRL               []Path `env:"TLS_CRL" needs:"TLS_CLIENT_CA"`
	RequireClientCert bool   `env:"TLS_REQUIRE_CLIENT_CERT" needs:"TLS_CLIENT_CA"`
	MinVersion        string `env:"TLS_MIN_VERSION" envDefault:"1.2" oneof:"1.2 1.3"`
}

// LowestVersion returns MinVersion as crypto/tls numbers it.
func (t TLS) LowestVersion() uint16 {
	if t.MinVersion == "1.3" {
		return tls.VersionTLS13
	}
	return tls.VersionTLS12
}

// KeyFor returns the key file of Cert[i], or "" if that file holds its own key.
func (t TLS) KeyFor(i int) Path {
	if i < len(t.Key) {
		return t.Key[i]
	}
	return ""
}

// CRLFiles returns CRL as plain paths.
func (t TLS) CRLFiles() (files []string) {
	for _, file := range t.CRL {
		files = append(files, string(file))
	}
	return files
}
