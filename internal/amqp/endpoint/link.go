package endpoint

import (
	"crypto/rand"
	"fmt"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
)

// settleModeSettled is the snd-settle-mode in which messages are sent settled (part 2.8.2).
const settleModeSettled = 1

const stolen amqp.Condition = "amqp:link:stolen"

type link struct {
	session  *session
	handle   uint32
	role     amqp.Role // the client's
	name     string
	node     Node
	admitted bool
	detached bool // nothing more passes; the handle stays taken until the client detaches too

	deliveryCount uint32
	credit        uint32

	// When the client sends:
	deliver  func(*Delivery)
	arriving *Delivery
	inFlight uint32 // arriving, or with the handler

	// When the client receives:
	queue          *Queue
	presettled     bool
	maxMessageSize uint64
	drain          bool
	owesDrained    bool
}

func (s *session) onAttach(attach amqp.Attach) {
	c := s.conn
	switch {
	case attach.Handle > s.handleMax:
		c.fail(amqp.NewError(amqp.FramingError, fmt.Sprintf("handle %d is above handle-max, %d", attach.Handle, s.handleMax)))
		return
	case s.links[attach.Handle] != nil:
		c.fail(amqp.NewError(amqp.HandleInUse, fmt.Sprintf("handle %d is in use", attach.Handle)))
		return
	}
	l := &link{session: s, handle: attach.Handle, role: attach.Role, detached: true}
	s.links[l.handle] = l
	refusal := l.admit(attach)
	s.send(l.answer(attach).Encode())
	switch {
	case refusal != nil:
		s.send(amqp.Detach{Handle: l.handle, Closed: true, Error: refusal}.Encode())
	case l.role == amqp.Sender:
		l.deliveryCount = attach.InitialDeliveryCount.Value
		l.grantCredit()
	default:
		l.presettled = attach.SndSettleMode.Value == settleModeSettled
		l.maxMessageSize = attach.MaxMessageSize
		l.queue.watch(l)
	}
}

func (l *link) admit(attach amqp.Attach) *amqp.Error {
	c := l.session.conn
	node, refusal := requestedNode(attach)
	switch {
	case refusal != nil:
		return refusal
	case c.links >= maxLinks:
		return amqp.NewError(amqp.ResourceLimitExceeded, fmt.Sprintf("a connection may have at most %d links", maxLinks))
	case node.Address == "" && (l.role == amqp.Receiver || !c.AnonymousRelay):
		return amqp.NewError(amqp.NotFound, "the link names no address")
	}
	deliver, queue := l.deliver, l.queue // the writer reads the link while the lock is open
	c.unlocked(func() {
		if l.role == amqp.Sender {
			deliver, refusal = c.Handler.Target(node)
		} else {
			queue, refusal = c.Handler.Source(node)
		}
	})
	l.deliver, l.queue = deliver, queue
	if refusal != nil {
		return refusal
	}
	c.stealName(attach)
	l.name, l.node, l.admitted, l.detached = attach.Name, node, true, false
	c.links++
	return nil
}

// stealName detaches an older link of the same name and direction (part 2.6.1).
func (c *conn) stealName(attach amqp.Attach) {
	for _, s := range c.sessions {
		for _, l := range s.links {
			if !l.detached && l.role == attach.Role && l.name == attach.Name {
				l.detach(true, amqp.NewError(stolen, "the link is closed because a newer link has the same name"))
			}
		}
	}
}

func requestedNode(attach amqp.Attach) (Node, *amqp.Error) {
	terminus := attach.Target
	if attach.Role == amqp.Receiver {
		terminus = attach.Source
	}
	if code, _, err := terminus.Described(); err == nil && code == amqp.CodeCoordinator {
		return Node{}, amqp.NewError(amqp.NotImplemented, "this server does not support transactions")
	}
	node, err := decodeTerminus(terminus, attach.Role)
	if err != nil {
		return Node{}, amqp.NewError(amqp.InvalidField, err.Error())
	}
	if node.Dynamic {
		node.Address = DynamicPrefix + rand.Text()
	}
	return node, nil
}

// decodeTerminus reads the source that a receiver names, or the target that a sender names.
func decodeTerminus(terminus amqp.Value, role amqp.Role) (node Node, err error) {
	var address amqp.Value
	switch {
	case terminus.IsNull():
	case role == amqp.Receiver:
		var source amqp.Source
		source, err = amqp.DecodeSource(terminus)
		address, node.Dynamic = source.Address, source.Dynamic
	default:
		var target amqp.Target
		target, err = amqp.DecodeTarget(terminus)
		address, node.Dynamic = target.Address, target.Dynamic
	}
	if err == nil && !address.IsNull() {
		node.Address, err = address.Text()
	}
	return node, err
}

// answer returns our attach. Our terminus has an address and nothing else, which tells the client
// that no filter or durability is in force; a refused link has none (part 2.6.3).
func (l *link) answer(theirs amqp.Attach) amqp.Attach {
	ours := amqp.Attach{Name: theirs.Name, Handle: l.handle, Role: !l.role, SndSettleMode: theirs.SndSettleMode}
	address := amqp.TextOrNull(l.node.Address)
	if l.role == amqp.Sender {
		ours.Source, ours.MaxMessageSize = theirs.Source, l.session.conn.announcedSize()
		if l.admitted {
			ours.Target = amqp.Target{Address: address, Dynamic: l.node.Dynamic}.Encode()
		}
		return ours
	}
	ours.Target, ours.RcvSettleMode, ours.InitialDeliveryCount = theirs.Target, theirs.RcvSettleMode, amqp.Some[uint32](0)
	if l.admitted {
		ours.Source = amqp.Source{Address: address, Dynamic: l.node.Dynamic}.Encode()
	}
	return ours
}

func (l *link) onFlow(flow amqp.Flow) {
	if l.role == amqp.Receiver {
		if flow.LinkCredit.Set {
			l.credit = remaining(flow.LinkCredit.Value, flow.DeliveryCount.Or(0), l.deliveryCount)
		}
		l.drain, l.owesDrained = flow.Drain, flow.Drain
	} else if forgone := flow.DeliveryCount.Or(l.deliveryCount) - l.deliveryCount; forgone <= l.credit {
		l.deliveryCount += forgone
		l.credit -= forgone
		l.grantCredit()
	}
	if flow.Echo {
		l.sendFlow()
	}
}

func (l *link) sendFlow() {
	l.session.sendFlow(amqp.Flow{
		Handle:        amqp.Some(l.handle),
		DeliveryCount: amqp.Some(l.deliveryCount),
		LinkCredit:    amqp.Some(l.credit),
		Drain:         l.drain,
	})
}

func (l *link) detach(closed bool, err *amqp.Error) {
	l.session.send(amqp.Detach{Handle: l.handle, Closed: closed, Error: err}.Encode())
	l.stop()
}

// stop drops a message that is half here, and puts back those that the client has not settled.
func (l *link) stop() {
	if l.detached {
		return
	}
	l.detached = true
	if l.role == amqp.Receiver {
		l.queue.unwatch(l)
		l.session.recall(l)
	}
	if l.inFlight == 0 {
		l.session.conn.links--
	}
	if l.arriving != nil {
		l.arriving.finish(nil)
		l.arriving = nil
	}
}

func (l *link) remove() {
	delete(l.session.links, l.handle)
	if c := l.session.conn; l.admitted {
		c.unlocked(func() { c.Handler.Detached(l.node, l.role) })
	}
}
