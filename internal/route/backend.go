package route

import (
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/auth"
	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/sacrednode"
	"github.com/amqp-gw/amqp-gw/internal/stream"
	"github.com/amqp-gw/amqp-gw/internal/tunnel"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Backend serves an admitted client. Its methods are those of tunnel.Tunnel.
type Backend interface {
	Start(done func(tunnel.Result))
	Bytes() (fromClient, toClient int64)
	Close(reason amqp.Error)
	Regrant(grant *policy.Grant) error
}

// Ends are what a backend joins: a client just after its open, and either a broker or the client's session at SACRED.
type Ends struct {
	Client     *stream.Stream
	ClientOpen amqp.Open
	OpenFrame  []byte // ClientOpen, encoded
	Broker     *upstream.Conn
	BrokerOpen amqp.Open
	Session    auth.Session
}

// A Reporter hears what happens on one open connection. Its methods must not block.
type Reporter interface {
	// These three are those of enforce.Rules.
	Denied(enforce.Denial)
	PastDeny(enforce.Denial)
	Unlogged(enforce.Kind)
	// AccountChanged says that the client may have changed its own password or credentials.
	AccountChanged()
}

// NewBackend returns the backend for a client of route r, and the URL of its upstream. The grant is nil without a policy.
func (t *Table) NewBackend(r *Route, c *Client, ends Ends, grant *policy.Grant, report Reporter) (_ Backend, url string) {
	rules := enforce.Rules{
		Grant: grant, Dialect: c.Dialect, KeepRedirects: r.KeepsRedirects(),
		Denied: report.Denied, PastDeny: report.PastDeny, Unlogged: report.Unlogged,
	}
	if r.EndsAtSacred() {
		url = r.Upstream.Endpoints[0].String()
		return sacrednode.New(sacrednode.Options{
			Client: ends.Client, OpenFrame: ends.OpenFrame, Session: ends.Session, Rules: rules,
			KeepAlive: r.Sacred.KeepAlive, Connections: &r.health[url].Connections, Changed: report.AccountChanged,
		}), url
	}
	// Where the broker does not know the client, it cannot check a message's user-id.
	switch {
	case c.Login.UsesOwnAccount():
	case c.Identity.Kind == auth.KindAnonymous:
		rules.NoUserID = true
	default:
		rules.UserID = c.Identity.Name
	}
	options := tunnel.Options{
		Client: ends.Client, Broker: ends.Broker.Stream, ClientOpen: ends.ClientOpen, BrokerOpen: ends.BrokerOpen,
		Portable: !t.Settings.FastPath,
	}
	if grant != nil {
		options.Rules = &rules
	}
	return tunnel.New(options), ends.Broker.Broker
}
