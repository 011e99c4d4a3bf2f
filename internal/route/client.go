package route

import (
	"cmp"
	"errors"

	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/transport"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Client is what a handshake settled about a client above its transport. A reload judges it by that.
type Client struct {
	Cleartext  bool   // SASL or AMQP ran outside TLS
	ServerName string // from SNI, unless SASL came before TLS
	Hostname   string // from sasl-init or, without SASL, from open
	Route      string

	Mechanism   string // "" without SASL
	User        string // as claimed, until Identity is set
	Identity    auth.Identity
	Login       config.Login // the route's at that time
	RemoteGuest bool         // it is the broker's guest, from outside loopback
	// UnverifiedToken says that only the broker checked its token, so its name is just a claim.
	UnverifiedToken bool
	TokenSubject    string // the sub claim of such a token, if it shows one

	Dialect   policy.Dialect
	Vhost     string
	Container string // the container-id of its open
}

// ForPolicy returns what a policy asks about the client.
func (c *Client) ForPolicy(peer transport.Peer) policy.Client {
	return policy.Client{User: c.Identity.Name, Groups: c.Identity.Groups, Address: peer.Source.Addr(), Vhost: c.Vhost, Container: c.Container}
}

// SlotKey is what max_connections counts the client's connections under.
func (c *Client) SlotKey() string {
	if c.UnverifiedToken { // It must not use up the slots of the user whose name it gave, or get more with each name.
		return c.Route + "/jwt:" + cmp.Or(c.TokenSubject, c.Identity.Name)
	}
	return c.Route + "/" + c.Identity.Name
}

// What a route refuses both in a handshake and at a reload.
var (
	ErrNoCertificate   = errors.New("this route needs a client certificate from its own CA")
	ErrLoginRequired   = errors.New("this route needs a SASL login")
	ErrUnverifiedToken = auth.Denied("the password is a token that only the broker checks, so the policy's rules on users cannot trust the user name; set JWT_ISSUER so that the gateway verifies tokens")
	ErrRemoteGuest     = auth.Denied("guest may connect from loopback only, unless ALLOW_REMOTE_GUEST is set")
)
