// Package refusal says why a client is not let in, for the operator and for the client.
package refusal

import (
	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/saslframe"
)

// Kind classes a refusal. It is a metric's label, so no client can add one.
type Kind string

// The kinds of refusal. docs/operations.md explains each.
const (
	Capacity    Kind = "capacity"
	Proxy       Kind = "proxy"
	TLS         Kind = "tls"
	Origin      Kind = "origin"
	Protocol    Kind = "protocol"
	Timeout     Kind = "timeout"
	Abandoned   Kind = "abandoned"
	Route       Kind = "route"
	Credentials Kind = "credentials"
	Backoff     Kind = "backoff"
	Source      Kind = "identity_source"
	Policy      Kind = "policy"
	Limit       Kind = "limit"
	Upstream    Kind = "upstream"
	Shutdown    Kind = "shutdown"
	Internal    Kind = "internal"
)

// Kinds lists every Kind.
var Kinds = []Kind{
	Capacity, Proxy, TLS, Origin, Protocol, Timeout, Abandoned, Route,
	Credentials, Backoff, Source, Policy, Limit, Upstream, Shutdown, Internal,
}

// Error is a refusal. How much of it the client hears depends on how far the handshake has come.
type Error struct {
	Kind      Kind
	Cause     error          // for the log only; it names the fix
	Outcome   saslframe.Code // told during SASL; auth by default
	Tell      string         // told after header 0
	Condition amqp.Condition // told after header 0; the kind's by default
}

func (e *Error) Error() string { return e.Cause.Error() }
