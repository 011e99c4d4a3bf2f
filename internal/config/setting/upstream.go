package setting

// The names for brokers and Redis.
var (
	RedisCA                = Name{"REDIS_CA"}
	RedisCert              = Name{"REDIS_CERT"}
	RedisKey               = Name{"REDIS_KEY"}
	RedisURL               = Name{"REDIS_URL"}
	Upstream               = Name{"UPSTREAM"}
	UpstreamBalance        = Name{"UPSTREAM_BALANCE"}
	UpstreamCA             = Name{"UPSTREAM_CA"}
	UpstreamCert           = Name{"UPSTREAM_CERT"}
	UpstreamConnectTimeout = Name{"UPSTREAM_CONNECT_TIMEOUT"}
	UpstreamDialect        = Name{"UPSTREAM_DIALECT"}
	UpstreamLogin          = Name{"UPSTREAM_LOGIN"}
	UpstreamPassword       = Name{"UPSTREAM_PASSWORD"}
	UpstreamProxy          = Name{"UPSTREAM_PROXY"}
	UpstreamRedirects      = Name{"UPSTREAM_REDIRECTS"}
	UpstreamServerName     = Name{"UPSTREAM_SERVER_NAME"}
	UpstreamUser           = Name{"UPSTREAM_USER"}
	UpstreamVhost          = Name{"UPSTREAM_VHOST"}
)
