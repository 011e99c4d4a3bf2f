package config

// SacredServer is what `sacred serve` reads, beside SACRED_REALM and TLS_*.
type SacredServer struct {
	Listen string `env:"SACRED_LISTEN" envDefault:":1118"`
	Store  Secret `env:"SACRED_STORE" secret:"true"`
	Signup string `env:"SACRED_SIGNUP" envDefault:"invite" oneof:"invite open closed"`
}
