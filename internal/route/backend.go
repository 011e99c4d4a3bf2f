package route

import (
	"time"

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
	Watched() bool
	Regrant(grant *policy.Grant, mode enforce.Mode) error
	Preview(grant *policy.Grant) []enforce.Denial
	Links(limit int) (links []enforce.Link, count int)
	Sample(elapsed time.Duration) []enforce.Traffic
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

// An Owner stands behind one open connection.
type Owner interface {
	enforce.Reporter
	// AccountChanged says that the client may have changed its own password or credentials. It must not block.
	AccountChanged()
	// RenewToken is tunnel.Options.Renew.
	RenewToken(token string) error
}

// NewBackend returns the backend for a client of route r, and the URL of its upstream.
func (t *Table) NewBackend(r *Route, c *Client, ends Ends, verdict Verdict, buckets *enforce.Buckets, owner Owner) (_ Backend, url string) {
	rules := enforce.Rules{
		Grant: verdict.Grant, Mode: verdict.Mode, Dialect: c.Dialect, KeepRedirects: r.KeepsRedirects(),
		RenewsTokens: c.Identity.Kind == auth.KindToken && c.Dialect.RequestNode() != "",
		Buckets:      buckets, User: c.SlotKey(), Report: owner,
	}
	if r.EndsAtSacred() {
		url = r.Upstream.Endpoints[0].String()
		return sacrednode.New(sacrednode.Options{
			Client: ends.Client, OpenFrame: ends.OpenFrame, Session: ends.Session, Rules: rules,
			KeepAlive: r.Sacred.KeepAlive, Connections: &r.health[url].Connections, Changed: owner.AccountChanged,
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
	if rules.RenewsTokens {
		options.Renew = owner.RenewToken
	}
	if rules.RenewsTokens || rules.Mode != enforce.Following {
		options.Rules = &rules
	}
	return tunnel.New(options), ends.Broker.Broker
}
