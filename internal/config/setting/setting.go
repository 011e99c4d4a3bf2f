// Package setting names the settings that code refers to, mostly to say which one is at fault.
// A misspelt name does not compile, and a test of package config holds each to a field there.
package setting

// Name is a setting's name without the prefix. No other package can make one.
type Name struct{ text string }

func (n Name) String() string { return n.text }

// The names that belong to no other file, in alphabetical order.
var (
	Admin                = Name{"ADMIN"}
	AdminHosts           = Name{"ADMIN_HOSTS"}
	AdminToken           = Name{"ADMIN_TOKEN"}
	AllowAnonymous       = Name{"ALLOW_ANONYMOUS"}
	AllowRemoteGuest     = Name{"ALLOW_REMOTE_GUEST"}
	HandshakeTimeout     = Name{"HANDSHAKE_TIMEOUT"}
	Listen               = Name{"LISTEN"}
	LogFormat            = Name{"LOG_FORMAT"}
	LogLevel             = Name{"LOG_LEVEL"}
	MaxSASLFrame         = Name{"MAX_SASL_FRAME"}
	Mechanisms           = Name{"MECHANISMS"}
	PolicyFile           = Name{"POLICY_FILE"}
	PolicyMode           = Name{"POLICY_MODE"}
	ProxyFrom            = Name{"PROXY_FROM"}
	ReusePort            = Name{"REUSE_PORT"}
	Sacred               = Name{"SACRED"}
	SacredCA             = Name{"SACRED_CA"}
	SacredIdleTimeout    = Name{"SACRED_IDLE_TIMEOUT"}
	SacredKeepAlive      = Name{"SACRED_KEEPALIVE"}
	SacredListen         = Name{"SACRED_LISTEN"}
	SacredMaxLogins      = Name{"SACRED_MAX_LOGINS"}
	SacredMaxSessions    = Name{"SACRED_MAX_SESSIONS"}
	SacredRealm          = Name{"SACRED_REALM"}
	SacredSelector       = Name{"SACRED_SELECTOR"}
	SacredStore          = Name{"SACRED_STORE"}
	SacredStoreKey       = Name{"SACRED_STORE_KEY"}
	SacredTimeout        = Name{"SACRED_TIMEOUT"}
	TLSCert              = Name{"TLS_CERT"}
	TLSClientCA          = Name{"TLS_CLIENT_CA"}
	TLSClientName        = Name{"TLS_CLIENT_NAME"}
	TLSCRL               = Name{"TLS_CRL"}
	TLSKey               = Name{"TLS_KEY"}
	TLSKeyPassword       = Name{"TLS_KEY_PASSWORD"}
	TLSTicketKeysFile    = Name{"TLS_TICKET_KEYS_FILE"}
	TLSMinVersion        = Name{"TLS_MIN_VERSION"}
	TLSRequireClientCert = Name{"TLS_REQUIRE_CLIENT_CERT"}
	UsersFile            = Name{"USERS_FILE"}
	WebSocketOrigins     = Name{"WEBSOCKET_ORIGINS"}
)
