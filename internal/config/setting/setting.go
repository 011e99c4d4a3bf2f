// Package setting names the settings that code refers to, mostly to say which one is at fault.
// A misspelt name does not compile, and a test of package config holds each to a field there.
package setting

// Name is a setting's name without the prefix. No other package can make one.
type Name struct{ text string }

func (n Name) String() string { return n.text }

// The names, in alphabetical order.
var (
	Admin                  = Name{"ADMIN"}
	AdminHosts             = Name{"ADMIN_HOSTS"}
	AdminToken             = Name{"ADMIN_TOKEN"}
	AllowAnonymous         = Name{"ALLOW_ANONYMOUS"}
	AllowRemoteGuest       = Name{"ALLOW_REMOTE_GUEST"}
	HandshakeTimeout       = Name{"HANDSHAKE_TIMEOUT"}
	JWTAudience            = Name{"JWT_AUDIENCE"}
	JWTCA                  = Name{"JWT_CA"}
	JWTIssuer              = Name{"JWT_ISSUER"}
	JWTJWKSFile            = Name{"JWT_JWKS_FILE"}
	JWTJWKSURL             = Name{"JWT_JWKS_URL"}
	LDAPBindPassword       = Name{"LDAP_BIND_PASSWORD"}
	LDAPCA                 = Name{"LDAP_CA"}
	LDAPGroupBase          = Name{"LDAP_GROUP_BASE"}
	LDAPGroupFilter        = Name{"LDAP_GROUP_FILTER"}
	LDAPTimeout            = Name{"LDAP_TIMEOUT"}
	LDAPURL                = Name{"LDAP_URL"}
	LDAPUserBase           = Name{"LDAP_USER_BASE"}
	LDAPUserFilter         = Name{"LDAP_USER_FILTER"}
	Listen                 = Name{"LISTEN"}
	LogFormat              = Name{"LOG_FORMAT"}
	LogLevel               = Name{"LOG_LEVEL"}
	MaxSASLFrame           = Name{"MAX_SASL_FRAME"}
	Mechanisms             = Name{"MECHANISMS"}
	PolicyFile             = Name{"POLICY_FILE"}
	RedisURL               = Name{"REDIS_URL"}
	ReusePort              = Name{"REUSE_PORT"}
	Sacred                 = Name{"SACRED"}
	SacredCA               = Name{"SACRED_CA"}
	SacredIdleTimeout      = Name{"SACRED_IDLE_TIMEOUT"}
	SacredKeepAlive        = Name{"SACRED_KEEPALIVE"}
	SacredListen           = Name{"SACRED_LISTEN"}
	SacredMaxLogins        = Name{"SACRED_MAX_LOGINS"}
	SacredMaxSessions      = Name{"SACRED_MAX_SESSIONS"}
	SacredRealm            = Name{"SACRED_REALM"}
	SacredSelector         = Name{"SACRED_SELECTOR"}
	SacredStore            = Name{"SACRED_STORE"}
	SacredStoreKey         = Name{"SACRED_STORE_KEY"}
	SacredTimeout          = Name{"SACRED_TIMEOUT"}
	TLSCert                = Name{"TLS_CERT"}
	TLSClientCA            = Name{"TLS_CLIENT_CA"}
	TLSClientName          = Name{"TLS_CLIENT_NAME"}
	TLSCRL                 = Name{"TLS_CRL"}
	TLSKey                 = Name{"TLS_KEY"}
	TLSKeyPassword         = Name{"TLS_KEY_PASSWORD"}
	Upstream               = Name{"UPSTREAM"}
	UpstreamBalance        = Name{"UPSTREAM_BALANCE"}
	UpstreamCA             = Name{"UPSTREAM_CA"}
	UpstreamCert           = Name{"UPSTREAM_CERT"}
	UpstreamConnectTimeout = Name{"UPSTREAM_CONNECT_TIMEOUT"}
	UpstreamDialect        = Name{"UPSTREAM_DIALECT"}
	UpstreamLogin          = Name{"UPSTREAM_LOGIN"}
	UpstreamProxy          = Name{"UPSTREAM_PROXY"}
	UpstreamRedirects      = Name{"UPSTREAM_REDIRECTS"}
	UpstreamVhost          = Name{"UPSTREAM_VHOST"}
	UsersFile              = Name{"USERS_FILE"}
	WebSocketOrigins       = Name{"WEBSOCKET_ORIGINS"}
)
