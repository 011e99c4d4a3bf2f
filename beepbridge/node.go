package beepbridge

import (
	"context"
	"fmt"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/amqp/endpoint"
	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/policy"
)

// Limits of one connection.
const (
	credit          = 16                            // requests in flight on a link
	maxWaiting      = 16 * credit                   // on all links
	maxRequestBytes = sacred.MaxRequestBytes - 1024 // leaves room for the MIME header
)

// node is what one connection sees: $sacred, and the nodes that its replies go to.
type node struct {
	ServeOptions
	client   *sacred.Client
	requests chan *endpoint.Delivery
	replies  mailboxes
}

func newNode(client *sacred.Client, options ServeOptions) *node {
	return &node{ServeOptions: options, client: client, requests: make(chan *endpoint.Delivery, maxWaiting)}
}

func linkTo(at endpoint.Node, role amqp.Role) policy.Link {
	link := policy.Link{Direction: policy.Send, Address: at.Address}
	if at.Dynamic {
		link = policy.Link{Dynamic: true, NoAddress: true}
	}
	if role == amqp.Receiver {
		link.Direction = policy.Receive
	}
	return link
}

func (n *node) admit(at endpoint.Node, role amqp.Role) *amqp.Error {
	if n.Attach != nil {
		if err := n.Attach(linkTo(at, role)); err != nil {
			return amqp.NewError(amqp.UnauthorizedAccess, err.Error())
		}
	}
	return nil
}

func (n *node) Target(at endpoint.Node) (func(*endpoint.Delivery), *amqp.Error) {
	if at.Address != Address {
		return nil, amqp.NewError(amqp.NotFound, fmt.Sprintf("there is no node %.100q here; send requests to %s", at.Address, Address))
	}
	return n.take, n.admit(at, amqp.Sender)
}

// Source makes a node for replies. Names with a $ are reserved, so that $management or another
// connection's dynamic node is not found rather than empty for ever.
func (n *node) Source(at endpoint.Node) (*endpoint.Queue, *amqp.Error) {
	if !at.Dynamic && at.Address != Address && strings.HasPrefix(at.Address, "$") {
		return nil, amqp.NewError(amqp.NotFound, fmt.Sprintf("there is no node %.100q here; receive replies from a dynamic node, or a name without $", at.Address))
	}
	if err := n.admit(at, amqp.Receiver); err != nil {
		return nil, err
	}
	return n.replies.attach(at.Address, linkTo(at, amqp.Receiver)), nil
}

func (n *node) Detached(at endpoint.Node, role amqp.Role) {
	if role == amqp.Receiver {
		n.replies.detach(at.Address)
	}
	if n.Detach != nil {
		n.Detach(linkTo(at, role))
	}
}

func (n *node) take(delivery *endpoint.Delivery) {
	if n.CheckSize != nil {
		if err := n.CheckSize(len(delivery.Payload)); err != nil {
			delivery.Reject(amqp.NewError(amqp.MessageSizeExceeded, err.Error()))
			return
		}
	}
	select {
	case n.requests <- delivery:
	default:
		delivery.Reject(amqp.NewError(amqp.ResourceLimitExceeded, fmt.Sprintf("a connection may have at most %d requests waiting", maxWaiting)))
	}
}

// pass has the server answer one request. With an error the connection must end. A request
// that got no answer then stays unsettled, as nobody knows whether it was carried out.
func (n *node) pass(ctx context.Context, delivery *endpoint.Delivery) error {
	r, refused := parseRequest(delivery.Payload)
	var box *mailbox
	if refused == nil {
		box, refused = n.replies.find(r.replyTo)
	}
	if refused != nil {
		delivery.Reject(refused)
		return nil
	}
	n.passing(ctx, policy.Link{Direction: policy.Send, Address: Address}, len(delivery.Payload))
	operation := r.operation()
	reply, err := n.ask(ctx, r.xml)
	if n.Changed != nil && !leavesAccountAlone[operation] && (err != nil || reply.Code == beep.CodeSuccess) {
		n.Changed()
	}
	if err != nil {
		return lost(err)
	}
	answer := r.answer(reply)
	n.passing(ctx, box.source, len(answer))
	if refused := n.replies.put(box, answer); refused != nil {
		return refused
	}
	delivery.Accept()
	switch {
	case reply.Code == beep.CodeAuthRequired:
		return ended(amqp.UnauthorizedAccess, "the server no longer accepts this login; the account was changed, locked or removed", nil)
	case reply.Code == beep.CodeSuccess && operation == "RemoveAccountRequest":
		return ended(amqp.UnauthorizedAccess, "the account was removed", nil)
	}
	return nil
}

func (n *node) passing(ctx context.Context, link policy.Link, size int) {
	if n.Passing != nil {
		n.Passing(ctx, link, size)
	}
}

var leavesAccountAlone = map[string]bool{"InfoRequest": true, "DownloadRequest": true, "CreateAccountRequest": true}

func (n *node) ask(ctx context.Context, xml []byte) (sacred.Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	call, err := n.client.Send(ctx, xml)
	if err != nil {
		return sacred.Reply{}, err
	}
	return call.Wait(ctx)
}
