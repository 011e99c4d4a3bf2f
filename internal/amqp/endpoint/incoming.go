package endpoint

import (
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// Delivery is a message from the client. It holds one of its link's credits until Accept or
// Reject is called, even if the client sent it settled. Those may be called from any goroutine
// and at any time, never block, and do nothing the second time.
type Delivery struct {
	// Payload is the encoded message, for amqp.DecodeMessage. It is the handler's to keep.
	Payload []byte

	link     *link
	id       uint32
	size     int
	settled  bool // by the client, which then wants no disposition
	resumed  bool
	refusal  *amqp.Error
	finished bool
}

// Accept tells the client that the message has been dealt with.
func (d *Delivery) Accept() { d.settle(amqp.Composite(amqp.CodeAccepted)) }

// Reject tells the client why the message cannot be dealt with.
func (d *Delivery) Reject(err *amqp.Error) { d.settle(rejected(err)) }

func rejected(err *amqp.Error) amqp.Value { return amqp.Composite(amqp.CodeRejected, err.Encode()) }

func (d *Delivery) settle(outcome amqp.Value) {
	c := d.link.session.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if d.finished {
		return
	}
	d.finish(outcome)
	if c.handling--; c.leaving && !c.closing {
		c.giveUp.Reset(settleTimeout)
		signal(c.wake)
	}
}

// finish gives back what the delivery held, and sends its outcome if it has one.
func (d *Delivery) finish(outcome amqp.Value) {
	l, c := d.link, d.link.session.conn
	d.finished = true
	c.heldBytes -= d.size
	l.inFlight--
	if l.detached {
		if l.inFlight == 0 {
			c.links--
		}
		return
	}
	if outcome != nil && !d.settled {
		l.session.send(amqp.Disposition{Role: amqp.Receiver, First: d.id, Settled: true, State: outcome}.Encode())
	}
	l.grantCredit()
}

// grantCredit tops the credit up once half of it is used.
func (l *link) grantCredit() {
	if free := l.session.conn.Credit - l.inFlight; free > l.credit && l.credit <= free/2 {
		l.credit = free
		l.sendFlow()
	}
}

// onTransfer returns an error that ends the link.
func (l *link) onTransfer(transfer amqp.Transfer, payload []byte) *amqp.Error {
	if l.arriving == nil {
		if err := l.startDelivery(transfer); err != nil {
			return err
		}
	}
	d, c := l.arriving, l.session.conn
	switch {
	case transfer.DeliveryID.Or(d.id) != d.id:
		return amqp.NewError(amqp.InvalidField, fmt.Sprintf("delivery %d began inside delivery %d", transfer.DeliveryID.Value, d.id))
	case transfer.Aborted:
		l.arriving = nil
		d.finish(nil)
		return nil
	case uint64(d.size+len(payload)) > uint64(c.MaxMessageSize):
		return amqp.NewError(amqp.MessageSizeExceeded, fmt.Sprintf("the message is larger than the limit of %d bytes", c.MaxMessageSize))
	case c.heldBytes+len(payload) > maxHeldBytes:
		return amqp.NewError(amqp.ResourceLimitExceeded, fmt.Sprintf("a connection may have at most %d bytes of unsettled messages", maxHeldBytes))
	}
	d.Payload = append(d.Payload, payload...)
	d.size += len(payload)
	c.heldBytes += len(payload)
	d.settled = d.settled || transfer.Settled
	if transfer.More {
		return nil
	}
	l.arriving = nil
	switch {
	case d.resumed: // from a link that we know nothing of, so it must be ignored (part 2.7.5)
		d.finish(nil)
	case d.refusal != nil:
		d.finish(rejected(d.refusal))
	default:
		l.grantCredit()
		c.handling++
		c.unlocked(func() { l.deliver(d) })
	}
	return nil
}

func (l *link) startDelivery(first amqp.Transfer) *amqp.Error {
	switch {
	case l.role == amqp.Receiver:
		return amqp.NewError(amqp.NotAllowed, "a receiver sent a transfer")
	case !first.DeliveryID.Set:
		return amqp.NewError(amqp.InvalidField, "a delivery's first transfer has no delivery-id")
	case l.credit == 0:
		return amqp.NewError(amqp.TransferLimitExceeded, "a message was sent without credit")
	}
	l.credit--
	l.deliveryCount++
	l.inFlight++
	l.arriving = &Delivery{link: l, id: first.DeliveryID.Value, resumed: first.Resume}
	if code, _, _ := first.State.Described(); code == amqp.CodeTransactionalState || first.MessageFormat.Value != 0 {
		l.arriving.refusal = amqp.NewError(amqp.NotImplemented, "only messages of format 0, outside transactions, are taken")
	}
	return nil
}
