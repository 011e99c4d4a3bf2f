package config

// Guards protect the gateway and its accounts from floods.
type Guards struct {
	MaxConnections uint32 `env:"MAX_CONNECTIONS"` // 0 fits the file limit
	MaxHandshakes  uint32 `env:"MAX_HANDSHAKES"`  // 0 is the guard's default
	RedisURL       Secret `env:"REDIS_URL" secret:"true"`
	RedisCA        Path   `env:"REDIS_CA"`
	RedisCert      Path   `env:"REDIS_CERT"`
	RedisKey       Path   `env:"REDIS_KEY"`
}
