package config

import "slices"

// KeepFixedSettings gives the settings that only a restart can change the values
// that the process runs with, and warns of each that differed.
func (c *Config) KeepFixedSettings(running *Config) {
	keep := func(setting string, same bool) {
		if !same {
			c.Warnings = append(c.Warnings, c.Origin.Name(setting)+": the change takes effect at the next start")
		}
	}
	keep("LISTEN", slices.Equal(c.Listen, running.Listen))
	keep("REUSE_PORT", c.ReusePort == running.ReusePort)
	keep("ADMIN", c.Admin.Address == running.Admin.Address)
	keep("REDIS_URL", c.Guards.RedisURL == running.Guards.RedisURL)
	keep("LOG_LEVEL", c.Log.Level == running.Log.Level)
	keep("LOG_FORMAT", c.Log.Format == running.Log.Format)
	c.Listen, c.ReusePort, c.Log = running.Listen, running.ReusePort, running.Log
	c.Admin.Address, c.Guards.RedisURL = running.Admin.Address, running.Guards.RedisURL
}
