package gateway

import (
	"crypto/tls"
	"net/netip"
	"time"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/policy"
)

// visitor is what the gateway has learned about a client.
type visitor struct {
	id       uint64
	since    time.Time
	listener config.Listener
	source   netip.AddrPort // after any PROXY header

	tls        *tls.ConnectionState // nil without TLS
	cleartext  bool                 // SASL or AMQP ran outside TLS
	origin     string               // of a WebSocket
	serverName string               // from SNI
	hostname   string               // from sasl-init or, without SASL, from open
	routeName  string

	mechanism string // "" without SASL
	user      string // as claimed, until identity is set
	identity  auth.Identity
	directory *directory   // the route's at the login; nil if it had none
	login     config.Login // likewise
	vhost     string
	dialect   policy.Dialect

	remoteGuest bool // it is the broker's guest, from outside loopback
}

func (v *visitor) peer() auth.Peer {
	return auth.Peer{Address: guard.Source(v.source.Addr()), TLS: v.tls}
}

func (v *visitor) policyClient() policy.Client {
	return policy.Client{User: v.identity.Name, Groups: v.identity.Groups, Address: v.source.Addr(), Vhost: v.vhost}
}

// logFields returns the fields of every line about the client, and then more.
func (v *visitor) logFields(more ...zap.Field) []zap.Field {
	return append(append(make([]zap.Field, 0, 5+len(more)),
		zap.Uint64("id", v.id),
		zap.String("address", v.source.String()),
		zap.String("user", v.user),
		zap.String("mechanism", v.mechanism),
		zap.String("route", v.routeName),
	), more...)
}

func (v *visitor) hasCertificate() bool { return v.tls != nil && len(v.tls.VerifiedChains) > 0 }

// clip shortens a peer's text for a log line or the page.
func clip(text string) string {
	const limit = 256
	if len(text) > limit {
		return text[:limit] + "..."
	}
	return text
}
