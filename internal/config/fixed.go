package config

import (
	"slices"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// KeepFixedSettings gives the settings that only a restart can change the values
// that the process runs with, and warns of each that differed.
func (c *Config) KeepFixedSettings(running *Config) {
	keep := func(name setting.Name, same bool) {
		if !same {
			c.Warnings = append(c.Warnings, c.Origin.Name(name)+": the change takes effect at the next start")
		}
	}
	keep(setting.Listen, slices.Equal(c.Listen, running.Listen))
	keep(setting.ReusePort, c.ReusePort == running.ReusePort)
	keep(setting.Admin, c.Admin.Address == running.Admin.Address)
	keep(setting.LogLevel, c.Log.Level == running.Log.Level)
	keep(setting.LogFormat, c.Log.Format == running.Log.Format)
	c.Listen, c.ReusePort = running.Listen, running.ReusePort
	c.Log.Level, c.Log.Format = running.Log.Level, running.Log.Format
	c.Admin.Address = running.Admin.Address
	// The challenge ports open when ACME is turned on, and stay until it is turned off.
	if a, was := &c.ACME, running.ACME; a.On() && was.On() {
		keep(setting.ACMEHTTPListen, a.HTTPListen == was.HTTPListen)
		keep(setting.ACMETLSListen, a.TLSListen == was.TLSListen)
		a.HTTPListen, a.TLSListen = was.HTTPListen, was.TLSListen
	}
	// A reload can replace one Redis by another, but not turn it on or off.
	if g, was := &c.Guards, running.Guards; (g.RedisURL == "") != (was.RedisURL == "") {
		keep(setting.RedisURL, false)
		g.RedisURL, g.RedisCA, g.RedisCert, g.RedisKey = was.RedisURL, was.RedisCA, was.RedisCert, was.RedisKey
	}
}
