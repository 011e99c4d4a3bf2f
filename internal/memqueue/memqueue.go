// Package memqueue is a small in-memory AMQP 1.0 broker, for the demo and for tests that have
// no real one. A queue comes into being when a link names it.
package memqueue

import (
	"fmt"
	"strings"
	"sync"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/amqp/endpoint"
)

const (
	maxQueues      = 256
	maxQueueBytes  = 32 << 20
	maxMessageSize = 16 << 20
)

// Broker is ready to use as its zero value.
type Broker struct {
	// Accounts holds passwords by user, and makes PLAIN the only way in. Without accounts the
	// broker takes ANONYMOUS, any PLAIN login, and no SASL at all.
	Accounts map[string]string

	mu     sync.Mutex
	queues map[string]*queue
}

type queue struct {
	*endpoint.Queue
	links int
}

// find returns a node's queue, which it makes if need be. The caller holds mu.
func (b *Broker) find(node endpoint.Node) (*queue, *amqp.Error) {
	switch q := b.queues[node.Address]; {
	case q != nil:
		return q, nil
	case !node.Dynamic && strings.HasPrefix(node.Address, endpoint.DynamicPrefix):
		return nil, amqp.NewError(amqp.NotFound, "that temporary queue (dynamic node) no longer exists")
	case len(b.queues) >= maxQueues:
		return nil, amqp.NewError(amqp.ResourceLimitExceeded, fmt.Sprintf("the limit of %d queues is reached", maxQueues))
	case b.queues == nil:
		b.queues = map[string]*queue{}
	}
	b.queues[node.Address] = &queue{Queue: endpoint.NewQueue(maxQueueBytes)}
	return b.queues[node.Address], nil
}

func (b *Broker) put(address string, payload []byte) *amqp.Error {
	message, err := amqp.DecodeMessage(payload)
	if err != nil {
		return amqp.NewError(amqp.DecodeError, err.Error())
	}
	if address == "" {
		if address, err = message.Properties.To.Text(); err != nil || address == "" {
			return amqp.NewError(amqp.NotFound, "neither the link nor the message names an address")
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	q, refusal := b.find(endpoint.Node{Address: address})
	if refusal != nil {
		return refusal
	}
	return q.Put(payload)
}

// nodes is the broker as an endpoint.Handler.
type nodes struct{ *Broker }

func (n nodes) Source(node endpoint.Node) (*endpoint.Queue, *amqp.Error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	q, refusal := n.find(node)
	if refusal != nil {
		return nil, refusal
	}
	q.links++
	return q.Queue, nil
}

func (n nodes) Target(node endpoint.Node) (func(*endpoint.Delivery), *amqp.Error) {
	if node.Address != "" {
		if _, refusal := n.Source(node); refusal != nil {
			return nil, refusal
		}
	}
	return func(d *endpoint.Delivery) {
		if refusal := n.put(node.Address, d.Payload); refusal != nil {
			d.Reject(refusal)
		} else {
			d.Accept()
		}
	}, nil
}

func (n nodes) Detached(node endpoint.Node, _ amqp.Role) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if q := n.queues[node.Address]; q != nil {
		if q.links--; node.Dynamic || (q.links == 0 && q.Len() == 0) {
			delete(n.queues, node.Address)
		}
	}
}
