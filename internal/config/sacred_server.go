package config

import (
	"errors"
	"fmt"
	"time"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// SacredServer is what `sacred serve` reads, beside SACRED_REALM, TLS_* and HANDSHAKE_TIMEOUT.
type SacredServer struct {
	Listen      string        `env:"SACRED_LISTEN" envDefault:":1118" protects:"true"`
	Dialect     string        `env:"SACRED_DIALECT" envDefault:"beep" oneof:"beep bxxp"`
	Hostnames   []string      `env:"SACRED_HOSTNAMES" protects:"false"` // beside the names in the certificate
	Store       Secret        `env:"SACRED_STORE" envDefault:"sacred.db" protects:"true" secret:"true"`
	StoreKey    Secret        `env:"SACRED_STORE_KEY" secret:"true"`
	Signup      string        `env:"SACRED_SIGNUP" envDefault:"invite" oneof:"invite open closed" protects:"true"`
	IdleTimeout time.Duration `env:"SACRED_IDLE_TIMEOUT" envDefault:"5m"`
	MaxSessions uint32        `env:"SACRED_MAX_SESSIONS" envDefault:"10000"`
}

// ValidateSacredServer checks that the settings make a SACRED server. It reads no files.
func (c *Config) ValidateSacredServer() error {
	p := &problems{origin: c.Origin}
	if !isAddress(c.SacredServer.Listen) {
		p.add(setting.SacredListen, fmt.Sprintf("%q is not an address; write it like :1118 or 127.0.0.1:1118", c.SacredServer.Listen))
	}
	c.validateAdminIsApart(p, c.SacredServer.Listen, setting.SacredListen)
	if len(c.TLS.Cert) == 0 {
		p.add(setting.TLSCert, "is not set, and SACRED needs TLS for every login; set it and TLS_KEY")
	}
	if len(c.TLS.Key) > 0 && len(c.TLS.Key) != len(c.TLS.Cert) {
		p.add(setting.TLSKey, "must name one file for each in TLS_CERT")
	}
	for _, name := range []setting.Name{setting.TLSCRL, setting.TLSClientName} {
		p.needs(name.String(), setting.TLSClientCA.String())
	}
	if c.SacredServer.IdleTimeout == 0 {
		p.add(setting.SacredIdleTimeout, "must be above zero, or silent clients would stay for ever")
	}
	if c.SacredServer.MaxSessions == 0 {
		p.add(setting.SacredMaxSessions, "must be above zero")
	}
	c.validateLimits(p)
	return errors.Join(p.err(), c.ValidateAdmin())
}
