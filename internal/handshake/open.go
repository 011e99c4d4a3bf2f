package handshake

import (
	"errors"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/refusal"
	"github.com/amqp-gw/amqp-gw/internal/route"
	"github.com/amqp-gw/amqp-gw/internal/upstream"
	"github.com/amqp-gw/amqp-gw/policy"
)

// failoverList is the property of a broker's open from which clients such as Qpid JMS take the hosts to dial next.
const failoverList = "failover-server-list"

// openBroker sends a client's open, and returns the broker's, decoded and as the client may see it.
func openBroker(r *route.Route, broker *upstream.Conn, hostname string, frame []byte) (amqp.Open, []byte, error) {
	open, frame, err := broker.Open(frame)
	if err != nil {
		return open, nil, explainOpen(r, hostname, err)
	}
	if list, err := open.Properties.Lookup(failoverList); r.KeepsRedirects() || list == nil && err == nil {
		return open, frame, nil
	}
	if open.Properties, err = open.Properties.Without(failoverList); err != nil {
		return open, nil, fmt.Errorf("%w: %s: the properties of its open: %s", upstream.ErrRefused, broker.Broker, err.Error())
	}
	return open, amqp.AppendFrame(nil, amqp.FrameAMQP, 0, open.Encode(), nil), nil
}

// explainOpen names the likely cause where a broker answers an open by hanging up, as RabbitMQ 4 does.
func explainOpen(r *route.Route, hostname string, err error) error {
	if !errors.Is(err, upstream.ErrDroppedOpen) {
		return err
	}
	vhost := "the virtual host"
	if r.Upstream.Vhost == "" && policy.HasVhostPrefix(hostname) {
		vhost += fmt.Sprintf(" in %.100q", hostname)
	} else if r.Upstream.Vhost != "" {
		vhost += " in UPSTREAM_VHOST"
	}
	likely := "most likely " + vhost + " does not exist, or the account may not use it"
	// The broker may also have stopped at just that moment, so the client is free to try again.
	return &refusal.Error{Kind: refusal.Upstream, Condition: amqp.ConnectionForced,
		Tell: "the broker hung up when it received the open frame; " + likely, Cause: fmt.Errorf("%w; %s", err, likely)}
}
