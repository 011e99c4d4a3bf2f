package route

import (
	"errors"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/guard/fleet"
	"github.com/amqp-gw/amqp-gw/tlslayer"
)

// redis loads what the gateway needs to reach Redis.
func (b *builder) redis(settings config.Guards) fleet.Options {
	for _, pair := range [][2]setting.Name{
		{setting.RedisCA, setting.RedisURL}, {setting.RedisCert, setting.RedisURL}, {setting.RedisKey, setting.RedisCert},
	} {
		if name, needed := pair[0], pair[1]; b.Origin.Given(name) && !b.Origin.Given(needed) {
			b.Check(name, errors.New("has no effect without "+needed.String()+"; set that too, or leave this out"))
		}
	}
	options := fleet.Options{URL: string(settings.RedisURL)}
	if options.URL == "" {
		return options
	}
	if settings.RedisCA != "" || settings.RedisCert != "" {
		options.TLS = tlslayer.ClientConfig("", b.Trust(setting.RedisCA, settings.RedisCA), b.KeyPair(setting.RedisCert, settings.RedisCert, settings.RedisKey, ""))
	}
	b.Check(setting.RedisURL, options.Check())
	return options
}
